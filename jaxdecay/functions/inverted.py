"""A function in the variable y = 1/(x + g), in which a cut lies far from a stiff spectrum."""

import math

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import by_types, kernel
from jaxdecay._core.numerics import LOG_INFINITY, eps, tiny
from jaxdecay._jax.tracing import frozen, is_traced, surely
from jaxdecay.functions.base import Function, Moved
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.exponential import Exp, Phi1
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.regions import Boxes, Region, Singularity
from jaxdecay.functions.terms import parts_of_kind

MOVES = 4  # working out 1/y rounds as much as three more roundings of y would
STIFF = 1000  # past this τ(hi − lo), e^(−τx) has the shorter series in y


class Inverted(Function):
    """f(x)/y, for an f that is tame on the right of a point below the spectrum.

    Attributes:
        function: f.
        top: That point.
        offset: g, which lies above −top.
    """

    function: Function
    top: Array
    offset: Array

    def _value(self, y: Array) -> Array:
        return self.function._value(1 / y - self.offset) / y

    def _rounded(self, y: Array, moved: Moved = lambda _: 0.0) -> tuple[Array, Array]:
        added = xp.abs(self.offset) + self.function._argument_shift()
        moves = MOVES + lax.stop_gradient(added * xp.abs(y))  # since dy = −y² dx
        values, errors = self.function._rounded(1 / y - self.offset, lambda x: moves * moved(x))
        size = lax.stop_gradient(xp.abs(values))
        return values / y, (errors + MOVES * eps(y) * size) / xp.abs(y) + tiny(y)

    def _argument_shift(self, real: bool = False) -> float:
        """Nothing is added to y itself."""
        return 0.0

    def _log_max(self, region: Region) -> Array:
        """In the right half-plane, Re 1/y is least at a corner of a box."""
        boxes = region.boxes()
        is_clear = boxes.left > 0
        unit = xp.where(is_clear, boxes.left, 1)
        left, right, bottom, top = (side / unit for side in boxes)
        near, far = (Boxes(left, right, bottom, top).least_imag(), xp.maximum(top, -bottom))
        least, most = 1 + near**2, right**2 + far**2
        sides = (
            xp.minimum(1 / (1 + far**2), right / most),
            xp.minimum(1, right / least),
            -top / xp.where(top > 0, least, most),
            -bottom / xp.where(bottom < 0, least, most),
        )
        left, right, bottom, top = (side / unit for side in sides)
        blur = 8 * eps(unit) * (right + xp.abs(self.offset))
        image = Boxes(left - self.offset - blur, right - self.offset + blur, bottom, top)
        logs = self.function._log_max(image) - xp.log(unit) - xp.log(least) / 2
        return xp.where(is_clear, logs, LOG_INFINITY)

    def _singularities(self) -> list[Singularity]:
        """The cuts run right from the second point, and left from the first."""
        image = 1 / (self.top + self.offset)
        return [Singularity(xp.zeros_like(image), cut=True), Singularity(image)]


def has_only_cuts(f: Function) -> bool:
    """Return whether f's singularities are all real cuts, by its types and its known parameters."""
    if not _has_real_singularities(f):
        return False
    return surely(bool, _are_cuts(frozen(f))) or (
        not by_types(_may_be_isolated, f) and _is_hidden(f)
    )


def is_mixture_of_decays(f: Function) -> bool:
    """Return whether f has real singularities, and is tame on their right, as x⁻² is."""
    return _has_real_singularities(f) and by_types(_has_real_times, f)


def is_stiff_decay(f: Function, lo: Array, hi: Array) -> bool:
    """Return whether f is known to be a sum of exponentials that fall far within the interval."""
    is_exponential = not f._is_callers_own() and by_types(_has_only_real_scales, f)
    return is_exponential and surely(bool, _is_stiff(*frozen((f, lo, hi))))


def _exponentials(f: Function) -> list[Exp | Phi1 | None]:
    def core(g: Function) -> Exp | Phi1 | None:
        if isinstance(g, Shifted) and not xp.iscomplexobj(g.amount):
            return core(g.function)
        return g if isinstance(g, Exp | Phi1) and not xp.iscomplexobj(g.scale) else None

    return [core(g) for _, g in f._summands()]


def _has_only_real_scales(f: Function) -> bool:
    return all(g is not None for g in _exponentials(f))


def _times(f: Function) -> Array:
    return xp.stack([-g.scale for g in _exponentials(f) if g is not None])


@kernel()
def _is_stiff(f: Function, lo: Array, hi: Array) -> Array:
    return _times(f).min().astype(lo.dtype) * (hi - lo) > STIFF


def _has_real_singularities(f: Function) -> bool:
    is_plain = not (f._is_callers_own() or parts_of_kind(f, Gapped))
    return is_plain and by_types(_is_real_and_singular, f)


def _has_real_times(f: Function) -> bool:
    mixture = f._laplace(xp.ones(()))
    return mixture is not None and mixture.is_real


@kernel()
def greatest_singularity(f: Function) -> Array:
    """Return the greatest of f's singular points, which are real."""
    return lax.stop_gradient(xp.stack([each.point.real for each in f._singularities()]).max())


@kernel()
def inverted(f: Function, lo: Array, hi: Array) -> tuple[Inverted, Array, Array]:
    """Return f in y, and the interval of y. Both cuts then lie equally far from it.

    For exponentials, the point where they have grown by 1/precision stands in for a singularity.
    """
    lo, hi = lax.stop_gradient((lo, hi))
    if f._singularities():
        top = greatest_singularity(f).astype(lo.dtype)
    else:
        top = lo + math.log(eps(lo)) / lax.stop_gradient(_times(f)).max().astype(lo.dtype)
    offset = xp.sqrt(lo - top) * xp.sqrt(hi - top) - top
    blur = 2 * eps(lo)
    ends = (1 - blur) / (hi + offset), (1 + blur) / (lo + offset)
    return Inverted(f, top, offset), *(xp.where(top + offset > 0, end, xp.nan) for end in ends)  # type: ignore[return-value]


def _is_real_and_singular(f: Function) -> bool:
    points = [each.point for each in f._singularities()]
    return bool(points) and not any(map(xp.iscomplexobj, points))


def _may_be_isolated(f: Function) -> bool:
    return any(each.cut is False for each in f._singularities())


def _is_hidden(f: Function) -> bool:
    return is_traced(_are_cuts(frozen(f)))


@kernel()
def _are_cuts(f: Function) -> Array:
    return xp.stack([xp.asarray(each.cut) for each in f._singularities()]).all()
