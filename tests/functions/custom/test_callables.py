"""A caller's analytic function: what is bounded, and what is refused."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tridiagonal import T, check_column

import jaxdecay as jd
from jaxdecay import functions as fn


@pytest.mark.slow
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
@pytest.mark.slow
def test_a_narrow_peak_does_not_hide_between_samples(opaque):
    def peak(z):
        z = jnp.polyval(jnp.array([1.0, 0.0]), z) if opaque else z
        return jnp.exp(-(((z - 4.025) / 0.003) ** 2) / 2)

    try:
        bound = jd.bound(fn.analytic(peak), T, 100, 100, method="a-priori")
    except ValueError as error:
        assert opaque and "cannot be certified" in str(error)
    else:
        assert 1 <= bound <= (np.inf if opaque else 1.001)


@pytest.mark.slow
def test_a_computed_bound_covers_a_narrow_peak():
    def peak(z):
        return jnp.exp(-(((z - 4.025) / 0.003) ** 2) / 2)

    values, vectors = np.linalg.eigh(T.to_dense())
    assert 1 <= jd.bound(fn.analytic(peak), T, 100, 100) / (peak(values) @ vectors[100] ** 2) < 1.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        jnp.sqrt,
        jnp.abs,
        lambda z: jnp.tanh(z - 4),
        lambda z: jnp.exp(-z) + 1e-6 / (z - 8),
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


@pytest.mark.slow
def test_cancellation_in_a_callable_with_no_enclosure():
    with jax.enable_x64(False):
        coefficients = np.float32(np.poly([3.75] * 7))
        f = fn.analytic(jax.tree_util.Partial(jnp.polyval, jnp.pad(coefficients, (1, 0))))
        A = jd.Banded.toeplitz([4.0, -1.0], 200).with_spectrum(2, 6)
        check_column(f, lambda x: np.polyval(coefficients.astype(float), x), 30, A, degree=30)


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


def conjugate_by_hand(w):
    return jax.lax.complex(w.real, -w.imag) if jnp.iscomplexobj(w) else w


SQUARES = {
    "abs": lambda z: jnp.abs(z - 4.001) ** 2,
    "real": lambda z: (z.real - 4.001) ** 2,
    "both parts": lambda z: (z.real - 4.001) ** 2 + z.imag**2,
    "conj": lambda z: (z - 4.001) * jnp.conj(z - 4.001),
    "conj by hand": lambda z: (z - 4.001) * conjugate_by_hand(z - 4.001),
    "no gradient": lambda z: jax.lax.stop_gradient(jnp.abs(z - 4.001)) ** 2,
    "in a branch": lambda z: (
        jax.lax.cond(z.real > 0, lambda z: abs(z - 4.001) + 0 * z, jnp.exp, z) ** 2
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        (name, dtype)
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
    "Booleans that differ": lambda z: jnp.where((z == 0) != (z == 1), jnp.e**-z, jnp.exp(-z)),
    "no enclosure": lambda z: jax.lax.fori_loop(0, 2, lambda _, w: w * w, jnp.exp(-z / 4)),
    "logsumexp": lambda z: jnp.exp(jax.nn.logsumexp(-z[None])),
    "two conjugates": lambda z: jnp.conj(jnp.exp(-jnp.conj(z))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_operations_in_a_callable(name):
    bounds = jd.envelope(fn.analytic(UNUSUAL[name]), (2.0, 6.0), 10)
    assert 1 <= bounds / jd.envelope(fn.exp(-1.0), (2.0, 6.0), 10, method="ellipse") * 1.01 < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "patch",
    [
        lambda x: jnp.maximum(0, 1 - 1e6 * jnp.abs(x)),
        lambda x: jnp.where(jnp.abs(x) < 1e-6, 1.0, 0),
    ],
    ids=["tent", "box"],
)
def test_a_patch_beside_an_operation_with_no_enclosure(patch):
    def patched(z):
        return jnp.arctan(z / 20) + patch(z.real - 3.00037).astype(z.dtype)

    with pytest.raises(ValueError, match="contradict"):
        jd.envelope(fn.analytic(patched, [20j, -20j]), (1.0, 6.0), 30)


def shifted_pair(z):
    return z * jnp.eye(2, dtype=z.dtype) + jnp.array([[0, 0.5], [0.5, 0]], z.dtype)


WITH_LAPACK = {
    "det": (
        lambda z: jnp.linalg.det(z * jnp.eye(4, dtype=z.dtype) + 1),
        [],
        lambda x: x**3 * (x + 4),
    ),
    "inv": (
        lambda z: jnp.linalg.inv(shifted_pair(z))[0, 0],
        [0.5, -0.5],
        lambda x: x / (x * x - 0.25),
    ),
}


@pytest.mark.slow
def test_lapack_in_a_callable_is_never_batched():
    """Two batched calls can hang jaxlib, but that is a race. So this reads the program."""
    f = fn.analytic(WITH_LAPACK["det"][0])
    program = jax.jit(lambda c: jd.envelope(f, (c, 6.0), 3, method="ellipse")).lower(2.0).as_text()
    operands = re.findall(r"@lapack_\w+\(.*: \((tensor<[^>]*)", program)
    assert operands and all(operand.startswith("tensor<4x4x") for operand in operands)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_LAPACK)
def test_a_callable_that_calls_lapack(name):
    function, points, scalar = WITH_LAPACK[name]
    check_column(fn.analytic(function, points), scalar, 1e-8, degree=30)


@pytest.mark.slow
@pytest.mark.parametrize("least", [1e-5, 1e-9])
def test_a_narrow_peak_beside_an_operation_with_no_enclosure_and_a_near_singularity(least):
    def function(z, height):
        return jnp.sqrt(z) + jnp.arctan(z / 20) + height * jnp.exp(-(((z - 2.537) / 1e-4) ** 2))

    def plain(z):
        return jnp.sqrt(z) + jnp.arctan(z / 20)

    def diagonal(function):
        return jd.envelope(fn.analytic(function, [20j, -20j], branch_points=[0]), (least, 4.0), 0)

    with pytest.raises(ValueError, match="cannot be certified"):
        diagonal(lambda z: function(z, 100.0))
    if least > 1e-7:
        assert 1 <= diagonal(plain) / (2 + np.arctan(0.2)) < 1.01
    else:
        with pytest.raises(ValueError, match="written in arithmetic"):
            diagonal(plain)
        cured = diagonal(lambda z: jnp.sqrt(z) + jnp.tanh(z / 20))
        assert 1 <= cured / (2 + np.tanh(0.2)) < 1.01
