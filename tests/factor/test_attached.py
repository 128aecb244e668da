"""`with_cholesky` and `sample`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from oracles import grid_laplacian, path_laplacian, quick_if, random_band, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

KEY = jax.random.key(0)


def mesh(m=40, mass=0.01):
    return scipy.sparse.csr_array(grid_laplacian(m) + mass * scipy.sparse.eye_array(m * m))


def squared_mesh():
    """No disc shows that it is definite."""
    return jd.Sparse.from_matrix(mesh(9, 0.1) @ mesh(9, 0.1))


OPERATORS = {
    "band": lambda: jd.Banded.from_matrix(random_band(0, 21, 2, diagonal=(5.0, 7.0))),
    "complex band": lambda: jd.Banded.from_matrix(random_band(0, 21, 1, True)),
    "mesh": lambda: jd.Sparse.from_matrix(mesh()),
    "squared mesh": squared_mesh,
    "stencil": lambda: jd.Stencil.from_matrix(mesh(6), (6, 6)),
    "kronecker": lambda: jd.KroneckerSum(*(jd.Banded.toeplitz([2.1, -1.0], n) for n in (5, 7))),
}


def answers(A):
    Q = A.with_cholesky()
    b = np.cos(np.arange(A.shape[0])).astype(np.finfo(A.dtype).dtype)
    return {
        "log det": jd.trace(fn.log(), Q),
        "variances": jd.diagonal(fn.inverse(), Q),
        "neighbours": jd.entry(fn.inverse(), Q, np.arange(3), np.arange(1, 4)),
        "solve": jd.apply(fn.inverse(), Q, b),
    }


def assert_true(results, dense, share):
    inverse = np.linalg.inv(dense)
    for name, exact, norm in [
        ("log det", np.linalg.slogdet(dense)[1], abs),
        ("variances", inverse.diagonal(), abs),
        ("neighbours", inverse.diagonal(1)[:3], abs),
        ("solve", inverse @ np.cos(np.arange(len(dense))).astype(np.float64), np.linalg.norm),
    ]:
        value, error = map(np.asarray, results[name])
        assert np.all(norm(value - exact) <= error), name
        assert error.max() <= share * max(norm(exact).max(), abs(inverse).max()), name


@pytest.mark.parametrize(
    ("name", "wrap"),
    [
        quick_if(name == "band", name, wrap, id=name)
        for name, wrap in zip(OPERATORS, [jax.jit, lambda run: run] * 3, strict=True)
    ],
)
def test_the_factor_serves_every_answer(name, wrap):
    A = OPERATORS[name]()
    assert_true(wrap(answers)(A), np.asarray(A.to_dense()), 1e-7)


@pytest.mark.slow
def test_the_factor_serves_in_single_precision():
    matrix = mesh(40, 0.125)
    with jax.enable_x64(False):
        A = jd.Sparse.from_matrix(matrix.astype(np.float32))
        results = jax.jit(answers)(A)
        without = jax.jit(lambda A: jd.diagonal(fn.inverse(), A))(A)
        assert results["variances"].error <= 1.01 * without.error
    assert_true(results, matrix.toarray(), 0.1)


def test_nothing_else_is_compiled():
    """The solve is no larger a program than the factorisation, and neither holds a search."""
    A, b = jd.Sparse.from_matrix(mesh()), np.ones(1600)
    Q = jax.eval_shape(lambda A: A.with_cholesky(), A)
    for call in (
        lambda Q: jd.apply(fn.inverse(), Q, b),
        lambda Q: jd.trace(fn.log(), Q),
        lambda Q: jd.diagonal(fn.inverse(), Q),
        lambda Q: jd.sample(KEY, Q),
    ):
        assert "potrf" not in jax.jit(call).lower(Q).as_text()
    assert "potrf" in jax.jit(lambda A: A.with_cholesky()).lower(A).as_text()


@pytest.mark.parametrize("name", [quick_if(name == "band", name) for name in OPERATORS])
def test_draws_have_the_right_covariance(name):
    """Whitened by LAPACK's factor, their covariance has the law of Marchenko and Pastur."""
    A, count = OPERATORS[name](), 20_000
    draws = np.asarray(jd.sample(KEY, A, count))
    white = draws @ np.linalg.cholesky(np.asarray(A.to_dense())).conj()
    spread = np.sqrt(A.shape[0] / count) + 0.01
    singular_values = np.linalg.svd(white, compute_uv=False) / np.sqrt(count)
    assert abs(singular_values - 1).max() < spread
    assert abs(white.mean(axis=0)).max() < 5 / np.sqrt(count)


