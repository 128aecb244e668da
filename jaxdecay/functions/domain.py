"""Whether a spectrum lies in a function's domain, and how far it lies from a singularity."""

import numpy as np
from jax import Array

from jaxdecay._arrays import on_host, xp
from jaxdecay._core.checks import AS_OPERATOR, require
from jaxdecay._core.kernels import by_types, kernel
from jaxdecay._core.numerics import eps, log_largest, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.extremes import greatest
from jaxdecay._jax.tracing import frozen, host_value, surely
from jaxdecay._types import Flag
from jaxdecay.functions.base import Function
from jaxdecay.functions.exponential import as_real_exponential
from jaxdecay.functions.regions import Ellipse

SINGULAR = (
    " If the matrix is singular and semidefinite, f.on_range() leaves out its null space; for 1/x "
    "that is the pseudo-inverse."
)


def admit(f: Function, lo: Array, hi: Array) -> tuple[Function, Array, Array]:
    """Check f against a spectrum. Returns f in its precision, and the interval to work on.

    If the check cannot be made now, the interval is NaN where it fails.
    """
    cast, start, end, finite, clear, (point, cut) = _fit(f._specialised(), lo, hi)

    def collision() -> str:
        a, b, where = map(host_value, (lo, hi, point))
        near = np.sqrt(eps(a)) * max(abs(a), abs(b))
        end, edge, side = (
            ("λmin", a, "down") if where - a <= b - where or cut else ("λmax", b, "up")
        )
        hint = f"If {end} is just clear of it, {a.dtype} cannot resolve that. "
        wider = "" if a.dtype == np.float64 else ", use float64,"
        return (
            f"The spectrum [{a:.6g}, {b:.6g}] reaches the singularity of {f!r} at {where:.6g}: "
            f"{end} can be certified only {side} to {edge:.6g}. "
            f"{hint if abs(edge - where) <= near else ''}Shift the function with f.shift(c){wider} "
            "or, if you know a tighter interval, attach it with A.with_spectrum(lo, hi). "
            f"{AS_OPERATOR} A pole or a step may lie in one gap of the spectrum; jd.envelope takes "
            "that as gap=(lo, hi)."
            f"{SINGULAR if where == 0 and abs(a) <= near else ''}"
        )

    require(finite, lambda: f"The matrix or a parameter of {f!r} is NaN or infinite in {lo.dtype}.")
    require(clear, collision)
    return cast, start, end


def largest_angle(f: Function, lo: Array, hi: Array) -> Array:
    """The θ up to which f is analytic in the ellipses around [lo, hi]; large but finite if all."""
    limit = xp.full_like(lo, 0.4 * log_largest(lo))
    for singularity in f._singularities():
        angle = singularity.angle(lo, hi)
        limit = xp.where(singularity.removable & (angle == 0), limit, xp.minimum(limit, angle))
    return limit


def log_max_on(f: Function, lo: Array, hi: Array, angle: Array | None = None) -> Array:
    """An upper bound on log |f| over an ellipse around [lo, hi], or over the interval itself.

    It broadcasts over the ends and the angle.
    """
    angle = xp.zeros_like(lo) if angle is None else angle
    if on_host():
        return greatest(f._log_max(Ellipse(lo, hi, angle)), axis=0)
    # This puts an ellipse's arcs along the last axis, where XLA's CPU code is thrice as fast.
    return xp.vectorize(lambda *each: greatest(xp.ravel(f._log_max(Ellipse(*each)))))(lo, hi, angle)


def widened(lo: Array, hi: Array) -> tuple[Array, Array]:
    """The interval, at least a few ulps wide, so that dividing by its width is safe."""
    size = xp.maximum(xp.abs(lo), xp.abs(hi))
    least = 4 * eps(lo) * xp.where(size > tiny(lo) / eps(lo), size, eps(lo))
    return lo, hi + xp.where(hi - lo < least, 2 * least, 0)


@kernel()
def _fit(
    f: Function, lo: Array, hi: Array
) -> tuple[Function, Array, Array, Flag, Flag, tuple[Array, Array]]:
    f = f._in_precision(lo.dtype)._centred()
    # A matrix that is semidefinite to this accuracy counts as semidefinite.
    slack = eps(lo) ** (2 / 3) * xp.maximum(xp.abs(lo), xp.abs(hi))
    rounding = eps(lo) * f._argument_shift(real=True)
    lo, hi = lo - rounding, hi + rounding
    for s in f._singularities():
        ends_there = s.closed & (s.point.imag == 0) & (lo >= s.point.real - slack - rounding)
        lo = xp.where(ends_there & (lo < s.point.real), s.point.real, lo)
    lo, hi = widened(lo, hi)
    clear = xp.array(True)
    point = xp.zeros_like(lo)
    cut = xp.array(False)
    for s in f._singularities():
        real = s.point.real
        hit = (s.point.imag == 0) & (lo <= real) & (s.cut | (real <= hi))
        hit = hit & ~xp.asarray(s.removable | s.in_gap | (s.closed & (lo == real)))
        clear = clear & ~hit
        point = xp.where(hit, real, point)
        cut = xp.where(hit, s.cut, cut)
    finite = xp.isfinite(hi - lo) & f._is_finite()
    return f, poison(lo, finite & clear), poison(hi, finite & clear), finite, clear, (point, cut)


def check_range(f: Function, log_size: Array, ends: tuple[Array, Array] | None = None) -> None:
    """Refuse a result that overflows."""
    if not surely(lambda logs: (logs > log_largest(logs) - 1).any(), log_size):
        return
    seen = host_value(log_size)
    cure = "Scale the matrix down, or shift the function with f.shift(c)."
    if ends and (exponential := as_real_exponential(frozen(f))):
        scale, shift = map(float, exponential)
        peak = float(frozen(ends[scale > 0])) + shift
        cure = (
            f"Use f.shift({-peak:.9g}), which is f times e^{-scale * peak:.9g}, and add "
            f"{scale * peak:.9g} to the logarithm of the result."
        )
    raise ValueError(
        f"{f!r} reaches e^{seen.max():.4g} on the spectrum, so the result overflows {seen.dtype}. "
        f"{cure}"
    )


def takes_complex_values(f: Function, lo: Array, hi: Array) -> bool:
    """Whether f does on the real axis, by its types alone."""
    return by_types(_is_complex, f, lo, hi)


def _is_complex(f: Function, lo: Array, hi: Array) -> bool:
    return xp.iscomplexobj(f._prepared(lo, hi)._value(lo[None]))


@kernel()
def log_norm(f: Function, lo: Array, hi: Array) -> Array:
    """log of an upper bound on ‖f(A)‖, for a spectrum in [lo, hi]."""
    return log_max_on(f._prepared(lo, hi), lo, hi)
