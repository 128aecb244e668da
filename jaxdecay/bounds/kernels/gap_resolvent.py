"""The two Cauchy kernels for a spectrum with a gap."""

import abc

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import LOG_2, LOG_INFINITY, eps, log1mexp, log_size
from jaxdecay._jax.extremes import least
from jaxdecay._jax.slopes import hypot
from jaxdecay.bounds.kernels.base import CauchyKernel, Detail
from jaxdecay.bounds.kernels.setting import Axis, Hypotheses, Place, Problem, Setting
from jaxdecay.bounds.quadrature.nodes import Pole, real_pole
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Atoms
from jaxdecay.functions.regions import ellipse_angle
from jaxdecay.operators import Matrix

FAR = 2.0**24  # in units of the half-width; the square of a distance this great is still harmless
NEWTON_STEPS = 10


class GapKernel(CauchyKernel, abc.ABC):
    """A kernel for finitely many poles z = −s, which may lie in the gap (α, β)."""

    def needs(self, problem: Problem, alone: bool) -> object:
        return () if problem.has_gap else None

    def suits(self, hypotheses: Hypotheses) -> bool:
        # An endless row of poles is cut off by a rule that only Chebyshev's kernel satisfies.
        mixture = hypotheses.mixture if hypotheses.setting.gap else None
        if mixture is None or not isinstance(mixture.order, float) or mixture.order >= 0:
            return False
        return all(isinstance(piece, Atoms) for piece in mixture.pieces)

    def holds(self, hypotheses: Hypotheses) -> bool:
        return True


class GapChebyshev(GapKernel):
    """With m = ⌊d/2⌋, and ℓ the quadratic that is 1 at α and β and at least −1 on [a, b]:

    1 / (dist(z, spectrum) |T_m(ℓ(z))|).

    |T_m| is bounded below by its value at Re z, and by sinh of m times the angle of ℓ(z).
    """

    def log_bound(self, pole: Pole, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        assert pole.point is not None
        alpha, beta = gap_in_units(hypotheses.setting)
        height = quadratic_height(hypotheses.setting)
        x = pole.point.real
        m = xp.floor(axis.steps(place.offset) / 2)
        near = xp.clip(x, -FAR + alpha, FAR + beta)
        inside = (near - alpha) * (beta - near)
        angle = real_pole(log_size(xp.maximum(inside, 0)), xp.log(height / 2)).angle
        log_growth = xp.where(inside > 0, log_cosh(m * angle), -LOG_INFINITY)
        if not pole.is_real:
            y = xp.minimum(xp.abs(pole.point.imag), FAR)
            real, imag = inside + y * y, y * ((near - alpha) - (beta - near))
            phase = m * ellipse_angle(real, real + height, imag, height / 2)
            log_growth = xp.maximum(log_growth, phase + log1mexp(2 * phase) - LOG_2)
        return -log_size(distance_to(pole.point, hypotheses.setting)) - log_growth


class GapHopping(GapKernel):
    """The bound of `hopping_in_gap`."""

    serves_slabs = False
    detail = Detail.OFFSET

    def needs(self, problem: Problem, alone: bool) -> list[Matrix] | None:
        return [m._extremes() for m in problem.factors if problem.has_gap] or None

    def read(self, needed: list[Matrix], f: Function, setting: Setting) -> Array:
        return hopping_weights(needed, setting)

    def log_bound(self, pole: Pole, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        assert pole.point is not None
        return hopping_in_gap(
            distance_to(pole.point, hypotheses.setting), place.offset, hypotheses.facts
        )


def hopping_weights(factors: list[Matrix], setting: Setting) -> Array:
    """The w of `Hopping`. A Kronecker sum's offset is its distance, so each entry is one step."""
    weights = [factor._hopping() * setting.frame.per_unit for factor in factors]
    w = weights[0] if len(weights) == 1 else xp.concatenate(weights).sum(keepdims=True)
    return xp.maximum(w, eps(w) ** 2)


def hopping_in_gap(distance: Array, offset: Array, w: Array) -> Array:
    """For z at this distance from the spectrum, and every θ ≥ 0 with a positive denominator:

    e^(−θ·offset) / (distance − Σ 2 w_k (e^(kθ) − 1)).
    """
    k = xp.arange(1, w.size + 1, dtype=w.dtype)
    distance = xp.clip(distance, 0, FAR)
    steps = xp.maximum(offset, 1).astype(w.dtype)

    def newton(angle: Array, _: None) -> tuple[Array, None]:
        # At the best θ the denominator is the sum's slope over the offset. This is convex in θ.
        rise = xp.expm1(k * angle[..., None])
        excess = xp.sum(2 * w * (rise + k / steps * (1 + rise)), axis=-1) - distance
        slope = xp.sum(2 * w * k * (1 + k / steps) * (1 + rise), axis=-1)
        return xp.maximum(angle - excess / slope, 0), None

    start = least(xp.log1p(distance[..., None] / (2 * w)) / k, -1)
    angle = xp.where(offset == 0, 0, lax.scan(newton, start, length=NEWTON_STEPS)[0])
    phases = k * angle[..., None]
    rounding = 1 + (w.size + 8 + phases) * eps(w)
    room = distance * (1 - 4 * eps(w)) - xp.sum(2 * w * xp.expm1(phases) * rounding, axis=-1)
    return xp.where(room > 0, -angle * steps - log_size(room), LOG_INFINITY)


def gap_in_units(setting: Setting) -> tuple[Array, Array]:
    """The gap's ends, drawn in if they lie far outside [a, b]."""
    assert setting.gap is not None
    lo, hi, unit = setting.frame
    alpha, beta = (
        xp.clip(end * (1 / unit), lo * (1 / unit) - FAR, hi * (1 / unit) + FAR)
        for end in setting.gap
    )
    return alpha, beta


def quadratic_height(setting: Setting) -> Array:
    """The greatest (x − α)(x − β) on [a, b], which is R² − δ²."""
    alpha, beta = gap_in_units(setting)
    lo, hi, unit = setting.frame
    lo, hi = lo * (1 / unit), hi * (1 / unit)
    height = xp.maximum((lo - alpha) * (lo - beta), (hi - alpha) * (hi - beta))
    return xp.maximum(height * (1 + 4 * eps(lo)), eps(lo) ** 2)


def distance_to(z: Array, setting: Setting) -> Array:
    """From z to [a, b] less the gap, in units."""
    alpha, beta = gap_in_units(setting)
    lo, hi, unit = setting.frame
    x = z.real
    outside = xp.maximum(lo * (1 / unit) - x, x - hi * (1 / unit))
    along = xp.maximum(xp.maximum(outside, xp.minimum(x - alpha, beta - x)), 0)
    return hypot(along, z.imag) if xp.iscomplexobj(z) else along


def log_cosh(x: Array) -> Array:
    """log cosh x, for x ≥ 0."""
    return x + xp.log1p(xp.exp(-2 * x)) - LOG_2
