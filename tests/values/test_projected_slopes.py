"""On a range, derivatives are those of P M P, even where a change does not keep the null space."""

import jax
import numpy as np
import pytest
import scipy.linalg
from oracles import kronecker_sum, path_laplacian, quick_if, random_band

import jaxdecay as jd
from jaxdecay import functions as fn

N, STEP = 20, 2e-4
FUNCTIONS = {
    "inverse": (fn.inverse(), lambda x: 1 / x),
    "log": (fn.log(), np.log),
    "root": (fn.power(-0.5), lambda x: x**-0.5),
    "heat": (fn.exp(-1.0), lambda x: np.exp(-x)),
    "wave": (fn.exp(-1j), lambda x: np.exp(-1j * x)),
    "resolvent": (fn.resolvent(1 + 1j), lambda x: 1 / (x - 1 - 1j)),
}


def path():
    base, change = 8 * path_laplacian(N), random_band(0, N, 1, diagonal=(-1, 1))
    build = jd.Banded.from_matrix
    return lambda t: build(base) + t * build(change), base, change, lambda t: np.ones((N, 1))


def shuffled_components():
    order = np.random.default_rng(0).permutation(N)

    def shuffled(*blocks):
        return scipy.linalg.block_diag(*blocks)[order][:, order]

    base = shuffled(*(8 * path_laplacian(n) for n in (12, 8)))
    change = shuffled(*(random_band(n, n, 1, diagonal=(-1, 1)) for n in (12, 8)))
    Z = scipy.linalg.block_diag(np.ones((12, 1)), np.ones((8, 1)))[order]
    build = jd.Sparse.from_matrix
    return lambda t: build(base) + t * build(change), base, change, lambda t: Z


