"""The ellipse bound for a matrix that is not Hermitian."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.numerics import LOG_HUGE, binary_scale, eps, leading, log_abs, log_largest
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.extremes import greatest
from jaxdecay.bounds.kernels.base import Detail, DirectBound
from jaxdecay.bounds.kernels.bernstein import ELLIPSE_WORK, ellipse
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.custom.from_callable import Analytic
from jaxdecay.functions.custom.hoisted import Hoisted
from jaxdecay.functions.domain import log_max_on
from jaxdecay.functions.regions import ARC_ENDS, Boxes
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.spectra.numerical_range import SPECTRAL, Regions, added, middle

SHAPES = np.arctan(np.exp(np.arange(-10, 10.1, 0.25)))  # the phase at which it meets the corner
ROUNDEST = 1e-3  # the least squash of an ellipse whose foci must lie apart
MARGIN_ULPS = 32
CROUZEIX_PALENCIA = math.log(1 + math.sqrt(2))


class Oval(NamedTuple):
    """The curves centre + radius · (w + squash/w), for |w| = e^angle."""

    centre: Array
    radius: Array
    squash: Array

    def boxes(self, angle: Array) -> Boxes:
        """They cover the curve."""
        outer = self.radius * xp.exp(angle)
        inner = self.radius * self.squash * xp.exp(-angle)
        real = self.centre.real + (outer + inner) * leading(np.cos(ARC_ENDS), angle)
        imag = self.centre.imag + (outer - inner) * leading(np.sin(ARC_ENDS), angle)
        blur = eps(angle) * lax.stop_gradient((8 + angle) * outer + xp.abs(self.centre))
        sides = [(xp.minimum(x[:-1], x[1:]), xp.maximum(x[:-1], x[1:])) for x in (real, imag)]
        return Boxes(*(end for least, most in sides for end in (least - blur, most + blur)))

    def angle_of(self, offset: Array) -> Array:
        """That of the curve through centre + offset; negative inside the first."""
        zeta = offset * (1 / self.radius)
        outside = (zeta.real / (1 + self.squash)) ** 2 + (zeta.imag / (1 - self.squash)) ** 2 > 1
        zeta = xp.where(outside, zeta, 4)
        root = xp.sqrt(1 - 4 * self.squash * (1 / zeta) ** 2)
        return xp.where(outside, log_abs(zeta) + log_abs((1 + root) / 2), -1)


class Analysis(NamedTuple):
    """f is analytic up to the `widest` curve of the oval, and ‖f(A)‖ ≤ e^`log_norm`.

    A caller's function has been `surveyed` in the coordinate that puts the foci at ±1.
    """

    f: Function
    oval: Oval
    widest: Array
    surveyed: Function | None
    log_norm: Array

    def log_max(self, angle: Array) -> Array:
        """A bound on log |f| on that curve."""
        if self.surveyed is None:
            return round_up(self._log_max_in_boxes(angle))
        one = xp.ones_like(angle)
        first = -log_abs(self.oval.squash) / 2
        return round_up(log_max_on(self.surveyed, -one, one, round_up(first + angle)))

    def _log_max_in_boxes(self, angle: Array) -> Array:
        if self.f._is_callers_own() and angle.ndim:
            return xp.vectorize(self._log_max_in_boxes)(angle)
        return greatest(xp.atleast_1d(self.f._log_max(self.oval.boxes(angle))), axis=0)


class Faber(DirectBound):
    """Let an ellipse hold the numerical range, and f be analytic up to a confocal one whose axes
    add up to r times as much. Then |f(A)ᵢⱼ| ≤ 2 max |f| · r^(−d) / (1 − 1/r), as the ellipse's
    Faber polynomials have norms of at most 2 (Beckermann).

    So it is for a circle that holds Gershgorin's discs, by rows or by columns.
    """

    found: Analysis

    hermitian = False

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        """A caller's density is sampled for the real parts of the spectrum, and not for these."""
        return not (f._doubts() and f._needs_ellipse(view.frame.lo) is False)

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        return cls(axis, f, view.frame, _analyse(f, added(view.regions)))

    def work(self) -> float:
        return ELLIPSE_WORK

    def holds(self) -> Array:
        return self.found.widest > 0

    def log_bound(self, place: Place) -> Array:
        found = self.found
        d = self._steps(place)
        least, angle = ellipse(found.log_max, xp.maximum(found.widest, 0), d)
        bound = xp.where(least < LOG_HUGE, round_up(least + d * angle, -d * angle), xp.inf)
        return xp.minimum(bound, found.log_norm)

    def _steps(self, place: Place) -> Array:
        return self.axis.steps(place.offset)


