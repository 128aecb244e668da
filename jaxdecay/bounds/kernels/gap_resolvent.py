"""The two Cauchy kernels for a spectrum with a gap."""

from typing import NamedTuple, Self

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import LOG_2, LOG_INFINITY, eps, log1mexp, log_size
from jaxdecay._jax.extremes import least
from jaxdecay._jax.slopes import hypot
from jaxdecay.bounds.kernels.base import CauchyKernel, Detail
from jaxdecay.bounds.points import Frame, Pole, real_pole
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.regions import ellipse_angle

FAR = 2.0**24  # in units of the half-width; the square of a distance this great is still harmless
NEWTON_STEPS = 10


class Gap(NamedTuple):
    """This is the spectrum [lo, hi] less the gap (alpha, beta), in the frame's unit."""

    lo: Array
    alpha: Array
    beta: Array
    hi: Array

    @classmethod
    def of(cls, f: Function, frame: Frame) -> Self:
        """The gap's ends are drawn in, if they lie far outside the interval."""
        assert isinstance(f, Gapped)
        lo, hi = frame.lo * frame.per_unit, frame.hi * frame.per_unit
        alpha, beta = (xp.clip(end * frame.per_unit, lo - FAR, hi + FAR) for end in f.gap)
        return cls(lo, alpha, beta, hi)

    def height(self) -> Array:
        """Return the greatest (x − α)(x − β) on the interval, which is R² − δ²."""
        lo, alpha, beta, hi = self
        height = xp.maximum((lo - alpha) * (lo - beta), (hi - alpha) * (hi - beta))
        return xp.maximum(height * (1 + 4 * eps(lo)), eps(lo) ** 2)

    def distance_to(self, z: Array) -> Array:
        """Return that from z to the spectrum."""
        x = z.real
        outside = xp.maximum(self.lo - x, x - self.hi)
        along = xp.maximum(xp.maximum(outside, xp.minimum(x - self.alpha, self.beta - x)), 0)
        return hypot(along, z.imag) if xp.iscomplexobj(z) else along


class GapKernel(CauchyKernel):
    """A kernel for finitely many poles z = −s, which may lie in the gap (α, β)."""

    gap: Gap

    allows_pole_in_gap = True

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        # An endless row of poles is cut off by a rule that only Chebyshev's kernel satisfies.
        mixture = f._cauchy(view.frame.lo)
        assert mixture
        return isinstance(f, Gapped) and mixture.never_grows and mixture.is_atomic


class GapChebyshev(GapKernel):
    """With m = ⌊d/2⌋, and ℓ the quadratic that is 1 at α and β and at least −1 on [a, b]:

    1 / (dist(z, spectrum) |T_m(ℓ(z))|).

    |T_m| is bounded below by its value at Re z, and by sinh of m times the angle of ℓ(z).
    """

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        return cls(axis, Gap.of(f, view.frame))

    def log_bound(self, pole: Pole, place: Place) -> Array:
        assert pole.point is not None
        _, alpha, beta, _ = self.gap
        height = self.gap.height()
        m = xp.floor(self.axis.steps(place.offset) / 2)
        near = xp.clip(pole.point.real, -FAR + alpha, FAR + beta)
        inside = (near - alpha) * (beta - near)
        angle = real_pole(log_size(xp.maximum(inside, 0)), xp.log(height / 2)).angle
        log_growth = xp.where(inside > 0, log_cosh(m * angle), -LOG_INFINITY)
        if not pole.is_real:
            y = xp.minimum(xp.abs(pole.point.imag), FAR)
            real, imag = inside + y * y, y * ((near - alpha) - (beta - near))
            phase = m * ellipse_angle(real, real + height, imag, height / 2)
            log_growth = xp.maximum(log_growth, phase + log1mexp(2 * phase) - LOG_2)
        return -log_size(self.gap.distance_to(pole.point)) - log_growth


class GapHopping(GapKernel):
    """The bound of `hopping_in_gap`."""

    w: Array

    detail = Detail.OFFSET

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return bool(view.factors) and not view.is_by_slabs and super().suits(f, view, axis)

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        return cls(axis, Gap.of(f, view.frame), hopping_weights(view))

    def log_bound(self, pole: Pole, place: Place) -> Array:
        assert pole.point is not None
        return hopping_in_gap(self.gap.distance_to(pole.point), place.offset, self.w)


def hopping_weights(view: View) -> Array:
    """The w of `Hopping`. A Kronecker sum's offset is its distance, so each entry is one step."""
    weights = [factor._hopping() * view.frame.per_unit for factor in view.factors]
    w = weights[0] if len(weights) == 1 else xp.concatenate(weights).sum(keepdims=True)
    return xp.maximum(w, eps(w) ** 2)


def hopping_in_gap(distance: Array, offset: Array, w: Array) -> Array:
    """For z at this distance from the spectrum, and every θ ≥ 0 with a positive denominator:

    e^(−θ·offset) / (distance − Σ 2 w_k (e^(kθ) − 1)).
    """
    k = xp.arange(1, w.size + 1, dtype=w.dtype)
    steps = xp.maximum(offset, 1).astype(w.dtype)
    distance, steps = xp.broadcast_arrays(xp.clip(distance, 0, FAR), steps)
    shares = k / steps[..., None]

    def newton(angle: Array, _: None) -> tuple[Array, None]:
        # At the best θ the denominator is the sum's slope over the offset. This is convex in θ.
        rise = xp.expm1(k * angle[..., None])
        excess = xp.sum(2 * w * (rise + shares * (1 + rise)), axis=-1) - distance
        slope = xp.sum(2 * w * k * (1 + shares) * (1 + rise), axis=-1)
        return xp.maximum(angle - excess / slope, 0), None

    start = least(xp.log1p(distance[..., None] / (2 * w)) / k, -1)
    angle = xp.where(offset == 0, 0, lax.scan(newton, start, length=NEWTON_STEPS)[0])
    phases = k * angle[..., None]
    rounding = 1 + (w.size + 8 + phases) * eps(w)
    room = distance * (1 - 4 * eps(w)) - xp.sum(2 * w * xp.expm1(phases) * rounding, axis=-1)
    return xp.where(room > 0, -angle * steps - log_size(room), LOG_INFINITY)


def log_cosh(x: Array) -> Array:
    """log cosh x, for x ≥ 0."""
    return x + xp.log1p(xp.exp(-2 * x)) - LOG_2
