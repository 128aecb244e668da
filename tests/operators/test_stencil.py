"""A stencil is the matrix that its coefficients say, however it was made."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from oracles import (
    dense_function,
    dense_stencil,
    kronecker_sum,
    quick_if,
    random_band,
    random_coefficients,
    random_graph,
)

import jaxdecay as jd
from jaxdecay import functions as fn

FIVE_POINT = [(1, 0), (0, 1)]
# A grid, its offsets, its periodic axes, and whether the entries are complex.
SHAPES = {
    "line": ((9,), [(1,), (-3,)], False, False),
    "five-point": ((6, 5), FIVE_POINT, False, False),
    "backward": ((5, 4), [(-1, 0), (-1, 2), (0, -1)], False, True),
    "torus": ((5, 7), [(1, 0), (0, 2), (1, -1)], True, True),
    "short rings": ((2, 3, 1), [(1, 0, 0), (0, 2, 0), (0, 1, 0), (0, 0, 1)], True, True),
    "cylinder": ((3, 4, 5), [(1, 0, 0), (0, 1, 1), (7, 0, 0)], (False, True, False), False),
    "diagonal": ((3, 4), [], False, False),
}


def example(name, seed=0):
    grid, offsets, periodic, is_complex = SHAPES[name]
    coefficients = random_coefficients(seed, grid, offsets, is_complex)
    return jd.Stencil(coefficients, grid, periodic), dense_stencil(coefficients, grid, periodic)


def assert_same(A, matrix):
    block = np.cos(np.arange(2.0 * len(matrix))).reshape(-1, 2)
    np.testing.assert_allclose(A.to_scipy().toarray(), matrix, atol=1e-13)
    np.testing.assert_allclose(A @ block, matrix @ block, atol=1e-12)


@pytest.mark.parametrize("name", SHAPES)
def test_entries_and_products(name):
    A, matrix = example(name)
    assert_same(A, matrix)
    v = np.sin(np.arange(len(matrix)))
    np.testing.assert_allclose(v @ A, v @ matrix, atol=1e-13)
    np.testing.assert_allclose(A._flattened() @ v, matrix @ v, atol=1e-13)
    assert_same(jd.Stencil(A.coefficients, A.grid, A.periodic), matrix)
    np.testing.assert_allclose(A.diagonal(), matrix.diagonal().real)
    assert_same(jd.Stencil.from_matrix(matrix, A.grid), matrix)


def test_coefficients_broadcast_and_unused_places_are_ignored():
    along = np.array([[-1.0], [-2.0], [np.nan]])
    A = jd.Stencil({(0, 0): 9, (1, 0): along, (0, -1): np.array([np.inf, 3.0])}, (3, 2))
    exact = {(0, 0): 9, (1, 0): np.nan_to_num(along), (0, 1): 3.0}
    assert_same(A, dense_stencil(exact, (3, 2)))


def test_a_sum_is_a_stencil_if_it_fits():
    A, matrix = example("five-point")
    factors = random_band(0, 6, 2), random_band(1, 5, 1, True)
    ring = {(0, -1): np.arange(30.0).reshape(6, 5)}
    for other, dense in [
        (jd.KroneckerSum(*factors), kronecker_sum(*factors)),
        (jd.Banded([np.arange(30.0)]), np.diag(np.arange(30.0))),
        (jd.Stencil(ring, (6, 5), True), dense_stencil(ring, (6, 5), True)),
        (jd.Sparse.from_matrix(matrix @ matrix), matrix @ matrix),
    ]:
        assert type(A + other) is type(other - A) is jd.Stencil
        assert_same(2 * A + other, 2 * matrix + dense)
        assert_same(other - A, dense - matrix)
    assert type(jd.KroneckerSum(*factors) + jd.Banded([np.arange(30.0)])) is jd.Sparse
    assert type(A + jd.NonHermitian(np.triu(matrix))) is jd.NonHermitian


def test_a_matrix_that_is_no_stencil_is_refused_and_its_sum_is_sparse():
    matrix, A = random_graph(0, 400), jd.Stencil({(0, 0): 1.0}, (20, 20))
    with pytest.raises(ValueError, match="keep the matrix as a Sparse"):
        jd.Stencil.from_matrix(matrix, (20, 20))
    assert type(A + matrix) is jd.Sparse
    assert_same(A + matrix, matrix + np.eye(400))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (({(1,): 1.0, (-1,): 1.0}, (4,)), ValueError, "Give only one"),
        (({(1, 0): np.ones(3)}, (3, 4)), ValueError, "does not broadcast"),
        (({(0,): 1j}, (4,)), ValueError, "not Hermitian"),
        (({(1,): np.nan}, (4,)), ValueError, "NaN"),
        (({1: 1.0}, (4,)), TypeError, "tuple of 1 integers"),
        (({(1,): 1.0}, 4), TypeError, "grid must be a tuple"),
        (({(1,): 1.0}, (4,), (True, False)), TypeError, "periodic"),
        ((np.eye(4), (4,)), TypeError, "from_matrix"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        jd.Stencil(*arguments)


@pytest.mark.parametrize("name", [quick_if(name == "five-point", name) for name in SHAPES])
def test_a_function_is_read_by_probing(name):
    A, matrix = example(name)
    found = jd.Stencil.from_matvec(
        lambda u: (A @ u.ravel()).reshape(A.grid), A.grid, 3, periodic=A.periodic
    )
    assert_same(found, matrix)


def diffusion(k, u):
    """u − ∇·(k∇u) with no flux through the boundary."""
    for axis, flux in enumerate([k[1:] * jnp.diff(u, axis=0), k[:, 1:] * jnp.diff(u, axis=1)]):
        padding = [(1, 1) if each == axis else (0, 0) for each in range(2)]
        u = u - jnp.diff(jnp.pad(flux, padding), axis=axis)
    return u


def test_a_probed_function_has_the_derivatives_of_what_it_closes_over():
    fields = np.random.default_rng(0).uniform(0.5, 2, (2, 5, 4))

    def by_stencil(k):
        return jd.Stencil.from_matvec(lambda u: diffusion(k, u), (5, 4)).to_dense()

    def by_jacobian(k):
        return jax.jacfwd(diffusion, 1)(k, jnp.zeros((5, 4))).reshape(20, 20)

    def slopes(dense):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda k: jnp.sin(dense(k)).sum())))(fields)

    for found, exact in zip(slopes(by_stencil), slopes(by_jacobian), strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-12)


def test_a_lineax_operator_is_read():
    lineax = pytest.importorskip("lineax")
    k = np.random.default_rng(0).uniform(0.5, 2, (5, 4))
    given = lineax.FunctionLinearOperator(lambda u: diffusion(k, u), jnp.zeros((5, 4)))
    with pytest.raises(TypeError, match=r"Stencil\.from_matvec"):
        jd.spectrum(given)
    for each in (given, lineax.MatrixLinearOperator(given.as_matrix())):
        assert_same(jd.Stencil.from_matvec(each.mv, (5, 4)), np.asarray(given.as_matrix()))


@pytest.mark.parametrize(
    ("matvec", "message"),
    [
        (lambda u: u + 1e-3 * (jnp.roll(u, 3, 0) + jnp.roll(u, -3, 0)), "wider than reach=1"),
        (lambda u: jnp.roll(u, 1, 1) + jnp.roll(u, -1, 1), "periodic=True"),
        (lambda u: u**3, "not linear"),
        (lambda u: u + 1, "not linear"),
        (lambda u: jnp.diff(u, axis=0, prepend=0.0), "not Hermitian"),
    ],
)
def test_a_function_that_is_no_such_stencil_is_refused(matvec, message):
    with pytest.raises(ValueError, match=message):
        jd.Stencil.from_matvec(matvec, (9, 7))

    def first_entry(t):
        A = jd.Stencil.from_matvec(lambda u: u + t * matvec(u), (9, 7))
        return (A @ jnp.ones(63))[0]

    np.testing.assert_array_equal(jax.vmap(first_entry)(np.array([0.0, 1.0])), [1, np.nan])


def ring(a, c, u):
    """a u less its neighbours on a ring, plus c times its second neighbours."""
    return a * u - jnp.roll(u, 1) - jnp.roll(u, -1) + c * (jnp.roll(u, 2) + jnp.roll(u, -2))


def probed_log_det(a, c, reach=1, n=12):
    A = jd.Stencil.from_matvec(lambda u: ring(a, c, u), (n,), reach, periodic=True)
    return jnp.linalg.slogdet(A.to_dense())[1]


TRANSFORMATIONS = {
    "grad": lambda f: jax.grad(f),
    "jvp": lambda f: jax.jacfwd(f),
    "jit of grad": lambda f: jax.jit(jax.grad(f)),
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "vmap of grad": lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.full(2, x))[0],
    "grad of map": lambda f: jax.grad(lambda x: jax.lax.map(f, jnp.full(1, x))[0]),
}


@pytest.mark.parametrize("n", [12, quick_if(False, 31)])
@pytest.mark.parametrize("how", [quick_if(how == "grad of jit", how) for how in TRANSFORMATIONS])
def test_a_derivative_that_reaches_too_far_is_nan(how, n):
    slope, angles = TRANSFORMATIONS[how], 2 * np.pi * np.arange(n) / n
    values = 3 - 2 * np.cos(angles)
    assert np.isnan(slope(lambda c: probed_log_det(3.0, c, 1, n))(0.0))
    in_c = slope(lambda c: probed_log_det(3.0, c, 2, n))(0.0)
    assert in_c == pytest.approx(np.sum(2 * np.cos(2 * angles) / values), 1e-12)
    in_a = slope(lambda a: probed_log_det(a, 0.0, 1, n))(3.0)
    assert in_a == pytest.approx(np.sum(1 / values), 1e-12)


@pytest.mark.slow
def test_only_the_derivatives_that_reach_too_far_are_nan():
    values = 3 - 2 * np.cos(2 * np.pi * np.arange(12) / 12)
    in_a, in_c = jax.jit(jax.grad(probed_log_det, (0, 1)))(3.0, 0.0)
    assert in_a == pytest.approx(np.sum(1 / values), 1e-12) and np.isnan(in_c)
    curvature = jax.hessian(lambda a: probed_log_det(a, 0.0))(3.0)
    assert curvature == pytest.approx(-np.sum(values**-2), 1e-12)

    def of_square(c):
        def matvec(u):
            return ring(3.0, c * c, u)

        return jd.Stencil.from_matvec(matvec, (12,), periodic=True).to_dense().sum()

    assert jax.grad(of_square)(0.0) == 0 and np.isnan(jax.hessian(of_square)(0.0))


@pytest.mark.slow
def test_terms_that_nearly_cancel_in_a_row_do_not_spoil_a_derivative_in_float32():
    def trace(k):
        A = jd.Stencil.from_matvec(lambda u: 2 * k * u - jnp.roll(k, 1) * u, k.shape, dtype=k.dtype)
        return A.diagonal().sum()

    np.testing.assert_array_equal(jax.grad(trace)(np.ones(10_000, np.float32)), 1)


@pytest.mark.slow
def test_a_probed_function_may_have_only_reverse_derivatives():
    @jax.custom_vjp
    def twice(x):
        return 2 * x

    twice.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))

    def trace(a, c):
        A = jd.Stencil.from_matvec(lambda u: ring(twice(a), twice(c), u), (12,), periodic=True)
        return A.diagonal().sum()

    np.testing.assert_array_equal(jax.grad(trace, (0, 1))(3.0, 0.0), [24, np.nan])


def test_the_message_for_a_callable_names_the_way():
    with pytest.raises(TypeError, match=r"Stencil\.from_matvec"):
        jd.spectrum(lambda u: u)


@pytest.mark.parametrize("name", [quick_if(name == "torus", name) for name in SHAPES])
def test_every_value_is_that_of_the_dense_matrix(name):
    A, matrix = example(name)
    f, exact = fn.power(-0.5), dense_function(lambda x: x**-0.5, matrix)
    last, v = tuple(n - 1 for n in A.grid), np.cos(np.arange(len(matrix)))
    for found, truth in [
        (jd.column(f, A, last, tol=1e-9), exact[:, -1]),
        (jd.apply(f, A, v, tol=1e-9), exact @ v),
        (jd.entry(f, A, 1, last, tol=1e-9), exact[1, -1]),
        (jd.diagonal(f, A, 1e-9), exact.diagonal()),
        (jd.trace(f, A, 1e-9), exact.trace()),
        (jd.expm_columns(A, 0.5, last, tol=1e-9), scipy.linalg.expm(-matrix / 2)[:, -1]),
    ]:
        assert abs(np.asarray(found.value) - truth).max() <= found.error + 1e-13 < 2e-9
    assert abs(jd.truncate(f, A, 1e-6).value.to_scipy() - exact).max() <= 1e-6
    lo, hi = jd.spectrum(A.with_spectrum())
    np.testing.assert_allclose([lo, hi], np.linalg.eigvalsh(matrix)[[0, -1]], rtol=1e-2)


def test_an_edit_voids_an_attached_interval():
    A, matrix = example("five-point")
    edited = jax.tree.map(lambda leaf: 3 * leaf if leaf.ndim == 2 else leaf, A.with_spectrum())
    assert jd.spectrum(edited).hi >= 3 * np.linalg.eigvalsh(matrix)[-1]
    assert np.isnan(jax.jit(jd.spectrum)(edited).hi)


@pytest.mark.slow
def test_a_function_that_conjugates_is_not_linear():
    with pytest.raises(ValueError, match="not linear"):
        jd.Stencil.from_matvec(lambda u: 2 * u + u.conj(), (12,), dtype=complex)