def moving_basis():
    """A complex matrix with two null vectors, which are turned as it changes."""
    phases = np.exp(1j * np.arange(N))
    base = scipy.linalg.block_diag(*[8 * path_laplacian(N // 2)] * 2)
    base, change = phases[:, None] * base * phases.conj(), random_band(0, N, 1, True, (-1, 1))
    Z = phases[:, None] * np.stack([np.ones(N), np.arange(N) < N // 2], axis=1)
    turn = np.cos(np.arange(2.0 * N)).reshape(N, 2) / 4

    def basis(t):
        return Z + (t * turn).astype(complex)

    def operator(t):
        A = jd.Banded.from_matrix(base) + t * jd.Banded.from_matrix(change)
        return A.with_null_space(basis(t))

    return operator, base, change, basis


def grid():
    first, second = 8 * path_laplacian(5), 8 * path_laplacian(4)
    change = random_band(0, 5, 1, diagonal=(-1, 1))

    def operator(t):
        build = jd.Banded.from_matrix
        return jd.KroneckerSum(build(first) + t * build(change), second)

    whole = kronecker_sum(change, np.zeros((4, 4)))
    return operator, kronecker_sum(first, second), whole, lambda t: np.ones((N, 1))


def joined_components():
    """The change fills the stored zeros between three paths and a node that is not null."""
    blocks = [8 * path_laplacian(n) for n in (8, 6, 5)]
    base, change = scipy.linalg.block_diag(*blocks, 3), random_band(0, N, 1, diagonal=(-1, 1))
    Z = scipy.linalg.block_diag(*(np.ones((len(block), 1)) for block in blocks), np.ones((1, 0)))
    build = jd.Banded.from_matrix
    return lambda t: build(base) + t * build(change), base, change, lambda t: Z


def sum_of(bases, changes, Z, attach=lambda A, t: A):
    def operator(t):
        build = jd.Banded.from_matrix
        factors = (
            build(base) + t * build(change) for base, change in zip(bases, changes, strict=True)
        )
        return attach(jd.KroneckerSum(*factors), t)

    return operator, kronecker_sum(*bases), kronecker_sum(*changes), Z


def box():
    """All three factors change, and two are equal."""
    bases = [8 * path_laplacian(n) for n in (2, 5, 2)]
    changes = [random_band(k, len(base), 1, diagonal=(-1, 1)) for k, base in enumerate(bases)]
    return sum_of(bases, changes, lambda t: np.ones((N, 1)))


def joined_grid():
    first = scipy.linalg.block_diag(*(8 * path_laplacian(n) for n in (3, 2)))
    changes = [random_band(n, n, 1, diagonal=(-1, 1)) for n in (5, 4)]
    Z = np.kron(scipy.linalg.block_diag(np.ones((3, 1)), np.ones((2, 1))), np.ones((4, 1)))
    return sum_of([first, 8 * path_laplacian(4)], changes, lambda t: Z)


def complex_grid(turn=0.0):
    phases = [np.exp(1j * np.arange(n)) for n in (5, 4)]
    bases = [8 * p[:, None] * path_laplacian(len(p)) * p.conj() for p in phases]
    changes = [random_band(n, n, 1, True, (-1, 1)) for n in (5, 4)]

    def basis(t):
        moved = (t * turn * np.cos(np.arange(N) ** 2.0)).astype(complex) if turn else 0
        return (np.kron(*phases) + moved)[:, None]

    return sum_of(bases, changes, basis, lambda A, t: A.with_null_space(basis(t)))


def turning_grid():
    return complex_grid(turn=0.25)


VECTOR = np.cos(np.arange(N))
VERBS = {
    "trace": (np.trace, lambda f, A, **options: jd.trace(f, A, **options)),
    "diagonal": (np.diagonal, lambda f, A, **options: jd.diagonal(f, A, **options)),
    "apply": (lambda F: F @ VECTOR, lambda f, A, **options: jd.apply(f, A, VECTOR, **options)),
    "entry": (lambda F: F[[3, 5, 8], [4, 5, 7]], lambda f, A: jd.entry(f, A, [3, 5, 8], [4, 5, 7])),
}
ROWS = [
    ("trace", "log", "rational", path),
    ("trace", "log", "rational", moving_basis),
    ("trace", "log", "eigen", path),
    ("trace", "log", "eigen", grid),
    ("trace", "heat", "polynomial", shuffled_components),
    ("diagonal", "inverse", "rational", shuffled_components),
    ("diagonal", "root", "rational", path),
    ("diagonal", "resolvent", "rational", moving_basis),
    ("diagonal", "wave", "polynomial", moving_basis),
    ("diagonal", "root", "eigen", moving_basis),
    ("diagonal", "wave", "eigen", grid),
    ("entry", "inverse", "rational", moving_basis),
    ("apply", "inverse", "rational", shuffled_components),
    ("apply", "root", "rational", path),
    ("apply", "heat", "polynomial", moving_basis),
    ("apply", "root", "eigen", shuffled_components),
    ("apply", "root", "eigen", grid),
    ("diagonal", "root", "eigen", box),
    ("apply", "inverse", "eigen", box),
    ("diagonal", "wave", "eigen", complex_grid),
    ("apply", "log", "eigen", complex_grid),
    ("diagonal", "root", "eigen", turning_grid),
]
JOINED_ROWS = [
    ("trace", "log", "rational", joined_components),
    ("trace", "heat", "polynomial", joined_components),
    ("diagonal", "inverse", "rational", joined_components),
    ("diagonal", "root", "rational", joined_components),
    ("diagonal", "root", "eigen", joined_components),
    ("entry", "inverse", "rational", joined_components),
    ("apply", "root", "rational", joined_components),
    ("apply", "heat", "polynomial", joined_components),
    ("trace", "log", "eigen", joined_grid),
    ("diagonal", "root", "eigen", joined_grid),
    ("apply", "root", "eigen", joined_grid),
]


def weighted(result):
    phases = np.arange(1.0, 1 + np.size(result)).reshape(np.shape(result))
    return (result.real * np.cos(phases) + result.imag * np.sin(phases)).sum()


def loss_and_derivatives(verb, function, route, problem):
    """Return a scalar result as a function of t, with its dense derivatives at 0."""
    (operator, base, change, basis), (f, scalar) = problem(), FUNCTIONS[function]
    pick, call = VERBS[verb]
    options = {"degree": 63} if route == "polynomial" else {}

    def dense(t):
        on_range = scipy.linalg.null_space(basis(np.float64(t)).conj().T)
        values, vectors = np.linalg.eigh(on_range.conj().T @ (base + t * change) @ on_range)
        vectors = on_range @ vectors
        return weighted(pick((vectors * scalar(values)) @ vectors.conj().T))

    def loss(t):
        return weighted(call(f.on_range(), operator(t), **options).value)

    samples = np.array([dense(k * STEP) for k in range(-2, 3)])
    slope = samples @ [1, -8, 0, 8, -1] / (12 * STEP)
    bend = samples @ [-1, 16, -30, 16, -1] / (12 * STEP**2)
    return loss, slope, bend


@pytest.mark.parametrize(
    ("verb", "function", "route", "problem"), [quick_if(False, *row) for row in ROWS]
)
def test_a_change_that_does_not_keep_the_null_space(verb, function, route, problem, only_route):
    only_route(route)
    loss, slope, bend = loss_and_derivatives(verb, function, route, problem)
    assert jax.grad(loss)(0.0) == pytest.approx(slope, rel=1e-7)
    found = jax.jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))(0.0)
    assert found[0] == pytest.approx(slope, rel=1e-7)
    assert found[1] == pytest.approx(bend, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("verb", "function", "route", "problem"), [quick_if(False, *row) for row in JOINED_ROWS]
)
def test_a_change_that_joins_two_components(verb, function, route, problem, only_route):
    """Under `jit` the components are those of the pattern, so only `grad` meets this."""
    only_route(route)
    loss, slope, bend = loss_and_derivatives(verb, function, route, problem)
    found = jax.jvp(jax.grad(loss), (0.0,), (1.0,))
    assert found[0] == pytest.approx(slope, rel=1e-7)
    assert found[1] == pytest.approx(bend, rel=1e-4, abs=1e-5)


@pytest.mark.slow
def test_a_second_derivative_from_the_factors_of_a_grid():
    path = jd.Banded.from_matrix(path_laplacian(4))
    corner = jd.Banded([np.eye(4)[0]])

    def variance(t):
        grid = jd.KroneckerSum(path + t * corner, path)
        return jd.diagonal(fn.power(-0.5).on_range(), grid).value[0]

    assert jax.jit(jax.hessian(variance))(0.0) == pytest.approx(0.34893, abs=1e-5)


@pytest.mark.slow
def test_the_gradient_of_a_pseudo_determinant_is_the_pseudo_inverse():
    matrix = path_laplacian(60)
    inverse = np.linalg.pinv(matrix, hermitian=True)
    gradient = jax.grad(lambda A: jd.trace(fn.log().on_range(), A).value)(
        jd.Banded.from_matrix(matrix)
    )
    assert gradient.bands[0].sum() == pytest.approx(599.8333333333)
    np.testing.assert_allclose(gradient.bands[0], inverse.diagonal(), rtol=1e-9)
    np.testing.assert_allclose(gradient.bands[1, :-1], 2 * inverse.diagonal(1), rtol=1e-9)
