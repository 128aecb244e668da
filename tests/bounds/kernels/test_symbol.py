"""The tilted symbol, for constant coefficients whose signs cancel."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from everyday import offsets_on_grid, true_radii, true_tail
from oracles import Precise, dense_function, quick_if, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

FUNCTIONS = {
    "inverse": (fn.inverse(), lambda x: 1 / x),
    "root": (fn.power(-0.5), lambda x: x**-0.5),
    "log": (fn.log(), mp.log),
    "heat": (fn.exp(-0.8), lambda x: mp.exp(-mp.mpf(0.8) * x)),
    "growth": (fn.exp(0.5), lambda x: mp.exp(x / 2)),
    "wave": (fn.exp(0.5j), lambda x: mp.exp(0.5j * x)),
    "cos": (fn.cos(0.5), lambda x: mp.cos(x / 2)),
    "pole": (fn.resolvent(3 + 1j), lambda x: 1 / (x - 3 - 1j)),
    "pole above": (fn.resolvent(40.0), lambda x: 1 / (x - 40)),
    "fermi_dirac": (fn.fermi_dirac(3.0, 1.0), lambda x: 1 / (1 + mp.exp(x - 3))),
}


def constant(name, seed):
    """A random operator with constant coefficients, whose symbol comes near 0 but not to it."""
    rng = np.random.default_rng(seed)

    def draw():
        return np.float32(rng.normal()) + (np.float32(rng.normal()) * 1j if seed % 3 == 2 else 0)

    def line(n, reach):
        taps = [complex(draw()) if seed % 3 == 2 else float(draw()) for _ in range(reach)]
        return jd.Banded.toeplitz([lifted({(k + 1,): t for k, t in enumerate(taps)}), *taps], n)

    def lifted(taps):
        angles = np.meshgrid(*[np.linspace(0, 2 * np.pi, 400)] * len(next(iter(taps))))
        waves = (t * np.exp(1j * np.tensordot(k, angles, 1)) for k, t in taps.items())
        return float(np.float32(10 ** rng.uniform(-1, 0.5) - 2 * sum(waves).real.min()))

    if name == "band":
        return line(26, 2 + seed % 2)
    if name == "kronecker":
        return jd.KroneckerSum(line(12, 2), line(5, 1))
    grid, offsets, periodic = {
        "ring": ((25,), [(1,), (2,)], True),
        "corners": ((9, 3), [(1, 0), (0, 1), (1, 1), (1, -1)], False),
        "cylinder": ((9, 3), [(1, 0), (2, 0), (0, 1), (1, 1)], (True, False)),
    }[name]
    taps = {k: complex(draw()) if seed % 3 == 2 else float(draw()) for k in offsets}
    return jd.Stencil({(0,) * len(grid): lifted(taps), **taps}, grid, periodic)


NAMES = "band", "kronecker", "ring", "corners", "cylinder"


@pytest.mark.parametrize(
    ("name", "seed"),
    [quick_if(s == k % 3 and k % 2 == 0, n, s) for k, n in enumerate(NAMES) for s in range(6)],
)
def test_no_bound_is_below_its_entry(name, seed):
    A = constant(name, seed)
    precise = Precise(*(M.to_scipy().toarray() for M in getattr(A, "factors", [A])))
    single = jax.tree.map(lambda x: x.astype(np.complex64 if x.dtype.kind == "c" else "f4"), A)
    for (f, scalar), j in zip(FUNCTIONS.values(), itertools.cycle([0, 13, 4])):
        exact = abs(precise.floats(scalar, j))
        for B in (A, single):
            bounds = np.ravel(jd.bound_surface(f, B, j, method="symbol"))
            assert np.all((bounds >= exact) & (bounds < np.inf)), (f, B)


@pytest.mark.parametrize("name", NAMES)
def test_no_tail_is_below_the_truth(name):
    A = constant(name, 1)
    offsets = offsets_on_grid(A.grid, getattr(A, "periodic", False))
    for function in ("inverse", "heat"):
        f, scalar = FUNCTIONS[function]
        F = dense_function(np.vectorize(lambda x, g=scalar: float(g(x))), A.to_scipy().toarray())
        for norm, box in itertools.product(["max", 2, np.inf], [(1, 0), (3, 2)]):
            box = box[: len(A.grid)]
            found = jd.tail_bound(f, A, box, method="symbol", norm=norm)
            assert true_tail(F, offsets, box, norm) <= found < np.inf


@pytest.mark.parametrize(
    "taps", [[61.0, -40.0, 10.0], [9601.0, -6400.0, 1600.0], [66 / 120, 26 / 120, 1 / 120]]
)
def test_radii_are_within_half_again_at_any_size(taps):
    (true,) = true_radii(np.linalg.inv(toeplitz(taps, 500)), offsets_on_grid((500,)), 1e-6)
    for n in (500, 10**6):
        found = jd.radius(fn.inverse(), jd.Banded.toeplitz(taps, n), 1e-6, method="a-priori")
        assert true <= found <= 1.5 * true


def test_variable_coefficients_are_refused():
    A = jd.Banded([np.linspace(5, 6, 20), np.ones(20), np.ones(20)])
    with pytest.raises(ValueError, match="'symbol' does not apply"):
        jd.bound(fn.inverse(), A, 0, 9, method="symbol")


@pytest.mark.slow
@pytest.mark.parametrize("function", ["inverse", "heat"])
def test_traced_taps_and_their_slope(function):
    def log_bound(t):
        A = jd.Banded.toeplitz(jnp.array([1 + 6 * t, -4 * t, t]), 10_000)
        return jd.log_bound(FUNCTIONS[function][0], A, 5000, 5040, method="symbol")

    weights = np.array([10 - 1e-3, 10, 10 + 1e-3])
    logs, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(log_bound)))(weights))
    assert logs[1] == pytest.approx(float(log_bound(10.0)), abs=0.05)
    assert slopes[1] == pytest.approx((logs[2] - logs[0]) / 2e-3, rel=0.05)


def test_the_symbol_touches_the_inverse_of_a_chain():
    matrix = toeplitz([4.0, -1.0], 41)
    bounds = jd.bound_surface(fn.inverse(), jd.Banded.from_matrix(matrix), 20, method="symbol")
    assert 1 <= (bounds / np.linalg.inv(matrix)[20]).min() <= 1.9
