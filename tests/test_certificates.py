"""Inputs on which a sample, a cut tail or an underflow could pass for a proof."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from oracles import Precise, dense_function, quick_if, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._tracing import standard_numerics
from jaxdecay.functions.custom import real_ranges
from jaxdecay.functions.custom.intervals import Range
from jaxdecay.functions.regions import Boxes
from jaxdecay.routes.polynomial.series import expand

DENSE = toeplitz([4.0, -1.0], 200)
T = jd.Banded.from_matrix(DENSE).with_spectrum(2, 6)
T32 = jd.Banded.from_matrix(DENSE.astype(np.float32)).with_spectrum(2, 6)
EIGENVALUES = np.linalg.eigvalsh(DENSE)


def check_column(f, scalar, most, A=T, **options):
    value, error = jd.column(f, A, 100, **options)
    true = np.linalg.norm(np.asarray(value) - dense_function(scalar, DENSE)[:, 100])
    assert true <= float(error) <= most


def test_a_callable_is_read_when_it_is_wrapped():
    times, weights = {"tau": 4.0}, np.ones(2)

    def heat(z):
        return jnp.sum(weights * jnp.exp(-times["tau"] * z)) / 2

    def diagonal(f):
        return float(jd.envelope(f, (2.0, 6.0), 0, method="ellipse"))

    first, again = fn.analytic(heat), fn.analytic(heat)
    times["tau"] = 1.0
    second, density = fn.analytic(heat), fn.laplace_stieltjes(heat)
    weights *= 3
    assert jax.tree.structure(first) == jax.tree.structure(again)
    assert jax.tree.structure(second) != jax.tree.structure(fn.analytic(heat))
    assert jax.tree.structure(density) != jax.tree.structure(fn.laplace_stieltjes(heat))
    np.testing.assert_allclose([diagonal(second), diagonal(first)], np.exp([-2, -8]), rtol=1e-9)
    with jax.enable_x64(False), pytest.raises(ValueError, match="wrap it again"):
        first(1.0)


@pytest.mark.parametrize("opaque", [False, True], ids=["enclosed", "sampled"])
def test_a_narrow_peak_does_not_hide_between_samples(opaque):
    def peak(z):
        z = jnp.polyval(jnp.array([1.0, 0.0]), z) if opaque else z
        return jnp.exp(-(((z - 4.025) / 0.003) ** 2) / 2)

    try:
        bound = jd.bound(fn.analytic(peak), T, 100, 100)
    except ValueError as error:
        assert opaque and "cannot be certified" in str(error)
    else:
        assert 1 <= bound <= (np.inf if opaque else 1.001)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sqrt,
        jnp.abs,
        pytest.param(lambda z: jnp.tanh(z - 4), marks=pytest.mark.slow),
        pytest.param(lambda z: jnp.exp(-z) + 1e-6 / (z - 8), marks=pytest.mark.slow),
    ],
)
def test_an_unlisted_singularity_is_refused(function):
    with pytest.raises(ValueError, match="List the poles and branch points"):
        jd.bound(fn.analytic(function), T, 100, 130)


@pytest.mark.slow
def test_an_unlisted_singularity_in_every_kind_of_verb_and_its_cure():
    f = fn.analytic(jnp.sqrt)
    for verb in (jd.degree, lambda f, A: jd.column(f, A, 0, degree=9), jd.diagonal):
        with pytest.raises(ValueError, match=r"analytic\(sqrt\)"):
            verb(f, T)
    traced = jax.jit(lambda A: (jd.bound(f, A, 0, 9), *jd.column(f, A, 0, degree=9)))(T)
    assert all(np.isnan(part).all() for part in traced)
    check_column(fn.analytic(jnp.sqrt, branch_points=[0]), np.sqrt, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "points", "built_in"),
    [
        (lambda z: jnp.exp(-4 * z), [], fn.exp(-4.0)),
        (lambda z: jnp.sinc(z - 4), [], fn.exp(np.pi * 1j)),
        (lambda z: 1 / (z * z - 8 * z + 16.0001), [4 + 0.01j, 4 - 0.01j], None),
        (lambda z: 1 / jnp.polyval(jnp.array([1.0, -1.0]), z), [1], fn.resolvent(1.0)),
    ],
)
def test_a_sound_callable_is_bounded_tightly(function, points, built_in):
    built_in = built_in or 100 * fn.resolvent(4 + 0.01j)
    own, known = (
        jd.envelope(f, (2.0, 6.0), np.array([1, 60, 150]), method="ellipse")
        for f in (fn.analytic(function, points), built_in)
    )
    assert np.all((known / 300 < own) & (own < 20 * known))


@pytest.mark.slow
def test_derivatives_of_a_bound_on_a_callable():
    def log_bound(c):
        f = fn.analytic(lambda z: jnp.exp(-c * z) / (z - 1), [1])
        return jnp.log(jd.envelope(f, (c, 6.0), 20))

    both = jax.jit(jax.value_and_grad(log_bound))
    difference = float(both(2.000001)[0] - both(1.999999)[0]) / 2e-6
    assert both(2.0)[1] == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize(
    "function",
    [
        lambda z: jnp.tanh(z) * jnp.tan(z / 4) - jnp.sinh(z) ** 3 / jnp.cosh(z),
        lambda z: jnp.log1p(z * z) + jnp.expm1(-z) * z**0.3 + jnp.sqrt(z) * z**-2.0,
        lambda z: (
            jnp.sum(jnp.cos(np.arange(3.0) * z + 0j))
            + jnp.where(z == 0, 1, jnp.sin(z) / z)
            + jax.nn.sigmoid(z)
        ),
        jnp.sinc,
        lambda z: jnp.log2(z + 2) * jnp.exp2(z),
    ],
)
def test_an_enclosure_holds_every_value(function):
    rng = np.random.default_rng(0)
    corners = rng.normal(size=(2, 500)) * 10.0 ** rng.uniform(-6, 0.5, 500)
    sides = np.abs(corners) * 10.0 ** rng.uniform(-6, 0.5, (2, 500))
    x, y = corners[:, None] + sides[:, None] * rng.choice([0, 0.3, 0.6, 1], (2, 20, 500))
    boxes = Boxes(corners[0], corners[0] + sides[0], corners[1], corners[1] + sides[1])
    with standard_numerics():
        own = fn.analytic(function).function
        found, values = jax.jit(lambda: (own.enclose(boxes), own(jnp.asarray(x + 1j * y))))()
    for part, (lo, hi) in zip(
        np.asarray([values.real, values.imag]), np.asarray(found), strict=True
    ):
        assert not np.any((part < lo) | (part > hi)) and np.isfinite(hi - lo).mean() > 0.8


def test_lanczos_sees_a_pole_between_its_ritz_values():
    for z in (EIGENVALUES[70] + 1e-6j, EIGENVALUES[3] + 1e-3j):
        check_column(fn.resolvent(z), lambda x, z=z: 1 / (x - z), 2e6, degree=30, method="lanczos")


@pytest.mark.slow
def test_eigenvectors_give_a_true_and_tight_error():
    matrix = toeplitz([4.0, -1.0], 8)
    A, precise = jd.Banded.from_matrix(matrix).with_spectrum(2, 6), Precise(matrix)
    for z, most in [(4 + 1e-9j, 1e-11), (float(precise.values[2]) + 1e-6j, 1.0), (1j, 1e-13)]:
        value, error = jd.column(fn.resolvent(z), A, 0, degree=8)
        exact = precise.floats(lambda x, z=z: 1 / (x - z), 0)
        assert np.linalg.norm(np.asarray(value) - exact) <= float(error) <= most


@pytest.mark.parametrize("degree", [3, 31])
def test_rounding_does_not_cancel_as_values_do(degree):
    matrix = toeplitz([4096.0, -0.25], 4 if degree == 3 else 40)
    A = jd.Banded.from_matrix(matrix.astype(np.float32)).with_spectrum(4095, 4097)
    a, b = float(np.float32(1.1)), float(np.float32(1.1000004))
    value, error = jd.column(fn.exp(1j * a) * fn.exp(-1j * b), A, 0, degree=degree)
    exact = dense_function(lambda x: np.exp(1j * (a - b) * x), matrix)[:, 0]
    assert np.linalg.norm(np.asarray(value) - exact) <= float(error) <= 0.3


def test_a_multiplier_magnifies_underflow():
    for c, scale in [(np.exp(84), -42.0), (1e-50, 14.0)]:
        f = float(c) * fn.exp(scale)
        check_column(f, lambda x, c=c, scale=scale: c * np.exp(scale * x), 3, T32, degree=60)


@pytest.mark.parametrize("x64", [True, False])
def test_an_exponent_is_not_rounded_to_a_whole_number(x64):
    with jax.enable_x64(x64):
        assert 8.6e-10 <= jd.bound(fn.power(2 + 1e-8), T32, 103, 100, method="demko") <= 1e-6


def test_a_convolution_keeps_its_tails():
    def bound(f):
        return jd.bound(f, T, 101, 100, method="hopping")

    for p, shift in [(-1e-7, 0.0), (-1e-12, 0.0), (-1.0, 1e14)]:
        f = fn.power(p).shift(shift) * fn.inverse()
        assert 1 <= bound(f) / (bound(fn.inverse()) * (4 + shift) ** p) * 1.001 <= 1.3


def test_the_entropy_of_a_singular_density_matrix():
    rho = (toeplitz([2.0, -1.0], 40) - np.eye(40, k=39) - np.eye(40, k=-39)) / 80
    exact = dense_function(lambda x: scipy.special.xlogy(x.clip(0), x.clip(0)), rho)
    f = fn.power(1) * fn.log()
    value, error = jd.trace(f, rho, 1e-6)
    assert (
        abs(value - np.trace(exact)) <= float(error) <= 1e-6 and round(float(value), 5) == -3.38199
    )
    ratios = jd.bound_surface(f, rho, 0) / np.abs(exact[0])
    assert ratios.min() >= 1 and ratios.max() < 8
    assert (-fn.log() * fn.power(0.5))(0.0) == 0


def best_polynomial_error(scalar, terms):
    """From below, on [0, 4]: no bound from the spectrum and the distance alone can be less."""
    t = np.cos(np.pi * np.linspace(1e-4, 1, 600) ** 2)
    basis, ones = np.polynomial.chebyshev.chebvander(t, terms - 1), np.ones((t.size, 1))
    values = np.array([float(scalar(max(2 - 2 * x, 1e-99))) for x in t])
    constraints = np.block([[basis, -ones], [-basis, -ones]]), np.append(values, -values)
    return scipy.optimize.linprog([0] * terms + [1], *constraints, bounds=(None, None)).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "scalar", "most"),
    [
        (fn.power(1).shift(-1.0) * fn.power(0.5), lambda x: (x - 1) * mp.sqrt(x), 0.004),
        (fn.log() * fn.power(0.25), lambda x: x**0.25 * mp.log(x), 1.7),
    ],
)
def test_a_polynomial_times_a_cauchy_mixture_on_a_spectrum_from_zero(f, scalar, most):
    matrix = toeplitz([2.0, -1.0], 20)
    A, exact = jd.Banded.from_matrix(matrix).with_spectrum(0, 4), Precise(matrix).floats(scalar, 0)
    bounds = jd.bound_surface(f, A, 0, method="chebyshev")
    assert np.all(np.abs(exact) <= bounds)
    assert 1 <= bounds[19] / best_polynomial_error(scalar, 19) < 2.5
    value, error = jd.column(f, A, 0, degree=255)
    assert np.linalg.norm(np.asarray(value) - exact) <= error < most


def test_a_series_from_the_interval_alone():
    x = np.linspace(-1, 1, 501)
    for width, most in [(0.1, 1e-11), (0.01, np.inf)]:
        ends = jnp.array(-1.0), jnp.array(1.0)
        with standard_numerics():
            series = jax.jit(expand, static_argnums=(3, 4, 5))(
                fn.gaussian(0.3, width), *ends, 100, None, False
            )
        values = np.polynomial.chebyshev.chebval(x, np.asarray(series.coefficients))
        true = np.abs(values - np.exp(-(((x - 0.3) / width) ** 2) / 2)).max()
        assert true <= series.tail + series.noise.sum() <= most


@pytest.mark.parametrize(
    "density",
    [
        lambda s: s**-0.97 + s**-0.99,
        pytest.param(lambda s: 1 / (jnp.log(s) ** 2 + np.pi**2), marks=pytest.mark.slow),
        pytest.param(lambda s: s**-0.9 + 1e-9 * s ** (1e-9 - 1), marks=pytest.mark.slow),
        lambda s: jnp.where((s > 1e-6) & (s < 1.001e-6), 1.0, 0.0),
        pytest.param(
            lambda s: jnp.exp(-s) + 1e6 * jnp.exp(-(((s - 0.7) / 1e-6) ** 2)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["two powers", "logarithmic", "hidden power", "box", "spike"],
)
def test_a_tail_or_a_spike_that_the_samples_miss_is_refused(density):
    with pytest.raises(ValueError, match="term of its own"):
        jd.degree(fn.cauchy_stieltjes(density), T, 1e-10)


@pytest.mark.slow
def test_the_cures_for_a_tail_and_a_spike():
    powers = fn.cauchy_stieltjes(lambda s: s**-0.97) + fn.cauchy_stieltjes(lambda s: s**-0.99)

    def scalar(x):
        return sum(np.pi / np.sin(np.pi * a) * x**-a for a in (0.97, 0.99))

    check_column(powers, scalar, 1e-7, tol=1e-10)
    for support in [(1e-6, 1.1e-6), (0, np.inf)]:
        box = fn.cauchy_stieltjes(
            lambda s: jnp.where((s >= 1e-6) & (s <= 1.1e-6), 1.0, 0.0), support
        )
        try:
            assert 7.7e-9 <= jd.bound(box, T, 101, 100) <= 2e-8
        except ValueError as error:
            assert support[0] == 0 and "exact support" in str(error)


def test_a_density_under_an_imaginary_shift():
    f = fn.laplace_stieltjes(lambda t: t).shift(100j)
    check_column(f, lambda x: (x + 100j) ** -2, 1e-6, degree=31)


@pytest.mark.slow
def test_a_cut_that_runs_beneath_the_spectrum():
    root = fn.cauchy_stieltjes(lambda s: s**-0.5 / np.pi)
    check_column(root.shift(-4 + 0.3j), lambda x: (x - 4 + 0.3j) ** -0.5, 1e-9, degree=255)
    with pytest.raises(ValueError, match="cannot be certified"):
        jd.column(root.shift(-4 + 1e-3j), T, 100, degree=255)
    assert complex(fn.laplace_stieltjes(lambda t: t).shift(100j)(4.0)) == pytest.approx(
        (4 + 100j) ** -2, rel=1e-6
    )


def test_shared_nodes_serve_negative_times():
    M = jd.Banded.toeplitz([-4.0, 1.0], 100)
    assert (
        8.2e-100 <= jd.bound_surface(fn.phi1(100.0), jd.KroneckerSum(M, M), (0, 0))[83, 83] < 1e-97
    )


@pytest.mark.slow
def test_cancellation_in_a_callable_with_no_enclosure():
    with jax.enable_x64(False):
        coefficients = np.float32(np.poly([3.75] * 7))
        f = fn.analytic(jax.tree_util.Partial(jnp.polyval, jnp.pad(coefficients, (1, 0))))
        A = jd.Banded.toeplitz([4.0, -1.0], 200).with_spectrum(2, 6)
        check_column(f, lambda x: np.polyval(coefficients.astype(float), x), 30, A, degree=30)


@pytest.mark.slow
def test_a_spike_that_one_node_meets():
    left, right = 3.070668825517682e-10, 3.1044236143496215e-10
    f = fn.cauchy_stieltjes(lambda s: jnp.where((s > left) & (s < right), 1.0, 0.0))
    with pytest.raises(ValueError, match="term of its own"):
        f(np.array([8.324984893346353e-05, 0.0017619868971132967]))


@pytest.mark.slow
def test_a_bound_finds_a_spike_that_the_sum_found():
    left, right = 0.0011111245257779956, 0.001120318309403956
    f = fn.cauchy_stieltjes(lambda s: jnp.where((s > left) & (s < right), 1.0, 0.0))
    d = np.arange(10)
    try:
        found = jd.envelope(f, np.float32([3.7180774, 283.12552]), d, method="demko")
    except ValueError as refusal:
        assert "term of its own" in str(refusal)
    else:
        atom = jd.envelope(fn.resolvent(-right), (3.7180774, 283.12552), d, method="demko")
        assert np.all(np.asarray(found) >= 0.999 * (right - left) * np.asarray(atom))


BUMPS = {  # each with its area
    "box": (lambda u: jnp.where(jnp.abs(u) < 1, 1.0, 0.0), 2),
    "semicircle": (lambda u: jnp.sqrt(jnp.maximum(0, 1 - u**2)), np.pi / 2),
    "cusp": (lambda u: jnp.exp(-jnp.abs(u)), 2),
    "sech": (lambda u: 1 / jnp.cosh(u) ** 2, 2),
    "tanh": (lambda u: (jnp.tanh(u + 1) - jnp.tanh(u - 1)) / 2, 2),
}


def test_spikes_and_dips_of_any_shape_are_counted_or_refused():
    @jax.jit
    def value(centre, width, heights):
        def density(t):
            shapes = (shape((t - centre) / width) for shape, _ in BUMPS.values())
            return jnp.exp(-t) + sum(h * shape for h, shape in zip(heights, shapes, strict=True))

        return fn.laplace_stieltjes(density)(1.0)

    rng, areas = np.random.default_rng(0), np.array([area for _, area in BUMPS.values()])
    assert value(1.0, 1e-3, 0 * areas) == pytest.approx(0.5, rel=1e-12)
    for which in np.eye(len(BUMPS)):
        for width in (3e-3, 1e-4, 1e-5):
            for centre in rng.uniform(0.5, 3, 2):
                for height in (1 / width, -np.exp(-centre)):
                    added = height * width * (which @ areas) * np.exp(-centre)
                    missed = abs(float(value(centre, width, height * which)) - 0.5 - added)
                    # A dip that is too small to refuse goes into `.error` instead.
                    assert not missed > max(abs(added) / 100, 5e-5), (which, width, centre, height)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "most"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_a_dip_is_in_the_error_and_a_late_spike_in_the_far_bounds(dtype, most):
    def notched(t):
        return jnp.exp(-t) * (1 - jnp.exp(-(((t - 5.76) / 1e-4) ** 2)))

    def scalar(x):
        return 1 / (x + 1) - 1e-4 * np.pi**0.5 * np.exp(-5.76 * (x + 1) + (5e-5 * (x + 1)) ** 2)

    @jax.jit
    def far(centre):
        f = fn.laplace_stieltjes(lambda t: jnp.exp(-t) + 500 * BUMPS["box"][0]((t - centre) / 1e-3))
        return jd.envelope(f, np.array([2, 6], dtype), 40, method="chebyshev")

    matrix = toeplitz([4.0, -1.0], 200)
    with jax.enable_x64(dtype == np.float64):
        A = jd.Banded.from_matrix(matrix)
        value, error = jd.column(fn.laplace_stieltjes(notched), A, 100, degree=31)
        assert error.dtype == dtype
        miss = np.linalg.norm(np.asarray(value) - dense_function(scalar, matrix)[100])
        assert miss <= float(error) <= most
        for centre in (9.3, 10.1, 12.7, 15.2):
            entry = np.exp(-2 * centre) * scipy.special.ive(40, 2 * centre)  # of the spike alone
            assert entry <= float(far(centre)) <= 20 * entry


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_patch_between_the_samples_must_agree_with_the_function(dtype):
    @jax.jit
    def far(radius, slope):
        def guarded(z):
            return jnp.where(jnp.abs(z) < radius, 1 + slope * z, jnp.expm1(z) / z)

        return jd.envelope(fn.analytic(guarded), np.array([-0.9, 1.0], dtype), 40)

    with jax.enable_x64(dtype == np.float64):
        assert np.isnan(far(1e-3, 2e3)) and np.isnan(far(1e-5, 2e5))
        assert dtype == np.float32 or (np.isnan(far(1e-3, 0.0)) and np.isnan(far(1e-5, 0.0)))
        assert 0 < far(1e-7, 0.5) < max(1e-50, 2 * np.finfo(dtype).tiny)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_real_ranges_hold_every_value_past_overflow_and_beside_branch_points(dtype):
    rng = np.random.default_rng(0)
    starts = (
        rng.normal(size=(2, 400)) * 10.0 ** rng.uniform(-3, 3, (2, 400)) * (rng.random(400) < 0.9)
    )
    ends = starts + 10.0 ** rng.uniform(-5, 2, (2, 400))
    points = (starts + (ends - starts) * rng.choice([0, 0.4, 1], (9, 2, 400))).astype(dtype)
    a, b = (Range(*pair) for pair in zip(points.min(axis=0), points.max(axis=0), strict=True))
    binary = {"add", "sub", "mul", "div", "pow", "max", "min"}

    @jax.jit
    def ranges_and_values(a, b, x, y):
        def both(name, rule):
            count = 1 + (name in binary)
            operation = getattr(jax.lax, name, None) or getattr(jnp, name)
            return rule(*(a, b)[:count]), operation(*(x, y)[:count])

        return {name: both(name, rule) for name, rule in real_ranges.RULES.items()}

    for name, found in ranges_and_values(a, b, points[:, 0], points[:, 1]).items():
        (lo, hi), values = jax.tree.map(np.asarray, found)
        assert not np.any((values < lo) | (values > hi)), name
        assert (np.isnan(lo) | np.isnan(hi)).mean() <= 0.3 * (name == "pow"), name


SQUARES = {
    "abs": lambda z: jnp.abs(z - 4.001) ** 2,
    "real": lambda z: (z.real - 4.001) ** 2,
    "both parts": lambda z: (z.real - 4.001) ** 2 + z.imag**2,
    "conj": lambda z: (z - 4.001) * jnp.conj(z - 4.001),
    "in a branch": lambda z: (
        jax.lax.cond(z.real > 0, lambda z: abs(z - 4.001) + 0 * z, jnp.exp, z) ** 2
    ),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        quick_if(name == "abs" and dtype == np.float64, name, dtype)
        for name in SQUARES
        for dtype in (np.float64, np.float32)[: 1 + (name == "abs")]
    ],
)
def test_a_narrow_bump_that_is_not_analytic_is_refused(name, dtype):
    def bumped(z):
        return jnp.exp(-z) + 1e-3 * jnp.exp(-1e10 * SQUARES[name](z)).astype(z.dtype)

    with jax.enable_x64(dtype == np.float64), pytest.raises(ValueError, match="analytic nowhere"):
        jd.envelope(fn.analytic(bumped), np.array([2, 6], dtype), 30)


def printing(z):
    jax.debug.print("{}", z)
    return jnp.exp(-z)


UNUSUAL = {
    "a print": printing,
    "a print in a call": jax.jit(printing),
    "Booleans that differ": lambda z: jnp.where((z.real > -1e3) != (z.real > 1e3), jnp.exp(-z), 0),
    "no enclosure": lambda z: jax.lax.fori_loop(0, 2, lambda _, w: w * w, jnp.exp(-z / 4)),
    "a determinant": lambda z: jnp.linalg.det(jnp.exp(-z / 4) * jnp.eye(4, dtype=z.dtype)),
    "two conjugates": lambda z: jnp.conj(jnp.exp(-jnp.conj(z))),
}


@pytest.mark.parametrize("name", [quick_if(name == "a print", name) for name in UNUSUAL])
def test_unusual_operations_in_a_callable(name):
    bounds = jd.envelope(fn.analytic(UNUSUAL[name]), (2.0, 6.0), 10)
    assert 1 <= bounds / jd.envelope(fn.exp(-1.0), (2.0, 6.0), 10, method="ellipse") * 1.01 < 2


@pytest.mark.slow
def test_unusual_operations_in_a_density():
    def density(tau):
        jax.debug.print("{}", tau)
        return jnp.where((tau > 0) != (tau < 0), jnp.exp2(-tau), 0)

    assert float(fn.laplace_stieltjes(density)(2.0)) == pytest.approx(1 / (2 + np.log(2)))
