"""A call that works on plain values works under `jit` and `vmap` unchanged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from oracles import quick_if, random_band, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._jax import loops

N = 200
DENSE = toeplitz([4.0, -1.0], N)
VALUES, VECTORS = np.linalg.eigh(DENSE)


def chain(n=N):
    return jd.Banded.toeplitz([4.0, -1.0], n).with_spectrum(2, 6)


def exactly(scalar):
    return (VECTORS * scalar(VALUES)) @ VECTORS.T


def assert_within(result, exact, tol):
    result = jax.tree.map(np.asarray, result)
    assert (
        np.linalg.norm(np.asarray(result.value) - exact) <= result.error + 1e-15 * abs(exact).max()
    )
    assert result.error <= tol


def test_a_column_needs_only_its_tolerance():
    T = chain()
    run = jax.jit(jax.vmap(lambda t: jd.column(fn.exp(-t), T, 100, tol=1e-10, max_degree=18)))
    values, errors = run(np.array([0.1, 4.0, np.nan, -4.0]))
    for k, t in enumerate((0.1, 4.0)):
        assert_within(
            jd.Approximation(values[k], errors[k]),
            exactly(lambda x, t=t: np.exp(-t * x))[100],
            1e-10,
        )
    assert np.isnan(values[2:]).all() and np.isnan(errors[2:]).all()


def test_a_loop_runs_only_the_steps_that_a_batch_needs():
    def counted(x, steps):
        return loops.bounded_loop(lambda _, count: count + x, steps, 4096, jnp.zeros(()))

    steps = np.array([3, 37])
    assert (jax.vmap(counted, (None, 0))(1.0, steps) == 37).all()
    assert (jax.vmap(jax.grad(counted), (None, 0))(1.0, steps) == 37).all()


@pytest.mark.parametrize(
    "keywords", [{"degree": 3200}, pytest.param({"tol": 1e-9}, marks=pytest.mark.slow)]
)
def test_a_gradient_holds_under_200_vectors(keywords):
    def loss(A, v):
        return jd.apply(fn.exp(-1.0), A, v, **keywords).value.sum()

    program = jax.jit(jax.grad(loss, (0, 1))).lower(chain(10**5), np.ones(10**5)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200 * 8e5


@pytest.mark.parametrize("tol", [1e-9, pytest.param(None, marks=pytest.mark.slow)], ids=str)
def test_a_gradient_to_a_tolerance_holds_under_16_vectors(tol):
    def loss(A, t, v, traced):
        return jd.apply(fn.exp(-t), A, v, tol=tol or traced).value.sum()

    program = jax.jit(jax.grad(loss, (0, 1, 2))).lower(chain(10**5), 1.0, np.ones(10**5), 1e-9)
    assert program.compile().memory_analysis().temp_size_in_bytes <= 16 * 8e5


@pytest.mark.parametrize("n", [N, pytest.param(200_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "mode", [quick_if(mode == "traced tol", mode) for mode in ("grad", "jit", "traced tol", "rtol")]
)
def test_the_gradient_of_a_tiny_entry_keeps_its_digits(mode, n):
    """The entry is e^(−td) I₆₀(2tw), which is 2e-53. Its logarithm is linear in d."""

    def log_entry(p, tol):
        t, d, w = p
        A = jd.Banded.toeplitz(jnp.stack([d, -w]), n).with_spectrum(1.9, 6.1)
        if mode == "rtol":
            return jnp.log(jd.entry(fn.exp(-t), A, 66, 126, rtol=1e-12).value)
        unit = np.eye(1, n, 126)[0]
        tol = tol if mode == "traced tol" else 1e-70
        return jnp.log(jd.apply(fn.exp(-t), A, unit, tol=tol).value[66])

    gradient = jax.grad(log_entry) if mode == "grad" else jax.jit(jax.grad(log_entry))
    ratio = scipy.special.ivp(60, 8.0) / scipy.special.iv(60, 8.0)
    exact = [2 * ratio - 4, -4, 8 * ratio]
    np.testing.assert_allclose(gradient(np.array([4.0, 4.0, 1.0]), 1e-70), exact, rtol=1e-10)


def batched(transform):
    return lambda f: lambda x: jax.vmap(transform(f))(jnp.stack([x, x]))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "second",
    [
        jax.hessian,
        lambda f: jax.jacrev(jax.jacrev(f)),
        lambda f: jax.jacrev(jax.jacfwd(f)),
        lambda f: jax.jacfwd(jax.jacfwd(f)),
        lambda f: jax.hessian(jax.jit(f)),
        lambda f: jax.hessian(batched(lambda g: g)(f)),
        lambda f: jax.jacrev(batched(jax.grad)(f)),
    ],
)
def test_every_second_derivative_of_the_reversed_recurrence(second):
    """The matrix is complex, and the three parameters move it, the function and the vector."""
    matrix, change = (random_band(seed, 12, 2, True) for seed in (0, 1))
    A, E = map(jd.Banded.from_matrix, (matrix, change))
    u, v = np.random.default_rng(0).normal(size=(2, 12)).astype(complex)

    def ours(p):
        moved = jd.Banded(A.bands + p[0].astype(complex) * E.bands).with_spectrum(0, 8)
        start = v + (p[2] ** 2).astype(complex) * u
        return (u @ jd.apply(fn.exp(-p[1]), moved, start, tol=1e-11).value).real

    def dense(p):
        p = p.astype(complex)
        return (
            u @ jax.scipy.linalg.expm(-p[1] * (matrix + p[0] * change)) @ (v + p[2] ** 2 * u)
        ).real

    point = np.array([0.1, 0.7, 0.5])
    with jax.numpy_dtype_promotion("standard"):
        exact = jax.jit(jax.hessian(dense))(point)
    np.testing.assert_allclose(jax.jit(second(ours))(point), exact, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("n", [N, 10**5])
def test_tiny_entries_keep_their_digits(n):
    T, exact = chain(n), 2.3355361569731e-53
    heat = jax.jit(lambda t: jd.column(fn.exp(-t), T, 126, tol=1e-70).value[66])
    assert heat(4.0) == pytest.approx(exact, rel=1e-9, abs=0)
    value, error = jax.jit(lambda t: jd.entry(fn.exp(-t), T, 66, 126, rtol=1e-9))(4.0)
    assert abs(value - exact) <= error + 1e-13 * exact and error <= 1e-9 * exact
    root = jax.jit(lambda p, tol: jd.column(fn.power(p), T, 100, tol=tol, method="chebyshev"))
    far = (2 - 3**0.5) ** 40 / 12**0.5
    assert root(-1.0, 1e-40).value[60] == pytest.approx(far, rel=1e-9, abs=0)


@pytest.mark.slow
def test_a_relative_tolerance_is_met_by_a_result_far_below_its_ceiling():
    v = VECTORS[:, 150] + 1e-7 * VECTORS[:, 0]
    run = jax.jit(jax.vmap(lambda v: jd.apply(fn.exp(-4.0), chain(), v, rtol=1e-6)))
    values, errors = run(np.stack([v, 1e-200 * v, np.ones(N), 0 * v]))
    for k, (size, u) in enumerate([(1, v), (1e-200, v), (1, np.ones(N))]):
        exact = exactly(lambda x: np.exp(-4 * x)) @ u
        assert (
            np.linalg.norm(values[k] / size - exact)
            <= errors[k] / size
            <= 1e-6 * np.linalg.norm(exact)
        )
    assert not values[3].any() and errors[3] == 0


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_vector_verb_with_all_its_arguments_traced(dtype):
    A, tol = jd.Sparse.from_matrix(DENSE.astype(dtype)), 1e-4 if dtype == np.float32 else 1e-10
    v, wave = np.cos(np.arange(N, dtype=dtype)) / 10, exactly(lambda x: np.cos(3 * x))
    assert_within(jax.jit(jd.column)(fn.cos(3.0), A, 7, tol=tol), wave[7], tol)
    assert_within(jax.jit(jd.apply)(fn.cos(3.0), A, v, rtol=4 * tol), wave @ v, 4 * tol)
    assert_within(jax.jit(jd.entry)(fn.cos(3.0), A, 7, 9, tol=tol), wave[7, 9], tol)
    heat = jax.jit(jd.expm_columns)(A, np.array(1j), 7, tol=tol)
    assert_within(heat, exactly(lambda x: np.exp(-1j * x))[7], tol)
    thermal = jax.jit(lambda f: jd.column(f, A, 7, tol=10 * tol, method="lanczos"))
    exact = exactly(lambda x: 1 / (1 + np.exp(3 * (x - 4))))[7]
    assert_within(thermal(fn.fermi_dirac(4.0, 3.0)), exact, 10 * tol)


@pytest.mark.slow
def test_solves_take_over_where_the_degree_is_too_high():
    n = 10**5
    v = np.cos(np.arange(n) ** 2.0)

    def solve(mass):
        A = jd.Banded.toeplitz(jnp.array([2 + mass, -1]), n).with_spectrum(mass / 2, 5 + mass)
        return jd.apply(fn.inverse(), A, v, rtol=1e-6)

    def total(mass):
        result = solve(mass)
        return result.value @ v, result

    run = jax.jit(jax.value_and_grad(total, has_aux=True))
    for mass in (2.0, 2.0**-23):
        (_, result), slope = run(mass)
        exact = scipy.linalg.solveh_banded([np.full(n, 2 + mass), -np.ones(n)], v, lower=True)
        assert_within(result, exact, 1e-6 * np.linalg.norm(exact))
        assert slope == pytest.approx(-exact @ exact, 1e-6)


@pytest.mark.slow
def test_truncate_needs_only_its_radius():
    run = jax.jit(lambda t: jd.truncate(fn.exp(-t), chain(), 1e-12, radius=3))
    for t in (0.01, 2.0):
        exact, (value, error) = exactly(lambda x, t=t: np.exp(-t * x)), run(t)
        inside = abs(np.subtract.outer(range(N), range(N))) <= 3
        assert value.bandwidth == 3 and np.linalg.norm(value.to_dense() - exact, 2) <= error
        assert error <= 1.5 * np.linalg.norm(exact * ~inside, 2)
        plain = jd.truncate(fn.exp(-t), chain(), 1e-12, radius=3).value
        np.testing.assert_allclose(value.bands, plain.bands, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["jit", "grad"])
def test_a_kronecker_sum_goes_through_its_factors(wrap):
    def log_det(shift):
        M = jd.Banded.toeplitz(jnp.array([2.005 + shift / 2, -1]), 500)
        return tuple(jd.trace(fn.log(), jd.KroneckerSum(M, M)))

    (value, error), slope = wrap(jax.value_and_grad(log_det, has_aux=True))(0.0)
    assert abs(value - 293605.157681) < 1e-6 and error < 1e-2
    assert slope == pytest.approx(158467.078103, 1e-10)


@pytest.mark.slow
def test_the_diagonal_of_any_function_of_a_small_matrix():
    value, error = jax.jit(jd.diagonal)(fn.gaussian(4.0, 0.1), chain(), 1e-9)
    exact = exactly(lambda x: np.exp(-50 * (x - 4) ** 2)).diagonal()
    assert abs(value - exact).max() <= error < 1e-9
    with pytest.raises(TypeError, match=r"probed polynomial.*degree="):
        jax.jit(jd.trace)(fn.gaussian(4.0, 0.1), chain(5000))


@pytest.mark.slow
def test_the_diagonal_of_an_indefinite_inverse():
    n, run = 6000, jax.jit(jax.vmap(lambda bands: jd.diagonal(fn.inverse(), jd.Banded(bands))))
    stack = np.array([[np.resize([a, b], n), -np.ones(n)] for a, b in [(1, -1), (3, 4), (-3, -4)]])
    for bands, value, error in zip(stack, *run(stack), strict=True):
        rows = np.array([np.roll(bands[1], 1), *bands])
        exact = scipy.linalg.solve_banded((1, 1), rows, np.eye(n, 50)).diagonal()
        assert abs(value[:50] - exact).max() <= error < 1e-9


@pytest.mark.slow
def test_a_stiff_smoothing_spline():
    n, weight = 5000, 1e11
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    A = jd.Banded.from_matrix(scipy.sparse.eye_array(n) + weight * (D.T @ D))
    value, error = jax.jit(jd.trace)(fn.log(), A)
    assert abs(value - 126627.35) <= error + 0.005 and error < 1


@pytest.mark.parametrize(
    "wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["plain", "jit"]
)
def test_the_inverse_on_the_pattern(wrap, only_route):
    only_route("rational")
    line = scipy.sparse.csgraph.laplacian(scipy.sparse.eye_array(30, k=1), symmetrized=True)
    Q = (scipy.sparse.kronsum(line, line) + 0.01 * scipy.sparse.eye_array(900)).tocoo()
    run = wrap(lambda A: jd.entry(fn.inverse(), A, Q.row, Q.col, rtol=1e-6))
    value, error = map(np.asarray, run(jd.Sparse.from_matrix(Q)))
    exact = np.linalg.inv(Q.toarray())[Q.row, Q.col]
    assert (abs(value - exact) <= error).all() and (error <= 1e-6 * exact).all()


@pytest.mark.slow
def test_a_narrow_spectrum_survives_the_room_for_a_high_degree():
    ulp = np.finfo(np.float32).eps
    diagonals = np.float32([[1, 1 + 5 * ulp, 1, 1 + 5 * ulp], [1, 1.002, 1, 1], [0, 1, 5, 3e4]])

    def run(diagonal):
        A = jd.Banded(diagonal[None])
        return jd.apply(fn.exp(-1.0), A, np.float32([1, 0, 0, 0])), jd.entry(fn.exp(-1.0), A, 0, 0)

    for value, error in jax.tree.map(np.asarray, jax.jit(jax.vmap(run))(diagonals)):
        assert (abs(value.reshape(3, -1)[:, 0] - np.exp(-diagonals[:, 0])) <= error).all()
        assert error[:2].max() < 1e-4


@pytest.mark.parametrize(
    "wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["plain", "jit"]
)
def test_a_loose_relative_tolerance_reaches_a_tiny_entry(wrap):
    value, error = wrap(lambda t: jd.entry(fn.exp(-t), chain(), 66, 126, rtol=1e-2))(1.0)
    exact = np.exp(-4) * scipy.special.iv(60, 2)
    assert abs(value - exact) <= error + 1e-13 * exact and error <= 1e-2 * exact


@pytest.mark.slow
def test_an_entry_meets_a_tolerance_far_below_a_traced_exponential():
    A = jd.Banded.toeplitz([2.0, -1.0], 400)
    value, error = jax.jit(lambda s: jd.entry(fn.exp(s), A, 230, 200, tol=1e-2))(10.0)
    assert abs(value - np.exp(20) * scipy.special.iv(30, 20)) <= error <= 1e-2


@pytest.mark.slow
def test_an_entry_keeps_its_digits_whatever_stands_beside_it():
    """One neighbour is 0 by parity, so it never meets `rtol`; another needs too high a degree."""
    A, rows = jd.Banded.toeplitz([0.0, -1.0], 1500), np.array([701, 740])
    entries = jax.jit(jax.vmap(lambda s: jd.entry(fn.cos(s), A, rows, 700, rtol=1e-6)))
    for batch in ([2.0, 3.0], [2.0, 300.0]):
        value, error = entries(np.array(batch))
        exact = scipy.special.jv(40, 2 * np.array(batch))
        assert np.all(abs(value[:, 1] - exact) <= error[:, 1])
        assert np.all(error[:, 1] <= 1e-6 * abs(exact))


@pytest.mark.slow
def test_a_tiny_traced_matrix_gets_no_margin_unless_it_is_differentiated():
    matrix, v = 1e-12 * random_band(0, 30, 1, False, (-1.0, 1.0)), np.cos(np.arange(30))
    apply = jax.jit(lambda A: jd.apply(fn.sin(1.0), A, v, rtol=1e-10))
    value, error = apply(jd.Banded.from_matrix(matrix))
    assert np.linalg.norm(value - matrix @ v) <= error <= 1e-10 * np.linalg.norm(value)


@pytest.mark.slow
def test_a_tiny_entry_is_not_left_to_a_faster_route():
    """Far from the ends, the inverse of this chain is r^distance / √12, with r = 2 − √3."""

    def entry(d):
        return jd.entry(fn.inverse(), jd.Banded.toeplitz([d, -1.0], 200), 140, 100, rtol=1e-6)

    value, error = jax.jit(entry)(4.0)
    assert abs(value - (2 - 3**0.5) ** 40 / 12**0.5) <= error <= 1e-6 * value
