"""Each allowance for the rounding of an elementary function, against mpmath."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import mpmath as mp
import numpy as np
import pytest
from oracles import FUNCTIONS, Precise, quick_if, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._core.rounding import ROUNDING_ULPS
from jaxdecay._jax import elementary
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.slopes import logarithm
from jaxdecay.factor.interface import LOG_ULPS
from jaxdecay.functions.base import VALUE_ULPS
from jaxdecay.functions.custom.intervals import ELEMENTARY_ULPS

DTYPES = [np.float64, np.float32]


def numbers(dtype, is_complex=False, count=120):
    """Of all sizes and signs, and crowded where XLA's logarithms change their formula."""
    rng = np.random.default_rng(0)
    top = 0.9 * np.log(np.finfo(dtype).max)
    signs = rng.choice([-1, 1], count)
    groups = [rng.uniform(-size, size, count) for size in (1, 12, top)]
    groups += [signs * 10 ** rng.uniform(-18, 0, count), rng.uniform(-0.42, -0.4, count // 4)]
    x = np.concatenate([*groups, rng.uniform(0.76, 0.78, count // 4)])
    if not is_complex:
        return x.astype(dtype)
    y = x * rng.normal(size=x.size) * 10 ** rng.uniform(-4, 1, x.size)
    return (x + 1j * y).astype(np.result_type(dtype, np.complex64))


def compared(values, exact, x):
    """The errors, the exact moduli and their places, where the value is defined and in range."""
    info = np.finfo(x.dtype)
    rows = []
    with mp.workdps(40):
        for k, (value, point) in enumerate(zip(np.asarray(values), x, strict=True)):
            true = exact(mp.mpmathify(point.item()))
            is_defined = np.iscomplexobj(values) or mp.im(true) == 0
            if is_defined and float(info.tiny / info.eps) < abs(true) < float(info.max) / 1e3:
                rows.append((float(abs(value.item() - true)), float(abs(true)), k))
    errors, sizes, places = np.array(rows).T
    assert places.size > x.size / 4
    return errors, sizes, places.astype(int)


def scaled_bessel(order):
    return lambda x: mp.besseli(order, x) * mp.exp(-abs(x))


def for_positive(exact):
    return lambda x: exact(x) if x > 0 else 1j


RELATIVE = {
    "exp": (jnp.exp, mp.exp, 2),
    "log": (jnp.log, mp.log, LOG_ULPS),
    "own log": (logarithm, mp.log, VALUE_ULPS / 2),
    "own log1p": (elementary.log1p, mp.log1p, VALUE_ULPS),
    "log1p above 0": (jnp.log1p, for_positive(mp.log1p), VALUE_ULPS),
    "expm1": (jnp.expm1, mp.expm1, ELEMENTARY_ULPS),
    "sin": (jnp.sin, mp.sin, VALUE_ULPS),
    "cos": (jnp.cos, mp.cos, VALUE_ULPS),
    "own sinh": (elementary.sinh, mp.sinh, ELEMENTARY_ULPS / 2),
    "own cosh": (elementary.cosh, mp.cosh, ELEMENTARY_ULPS / 2),
    "tanh": (jnp.tanh, mp.tanh, ELEMENTARY_ULPS),
    "arcsinh": (jnp.arcsinh, mp.asinh, ELEMENTARY_ULPS),
    "arctan2": (lambda x: jnp.arctan2(x, -0.75), lambda x: mp.atan2(x, -0.75), VALUE_ULPS),
    "hypot": (lambda x: jnp.hypot(x, 0.75), lambda x: mp.hypot(x, 0.75), VALUE_ULPS),
    "rsqrt": (jax.lax.rsqrt, lambda x: x**-0.5, 2),
    "erf": (special.erf, mp.erf, ELEMENTARY_ULPS),
    "i0e": (special.i0e, scaled_bessel(0), 8),
    "i1e": (special.i1e, scaled_bessel(1), ROUNDING_ULPS),
}


@pytest.mark.parametrize("dtype", DTYPES)
def test_real_functions_keep_their_allowances(dtype):
    x = numbers(dtype)
    for name, (function, exact, ulps) in RELATIVE.items():
        for run in (function, jax.jit(function)):
            errors, sizes, _ = compared(run(jnp.asarray(x)), exact, x)
            assert (errors <= ulps * np.finfo(dtype).eps * sizes).all(), name
    # These two have zeros, and serve as terms of a logarithm.
    for function, exact in [(special.gammaln, mp.loggamma), (special.digamma, mp.digamma)]:
        errors, sizes, _ = compared(function(x), for_positive(exact), x)
        assert (errors <= ROUNDING_ULPS * np.finfo(dtype).eps * (1 + sizes)).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_complex_logarithms_keep_their_allowance(dtype):
    z = numbers(dtype, is_complex=True)
    for function, exact in [(logarithm, mp.log), (elementary.log1p, mp.log1p)]:
        for run in (function, jax.jit(function)):
            errors, sizes, _ = compared(run(jnp.asarray(z)), exact, z)
            assert (errors <= VALUE_ULPS * np.finfo(dtype).eps * sizes).all()
    special_points = jnp.asarray([0, -1, np.inf], z.dtype)
    np.testing.assert_allclose(jax.jit(logarithm)(special_points), [-np.inf, np.pi * 1j, np.inf])


BUILT_IN = {name: case[:2] for name, case in FUNCTIONS.items() if not name.startswith("own")}
BUILT_IN["high power"] = fn.power(-12.5), lambda x: x**-12.5
BUILT_IN["power log"] = (fn.power(0.5) * fn.log())._specialised(), lambda x: x**0.5 * mp.log(x)
BUILT_IN["gaussian"] = fn.gaussian(1.0, 32.0), lambda x: mp.exp(-(((x - 1) / 32) ** 2) / 2)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        quick_if(name.startswith("log") and dtype == np.float64, name, dtype)
        for name in BUILT_IN
        for dtype in DTYPES
    ],
)
def test_a_built_in_function_is_within_its_rounding(name, dtype):
    """Each route adds the effect of rounding x, which is at least 2 ulps of it."""
    f, exact = BUILT_IN[name]
    rounded = jax.jit(standard_numerics()(lambda f, x: f._in_precision(dtype)._rounded(x)))
    shift = float(f._argument_shift())
    for x in (numbers(dtype), numbers(dtype, is_complex=True)):
        values, allowed = rounded(f, x)
        errors, _, places = compared(values, exact, x)
        with mp.workdps(40):
            points = [mp.mpmathify(point.item()) for point in x[places]]
            steps = [(abs(z) + shift) * mp.mpf("1e-20") for z in points]
            moves = [abs(exact(z + h) - exact(z)) for z, h in zip(points, steps, strict=True)]
            moved = np.array([float(2e20 * float(np.finfo(dtype).eps) * m) for m in moves])
        assert (errors <= np.asarray(allowed)[places] + moved).all()


CALLABLES = {
    "cosh": (jnp.cosh, mp.cosh),
    "sinh": (jnp.sinh, mp.sinh),
    "log1p": (jnp.log1p, mp.log1p),
    "log": (jnp.log, mp.log),
    "sin": (jnp.sin, mp.sin),
    "tan": (jnp.tan, mp.tan),
    "tanh": (jnp.tanh, mp.tanh),
    "expm1": (jnp.expm1, mp.expm1),
    "exp2": (jnp.exp2, lambda z: 2**z),
    "power": (lambda z: z**-7.25, lambda z: z**-7.25),
    "sinh beside no rule": (
        lambda z: jnp.sinh(z) + jnp.arcsinh(z),
        lambda z: mp.sinh(z) + mp.asinh(z),
    ),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        quick_if(name in ("cosh", "sinh") and dtype == np.float64, name, dtype)
        for name in CALLABLES
        for dtype in DTYPES
    ],
)
def test_a_callable_is_within_its_rounding(name, dtype):
    function, exact = CALLABLES[name]
    with jax.enable_x64(dtype == np.float64):
        rounded = jax.jit(standard_numerics()(fn.analytic(function)._rounded))
        for x in (numbers(dtype), numbers(dtype, is_complex=True)):
            values, allowed = rounded(x)
            errors, _, places = compared(values, exact, x)
            assert (errors <= np.asarray(allowed)[places]).all()


@pytest.mark.parametrize("n", [24, 7])
def test_a_diagonal_where_log1p_is_poorest(n):
    value, error = jd.diagonal(fn.log1p_ratio(), jd.Banded.toeplitz([-0.41, 0.002], n))
    columns = Precise(toeplitz([-0.41, 0.002], n)).columns(FUNCTIONS["log1p_ratio"].exact, range(n))
    missed = [float(abs(a - b)) for a, b in zip(value.tolist(), columns.diagonal(), strict=True)]
    assert (missed <= np.asarray(error)).all() and np.max(error) < 1e-13
