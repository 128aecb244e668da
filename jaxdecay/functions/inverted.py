"""A function in the variable y = 1/(x + g), in which a cut lies far from a stiff spectrum."""

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import by_types, kernel
from jaxdecay._core.numerics import LOG_INFINITY, eps, tiny
from jaxdecay._jax.tracing import frozen, is_traced, surely
from jaxdecay.functions.base import Function, Moved
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.regions import Boxes, Region, Singularity
from jaxdecay.functions.terms import parts_of_kind

MOVES = 4  # working out x rounds as much as three more roundings of y would


class Inverted(Function):
    """f(x)/y, for an f whose singularities are real, and lie below the spectrum.

    Attributes:
        function: f.
        offset: g, which lies above minus the greatest singularity.
    """

    function: Function
    offset: Array

    def _value(self, y: Array) -> Array:
        return self.function._value(1 / y - self.offset) / y

    def _rounded(self, y: Array, moved: Moved = lambda _: 0.0) -> tuple[Array, Array]:
        values, errors = self.function._rounded(1 / y - self.offset, lambda x: MOVES * moved(x))
        size = lax.stop_gradient(xp.abs(values))
        return values / y, (errors + MOVES * eps(y) * size) / xp.abs(y) + tiny(y)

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
        top = greatest_singularity(self.function)
        return [Singularity(xp.zeros_like(top), cut=True), Singularity(1 / (top + self.offset))]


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
    """Return f in y, and the interval of y. Both cuts then lie equally far from it."""
    lo, hi = lax.stop_gradient((lo, hi))
    top = greatest_singularity(f).astype(lo.dtype)
    offset = xp.sqrt(lo - top) * xp.sqrt(hi - top) - top
    blur = 2 * eps(lo)
    ends = (1 - blur) / (hi + offset), (1 + blur) / (lo + offset)
    return Inverted(f, offset), *(xp.where(top + offset > 0, end, xp.nan) for end in ends)  # type: ignore[return-value]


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
