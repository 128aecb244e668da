"""At a special parameter a bound is continuous on one side, and has the slope of that side."""

import jax
import mpmath as mp
import numpy as np
import pytest
from oracles import dense_function, quick_if, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

DENSE = toeplitz([2.5, -1.0], 50)


def log_chebyshev_bound(p, lo, hi, d):
    """The error of the best polynomial for each 1/(x + s), against the measure of x^p."""

    def kernel(s):
        root = mp.sqrt((lo + s) * (hi + s))
        ratio = (hi - lo) / (lo + hi + 2 * s + 2 * root)
        return ratio ** (d - 1) * (hi - lo) / (2 * root**2)

    # Near p = −1, the part of the kernel that is constant below 1 needs a closed form.
    near = mp.quad(lambda s: s**p * (kernel(s) - kernel(0)), [0, 0.01, 0.1, 1])
    far = mp.quad(lambda s: s**p * kernel(s), [1, 10, mp.inf])
    return mp.log(mp.sincpi(1 + p) * (kernel(0) + (1 + p) * (near + far)))


@pytest.mark.parametrize(
    ("dtype", "scale", "shift"),
    [
        quick_if(True, np.float64, 1.0, 0.0),
        quick_if(False, np.float32, 1.0, 0.0),
        quick_if(False, np.float64, 1e-12, 0.0),
        quick_if(False, np.float64, 1e12, 0.5),
    ],
)
def test_the_bound_of_a_power_at_and_near_the_inverse(dtype, scale, shift):
    lo, hi = 0.5 * scale, 4.5 * scale

    def log_bound(p):
        f = fn.power(p).shift(shift * scale) if shift else fn.power(p)
        ends = np.array([lo, hi], dtype) - dtype(shift * scale)
        return jax.numpy.log(jd.envelope(f, ends, 10, method="chebyshev"))

    def formula(p):
        return p * mp.log(scale) + log_chebyshev_bound(p, 0.5, 4.5, 10)

    with jax.enable_x64(dtype == np.float64):
        both = jax.jit(jax.value_and_grad(log_bound))
        for p in (-1.0, -1 + 1e-7, -1 + 1e-5, -0.9995):
            value, slope = map(float, both(p))
            assert 0 <= value - formula(mp.mpf(p)) <= 1e-3
            rise = formula(mp.mpf(p) + 1e-6) - formula(mp.mpf(p))
            assert slope == pytest.approx(float(rise / 1e-6), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "scalar", "p"),
    [
        (fn.power, lambda x: 1 / x, -1.0),
        (lambda t: fn.exp_sqrt_ratio(t) + fn.inverse(), lambda x: 1 / x, 0.0),
    ],
    ids=["power", "exp_sqrt_ratio"],
)
def test_the_default_bound_has_its_slope_from_the_right(build, scalar, p):
    A = jd.Sparse.from_matrix(DENSE).with_spectrum()
    both = jax.jit(jax.value_and_grad(lambda p: jd.log_bound(build(p), A, 20, 30)))
    value, slope = both(p)
    assert 1 <= np.exp(value) / dense_function(scalar, DENSE)[20, 30] < 3
    assert slope == pytest.approx(float(both(p + 1e-6)[0] - value) / 1e-6, rel=1e-4)
    assert abs(slope) > 0.2