class FaberOnEachSide(Faber):
    """The same for a band, with the width of the entry's own side of the diagonal."""

    widths: tuple[int, int] = eqx.field(static=True)

    detail = Detail.ENTRY

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        A = view.factor(axis)
        if A is None or not A._is_band:
            return False
        below, above = A._graph.widths
        return 0 < below != above > 0 and super().suits(f, view, axis)

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        found = _analyse(f, added(view.regions))
        return cls(axis, f, view.frame, found, view.factor(axis)._graph.widths)

    def _steps(self, place: Place) -> Array:
        if place.row is None or place.column is None:
            return super()._steps(place)
        width = xp.where(place.row > place.column, *self.widths)
        return (-(-place.offset // width)).astype(self.found.widest.dtype)


def _analyse(f: Function, regions: Regions) -> Analysis:
    """Take the oval that leaves the most room, or for an entire function the smallest."""
    is_callable = bool(parts_of_kind(f, Analytic))
    ovals = _ovals(regions, lax.stop_gradient(f._argument_shift()), is_callable)
    fixed = lax.stop_gradient((f, ovals))
    rooms = vmap(lambda oval: _room(fixed[0]._centred(oval.centre.imag), oval)[0])(fixed[1])
    best = xp.argmax(rooms - 1e-4 * xp.log(fixed[1].radius / fixed[1].radius.min()))
    # By a mask: under `jacfwd`, XLA's CPU compiler can confuse the slices that indexing leaves.
    chosen = xp.arange(rooms.size, dtype=best.dtype) == best
    oval = jax.tree.map(lambda x: xp.where(chosen, x, 0).sum(), ovals)
    f = f._centred(lax.stop_gradient(oval.centre.imag))
    widest, offsets = _room(f, oval)
    surveyed = _surveyed(f, oval, offsets) if is_callable else None
    found = Analysis(f, oval, widest, surveyed, xp.inf * xp.ones_like(widest))
    on_range = found.log_max(xp.zeros_like(widest))
    usable = (best < SHAPES.size) & (on_range < LOG_HUGE)
    log_norm = xp.where(usable, round_up(on_range, CROUZEIX_PALENCIA), xp.inf)
    return found._replace(log_norm=log_norm, widest=xp.where(xp.isnan(on_range), -1, widest))


def _ovals(regions: Regions, shift: Array | float, has_foci: bool) -> Oval:
    """The ellipses through the corners of the numerical range's box, then the two circles."""
    box = regions.extents[SPECTRAL]
    dtype = regions.radii.dtype
    size = lax.stop_gradient(xp.abs(box).max() + regions.size + shift)
    slack = MARGIN_ULPS * eps(box) * xp.where(size > 0, size, 1) + xp.finfo(dtype).tiny ** 0.9
    half = (box[::2] + box[1::2]) / 2 + slack
    width = half[0] / np.cos(SHAPES).astype(dtype)
    height = half[1] / np.sin(SHAPES).astype(dtype)
    width, height = (xp.append(axis, regions.radii + slack) for axis in (width, height))
    if has_foci:
        width = xp.where(abs(width - height) < ROUNDEST * width, (1 + 3 * ROUNDEST) * width, width)
    width, height = (axis + 8 * eps(box) * (width + height) for axis in (width, height))
    centres = xp.append(xp.full(SHAPES.size, middle(box)), regions.centres)
    unit = 1 / binary_scale(width + height, axis=())
    return Oval(centres, (width + height) / 2, (width - height) * unit / ((width + height) * unit))


def _room(f: Function, oval: Oval) -> tuple[Array, list[Array]]:
    """The angle up to which f is analytic, and where the curves first touch each singularity."""
    limit = xp.full_like(oval.radius, 0.4 * log_largest(oval.radius))
    offsets = []
    far = lax.stop_gradient(oval.radius) / eps(limit)
    for singularity in f._singularities():
        offset = singularity.point - oval.centre
        real = xp.where(singularity.cut, xp.minimum(offset.real, 0), offset.real)
        offset = lax.complex(real, offset.imag) * (1 - MARGIN_ULPS * eps(limit))
        offsets.append(xp.where(singularity.removable, far, offset))
        limit = xp.minimum(limit, oval.angle_of(offsets[-1]))
    return limit, offsets


def _surveyed(f: Function, oval: Oval, offsets: list[Array]) -> Function:
    """f as one callable, whose singularities are then checked around these foci."""
    focus = 2 * oval.radius * xp.exp(log_abs(oval.squash) / 2) * xp.where(oval.squash > 0, 1, 1j)

    def turned(z: Array) -> Array:
        return f._value(oval.centre + focus * z)

    points = xp.array([offset / focus for offset in offsets], focus.dtype)
    one = xp.ones_like(oval.radius)
    return Analytic(Hoisted(turned, complex, "function"), points, points[:0])._prepared(-one, one)
