"""A caller's density: its tails, spikes and dips."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
import scipy.special
from oracles import dense_function, toeplitz
from tridiagonal import T, check_column

import jaxdecay as jd
from jaxdecay import functions as fn


@pytest.mark.slow
@pytest.mark.parametrize(
    "density",
    [
        lambda s: s**-0.97 + s**-0.99,
        lambda s: 1 / (jnp.log(s) ** 2 + np.pi**2),
        lambda s: s**-0.9 + 1e-9 * s ** (1e-9 - 1),
        lambda s: jnp.where((s > 1e-6) & (s < 1.001e-6), 1.0, 0.0),
        lambda s: jnp.exp(-s) + 1e6 * jnp.exp(-(((s - 0.7) / 1e-6) ** 2)),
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


@pytest.mark.slow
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


@pytest.mark.slow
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
            found = float(far(centre))
            # Single precision may refuse the spike instead.
            assert entry <= found <= 20 * entry or (dtype == np.float32 and np.isnan(found))


@pytest.mark.slow
def test_unusual_operations_in_a_density():
    def density(tau):
        jax.debug.print("{}", tau)
        return jnp.where((tau > 0) != (tau < 0), jnp.exp2(-tau), 0)

    assert float(fn.laplace_stieltjes(density)(2.0)) == pytest.approx(1 / (2 + np.log(2)))


def bell(t, centre, width):
    return jnp.exp(-(((t - centre) / width) ** 2))


def halving(t):
    """0, by a loop whose length depends on t."""
    return 0 * jax.lax.while_loop(lambda x: x > 1, lambda x: x / 1e6, jnp.minimum(t, 1e30))


def knots(centre, width):
    return jnp.append(jnp.array([0.0, 0.1, 0.2]), centre + width * jnp.array([-1.0, 0, 1]))


# Each adds a spike to e^(−t), beside or inside an operation with no rule.
UNFOLLOWED = {
    "i0e": lambda t, *at: jnp.exp(-t) * (special.i0e(0 * t) - 1) + bell(t, *at),
    "while": lambda t, *at: halving(t) + bell(t, *at),
    "LAPACK": lambda t, *at: bell(t, *at) * jnp.linalg.det(jnp.eye(4) + 0 * jnp.tanh(t)),
    "erfc": lambda t, centre, width: special.erfc(jnp.abs(t - centre) / width),
    "dot": lambda t, centre, width: jnp.array([1.0, 0]) @ bell(t, jnp.array([centre, 2]), width),
    "loop": lambda t, *at: jax.lax.fori_loop(0, 2, lambda _, x: x + bell(t, *at) / 2, 0 * t),
    "cond": lambda t, *at: jax.lax.cond(t > 0.1, lambda: bell(t, *at), lambda: 0 * t),
    "table": lambda t, *at: jnp.interp(t, knots(*at), jnp.array([0.0, 0, 0, 0, 1, 0])),
    "histogram": lambda t, *at: jnp.array([0.0, 0, 0, 0, 1, 1, 0])[jnp.digitize(t, knots(*at))],
    "remainder": lambda t, centre, width: bell(jnp.mod(t - centre, 64.0), 0, width),
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", UNFOLLOWED)
def test_an_operation_with_no_rule_hides_no_spike(name, dtype):
    def density(t, centre, width, height):
        return jnp.exp(-t) + height * UNFOLLOWED[name](t, centre, width)

    @jax.jit
    def value(*shape):
        return fn.laplace_stieltjes(lambda t: density(t, *shape))(2.0)

    def exact(centre, width, height):
        t = centre + width * np.linspace(-8, 8, 400_000)
        with jax.enable_x64(True):
            spike = jax.jit(jax.vmap(lambda t: UNFOLLOWED[name](t, centre, width)))(t)
        return 1 / 3 + height * np.trapezoid(np.asarray(spike) * np.exp(-2 * t), t)

    with jax.enable_x64(dtype == np.float64):
        assert value(1.37, 0.1, 1.0) == pytest.approx(exact(1.37, 0.1, 1.0), rel=1e-4)
        for shape in [(1.37, 2e-4, 1000.0), (0.731, 2e-5, 1e4), (2.113, 1e-4, 1e4)]:
            found = float(value(*shape))
            is_refused = np.isnan(found)
            assert is_refused or found == pytest.approx(exact(*shape), rel=1e-3)


@pytest.mark.slow
def test_the_cure_for_a_spike_beside_an_operation_with_no_rule():
    def smooth(t):
        return jnp.exp(-t) * special.i0e(0 * t)

    def spike(t):
        return 1000 * bell(t, 1.37, 2e-4)

    with pytest.raises(ValueError, match="term of its own"):
        fn.laplace_stieltjes(lambda t: smooth(t) + spike(t))(2.0)
    f = fn.laplace_stieltjes(smooth) + fn.laplace_stieltjes(spike, (1.368, 1.372))
    exact = 1 / 3 + 0.2 * np.pi**0.5 * np.exp(-2.74 + 4e-8)
    assert float(f(2.0)) == pytest.approx(exact, rel=1e-10)


@pytest.mark.slow
def test_a_long_table_is_served_and_hides_no_spike():
    @jax.jit
    def value(times, heights):
        return fn.laplace_stieltjes(lambda t: jnp.interp(t, times, heights), (0, 4))(2.0)

    times = np.linspace(0, 4, 1001)
    assert value(times, times) == pytest.approx((1 - 9 * np.exp(-8)) / 4, rel=1e-10)
    times[[342, 344]] = times[343] - 1e-6, times[343] + 1e-6
    assert np.isnan(value(times, times + 1e6 * (np.arange(1001) == 343)))


@pytest.mark.slow
def test_a_call_in_float32_does_not_cost_a_later_one_its_digits():
    f, x = fn.laplace_stieltjes(jnp.cos), np.array([2.0, 3.0, 5.0])
    jax.clear_caches()  # the first call of a process decides
    with jax.enable_x64(False):
        jd.apply(f, jd.Banded([x.astype(np.float32)]), np.ones(3, np.float32))
    value, error = jd.apply(f, jd.Banded([x]), np.ones(3))
    assert np.linalg.norm(value - x / (x * x + 1)) <= error <= 1e-11


def inverse_square():
    """1 / (x + 1)², from its density."""
    return fn.laplace_stieltjes(lambda tau: tau * jnp.exp(-tau))


def inverse_square_column(matrix, column):
    """No terms cancel in an M-matrix, so the solves keep the digits of tiny entries."""
    identity = scipy.sparse.eye_array(matrix.shape[0], format="csc")
    solve = scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix) + identity).solve
    return solve(solve(identity[:, [column]].toarray()[:, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("column", [[4.0, -1.0], [4.0, -1.0, -0.5]], ids=["three", "five"])
def test_the_default_is_tight_far_out_on_a_toeplitz_band(column):
    with jax.enable_x64(False):
        bound = float(jd.bound(inverse_square(), jd.Banded.toeplitz(column, 300), 100, 140))
    assert 1 <= bound / inverse_square_column(toeplitz(column, 300), 140)[100] <= 1.05


@pytest.mark.slow
def test_the_default_is_tight_far_out_on_a_kronecker_sum():
    side = toeplitz([4.0, -1.0], 60)
    exact = inverse_square_column(scipy.sparse.kronsum(side, side), 20 * 60 + 20).reshape(60, 60)
    with jax.enable_x64(False):
        factor = jd.Banded.toeplitz([4.0, -1.0], 60)
        surface = jd.bound_surface(inverse_square(), jd.KroneckerSum(factor, factor), (20, 20))
    ratios = np.asarray(surface) / exact
    assert ratios.min() >= 1
    assert ratios[30:36, 30:36].max() <= 1.5


@pytest.mark.slow
def test_the_default_is_tight_far_out_in_a_traced_batch_of_long_chains():
    n, diagonals = 10_000, [3.0, 4.0, 6.0]

    def far_entry(diagonal):
        chain = jd.Banded.toeplitz(jnp.array([diagonal, -1.0]), n)
        return jd.bound(inverse_square(), chain, 5000, 5030)

    with jax.enable_x64(False):
        bounds = np.asarray(jax.jit(jax.vmap(far_entry))(jnp.array(diagonals)))
    for bound, diagonal in zip(bounds, diagonals, strict=True):
        chain = scipy.sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(n, n))
        assert 1 <= bound / inverse_square_column(chain, 5030)[5000] <= 1.05
