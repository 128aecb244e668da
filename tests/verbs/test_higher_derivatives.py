"""Derivatives are right inside loops, at coarse ends and at tiny scales; else they are NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from oracles import path_laplacian, quick_if

import jaxdecay as jd
from jaxdecay import functions as fn


def two_wells(n):
    """The two lowest states lie far apart, and 1e-5 apart in energy."""
    diagonal = np.full(n, 4.0)
    diagonal[[100, n - 100]] = 3.0, 3.0 + 2e-5
    return np.array([diagonal, np.full(n, -1.0)])


@pytest.mark.parametrize("mode", [quick_if(True, "known"), quick_if(False, "traced")])
@pytest.mark.parametrize("kind", [quick_if(True, "band"), quick_if(False, "graph")])
def test_a_coarse_end_has_the_slope_of_its_own_eigenvalue(kind, mode):
    bands = two_wells(20_000)
    vector = scipy.linalg.eigh_tridiagonal(bands[0], bands[1, :-1], select="i", select_range=(0, 0))
    base = jd.Banded(bands) if kind == "band" else jd.Sparse.from_matrix(jd.Banded(bands))
    slope = jax.grad(lambda potential: jd.spectrum(base + jd.Banded([potential])).lo)
    found = (jax.jit(slope) if mode == "traced" else slope)(jnp.zeros(20_000))
    np.testing.assert_allclose(found, vector[1][:, 0] ** 2, atol=1e-9)


@pytest.mark.slow
def test_a_coarse_end_has_the_bend_of_its_own_eigenvalue():
    n = 20_000
    bands, change = two_wells(n), np.eye(1, n, 100)[0]

    def exact(t):
        diagonal = bands[0] + t * change
        return scipy.linalg.eigvalsh_tridiagonal(diagonal[:300], bands[1, :299])[0]

    def least(t):
        return jd.spectrum(jd.Banded(bands) + t * jd.Banded([change])).lo

    bend = (exact(1e-3) - 2 * exact(0) + exact(-1e-3)) / 1e-6
    assert jax.jit(jax.hessian(least))(0.0) == pytest.approx(bend, rel=1e-5)


@pytest.mark.slow
def test_a_coarse_gap_has_the_slopes_of_its_own_eigenvalues():
    n = 20_000
    diagonal = np.resize([-1.0, 1.0], n)
    diagonal[[101, n - 101, 5000, 9000]] = 0.5, 0.5 + 1e-5, -0.5, -0.5 - 1e-5
    bands = np.array([diagonal, np.full(n, -0.4)])
    values, vectors = scipy.linalg.eigh_tridiagonal(
        diagonal, bands[1, :-1], select="i", select_range=(n // 2 - 1, n // 2)
    )
    assert values[0] < 0 < values[1]
    ends = jax.jit(jax.jacrev(lambda bands: jd.gap(jd.Banded(bands), 0.0)))(bands)
    np.testing.assert_allclose([end[0] for end in ends], vectors.T**2, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "shift"), [(1e-22, 0), (1e-10, 70), (1, 70)])
def test_derivatives_by_eigenvectors_do_not_underflow(scale, shift, only_route):
    only_route("eigen")
    matrix, change = scale * path_laplacian(4), np.diag([1.0, 2, 3, 4]) + path_laplacian(4)
    zero = np.zeros((4, 4))
    blocks = np.block([[matrix, change, zero], [zero, matrix, change], [zero, zero, matrix]])
    exact = np.exp(-shift) * scipy.linalg.expm(-blocks)[0, [4, 8]] * [1, 2]
    with jax.enable_x64(False):
        A, E = jd.Banded.from_matrix(matrix), jd.Banded.from_matrix(change)
        slope = jax.grad(lambda t: jd.diagonal(fn.exp(-1.0).shift(shift), A + t * E).value[0])
        found = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    np.testing.assert_allclose(found, exact, rtol=2e-3)


def with_corner(t):
    return jd.Banded([jnp.array([t, 3.0, 4.0, 5.0]), -jnp.ones(4)])


def singular(t):
    return jd.Banded.from_matrix(path_laplacian(4)) + t * jd.Banded([np.eye(4)[0]])


EXPANSIONS = {
    "spectrum": (None, lambda t: jd.spectrum(with_corner(t + 2)).lo),
    "gap": (None, lambda t: jd.gap(with_corner(t + 2), 2.0).lo),
    "gap of a sum": (None, lambda t: jd.gap(jd.KroneckerSum(*[with_corner(t + 2)] * 2), 3.0).lo),
    "eigenvectors": ("eigen", lambda t: jd.diagonal(fn.log(), with_corner(t + 2)).value[0]),
    "range": ("rational", lambda t: jd.trace(fn.log().on_range(), singular(t)).value),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPANSIONS)
def test_an_expansion_to_second_order_has_no_third_derivative(name, only_route):
    route, function = EXPANSIONS[name]
    only_route(route)
    second = jax.jacfwd(jax.jacfwd(function))
    bend, third = jax.jit(lambda t: jax.jvp(second, (t,), (1.0,)))(0.0)
    assert np.isfinite(bend) and bend != 0
    assert np.isnan(third)


def graph(t):
    return jd.Sparse.from_matrix(with_corner(t))


def mixture(t):
    return fn.laplace_stieltjes(lambda tau: jnp.exp(-t * tau))


# Each holds another of the rules of differentiation.
IN_LOOPS = {
    "spectrum": lambda t: jd.spectrum(with_corner(t)).lo,
    "gap": lambda t: jd.gap(with_corner(t), 2.0).hi,
    "heat bound": lambda t: jd.log_bound(fn.exp(-t), with_corner(t), 0, 3),
    "root bound": lambda t: jd.log_bound(fn.power(-0.5), with_corner(t), 0, 3),
    "surface": lambda t: jd.bound_surface(fn.exp(-1.0), jd.Banded.toeplitz([t, -t / 3], 9), 0)[4],
    "tie": lambda t: jd.envelope(fn.gaussian(t, 1.0) + fn.gaussian(2.0, 1.0), (0, 1), 3),
    "tail": lambda t: jd.tail_bound(fn.exp(-1.0), with_corner(t), 1),
    "entry": lambda t: jd.entry(fn.cos(t), with_corner(t), 0, 1, tol=1e-10).value,
    "eigenvectors": lambda t: jd.diagonal(fn.sin(1.0), graph(t)).value[0],
    "log det": lambda t: jd.trace(fn.log(), with_corner(t)).value,
    "factor": lambda t: jd.diagonal(fn.inverse(), graph(t).with_cholesky()).value[0],
    "draw": lambda t: jd.sample(jax.random.key(0), with_corner(t))[0],
    "range": lambda t: jd.trace(fn.log().on_range(), t * singular(0.0)).value,
    "density": lambda t: mixture(t)(2.0),
}


@pytest.mark.parametrize("name", [quick_if(name == "log det", name) for name in IN_LOOPS])
def test_a_hessian_through_a_loop(name):
    slope = jax.grad(lambda t: jax.lax.map(IN_LOOPS[name], t[None]).sum())
    both = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))
    if name == "tie":  # the bound's peak moves, so compare with the rules outside a loop
        exact = jax.jit(jax.hessian(IN_LOOPS[name]))(2.0)
    else:
        exact = (both(2 + 1e-4)[0] - both(2 - 1e-4)[0]) / 2e-4
    assert float(both(2.0)[1]) == pytest.approx(float(exact), rel=1e-4, abs=1e-9)
    if name == "spectrum":
        assert float(exact) == pytest.approx(-0.27247, abs=1e-5)


def test_a_mixed_derivative_through_a_loop():
    """The inner derivative does not touch the call, whose rule is dropped all the same."""

    def total(weight, t):
        return jax.lax.map(lambda t: weight * IN_LOOPS["spectrum"](t), t[None]).sum()

    vectors = np.linalg.eigh(with_corner(2.0).to_scipy().toarray())[1]
    found = jax.jit(jax.grad(jax.grad(total), 1))(1.0, 2.0)
    assert found == pytest.approx(vectors[0, 0] ** 2, rel=1e-9)