def test_a_draw_is_the_same_with_the_factor_attached():
    A = OPERATORS["band"]()
    draws = jd.sample(KEY, A, (2, 10_000))
    assert draws.shape == (2, 10_000, 21)
    np.testing.assert_allclose(jd.sample(KEY, A.with_cholesky(), (2, 10_000)), draws, atol=1e-14)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (toeplitz([1.0, -1.0, 0.1], 21), "not positive definite"),
        (-toeplitz([4.0, -1.0, 0.1], 21), "not positive definite"),
        (path_laplacian(21) / 3, "singular"),
    ],
)
def test_what_is_not_definite_is_refused(matrix, message):
    A = jd.Banded.from_matrix(matrix, bandwidth=2)
    for call in (A.with_cholesky, lambda: jd.sample(KEY, A, 20_000)):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_only_the_bad_element_of_a_batch_is_nan():
    def run(mass):
        A = jd.Banded.from_matrix(path_laplacian(21)) + jd.Banded([jnp.full(21, mass)])
        return answers(A), jd.sample(KEY, A), jd.sample(KEY, A.with_cholesky())

    for leaf in jax.tree.leaves(jax.jit(jax.vmap(run))(jnp.array([0.5, 0.0, -0.5, jnp.nan]))):
        assert np.isfinite(leaf[0]).all() and np.isnan(leaf[1:]).all()


def test_an_edit_voids_the_factor():
    A = OPERATORS["band"]()
    edited = eqx.tree_at(lambda Q: Q.bands, A.with_cholesky(), 2 * A.bands)
    exact = np.linalg.slogdet(2 * np.asarray(A.to_dense()))[1]
    assert abs(jd.trace(fn.log(), edited).value - exact) < 1e-10
    assert np.isnan(jax.jit(lambda Q: jd.trace(fn.log(), Q).value)(edited))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["band", "complex band", "dissected"])
def test_derivatives(kind, request):
    """The truth is a difference of draws, or JAX's derivative on dense matrices."""
    base = random_band(0, 19, 1, "complex" in kind)
    change = random_band(1, 19, 1, "complex" in kind, (-1.0, 1.0))
    convert = jd.Banded.from_matrix
    if kind == "dissected":
        request.getfixturevalue("always_dissect")
        convert = jd.Sparse.from_matrix
    parts, b = (convert(base), convert(change)), np.cos(np.arange(19.0))

    def total(log_determinant, variances, solved):
        return log_determinant.real + variances.real @ b + solved.real @ b**2

    def ours(x):
        results = answers(x[0] * parts[0] + x[1] * parts[1])
        return total(*(results[name].value for name in ("log det", "variances", "solve")))

    def dense(x):
        M = x[0] * base + x[1] * change
        inverse = jnp.linalg.inv(M)
        return total(jnp.linalg.slogdet(M)[1], inverse.diagonal(), inverse @ b)

    @jax.jit
    def drawn(x):
        return jd.sample(KEY, (x[0] * parts[0] + x[1] * parts[1]).with_cholesky()).real @ b

    def differences(function, x):
        return [(function(x + 1e-5 * e) - function(x - 1e-5 * e)) / 2e-5 for e in np.eye(2)]

    points = np.array([[1.0, 0.0], [2.0, 0.3]])
    with jax.numpy_dtype_promotion("standard"):
        for derivative in (jax.grad, jax.hessian):
            found = jax.jit(jax.vmap(derivative(ours)))(points)
            np.testing.assert_allclose(found, [derivative(dense)(x) for x in points], rtol=1e-9)
        slopes, bends = jax.jit(jax.grad(drawn)), jax.jit(jax.hessian(drawn))
        for x in points:
            np.testing.assert_allclose(slopes(x), differences(drawn, x), rtol=1e-7)
            np.testing.assert_allclose(bends(x), differences(slopes, x), rtol=1e-6)


@pytest.mark.slow
def test_a_factor_beside_an_interval():
    A = OPERATORS["stencil"]()
    assert_true(answers(A.with_spectrum()), np.asarray(A.to_dense()), 1e-7)

    def with_bad_interval(lo):
        bad = OPERATORS["band"]().with_spectrum(lo, 1.0)
        return jd.sample(KEY, bad), jd.trace(fn.log(), bad.with_cholesky()).value

    assert all(np.isnan(result).all() for result in jax.jit(with_bad_interval)(5.0))
