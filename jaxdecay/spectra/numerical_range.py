"""Sure regions for a matrix A = H + iK that is not Hermitian, with H and K Hermitian.

Each norm sees its own region: Gershgorin's discs by rows for the ∞-norm and by columns for the
1-norm, and the numerical range for the 2-norm. If the region has Re z ≤ μ, then ‖e^A‖ ≤ e^μ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.extremes import greatest, least, max_or_nan
from jaxdecay._jax.slopes import hypot
from jaxdecay._types import Interval
from jaxdecay.operators import NonHermitian
from jaxdecay.spectra.traced_ends import gershgorin

ROWS, COLUMNS, SPECTRAL = range(3)  # the norms


class Regions(NamedTuple):
    """In each norm's region, `extents[norm]` bounds Re z, −Re z, Im z and −Im z.

    The extents add up in a Kronecker sum.

    For the first two norms, ‖A − centres[norm]‖ ≤ radii[norm].
    """

    extents: Array
    centres: Array
    radii: Array

    @property
    def real(self) -> Interval:
        """This interval holds the eigenvalues' real parts, and bounds e^(tA) for every real t."""
        best = least(self.extents, 0)
        return Interval(-best[1], best[0])

    def mirrored(self, sign: Array) -> "Regions":
        """Return the regions of the matrix times ±1."""
        extents = xp.where(sign < 0, self.extents[:, np.array([1, 0, 3, 2])], self.extents)
        return Regions(extents, self.centres * sign.astype(self.centres.dtype), self.radii)

    @property
    def size(self) -> Array:
        """This is roughly the norm of A less a multiple of the identity."""
        return lax.stop_gradient(max_or_nan(self.radii))


@kernel()
def box_extents(real: Interval, imag: Interval, radii: Array) -> Array:
    """Return the extents of the numerical range, from the spectra of the rounded H and K.

    The `radii` are A's line sums, which bound that rounding.
    """
    rounding = eps(radii) * lax.stop_gradient(radii.max())
    return xp.stack([real.hi, -real.lo, imag.hi, -imag.lo]) + rounding + 4 * tiny(radii)


def disc_extents(diagonal: Array, radii: Array, terms: int | Array) -> Array:
    """Return the extents of Gershgorin's discs, for each row of `radii`."""

    def of_one(radii: Array) -> Array:
        parts = (gershgorin(part, radii, terms) for part in (diagonal.real, diagonal.imag))
        return xp.stack([end for lo, hi in parts for end in (hi, -lo)])

    return vmap(of_one)(radii)


def middle(extents: Array) -> Array:
    """Return the centre of a box."""
    return lax.complex(extents[..., 0] - extents[..., 1], extents[..., 2] - extents[..., 3]) / 2


def enclosing_radii(diagonal: Array, radii: Array, centres: Array, terms: int | Array) -> Array:
    """Return the radii of circles around these centres that hold all the discs.

    There is one for each row of `radii`.
    """
    apart = diagonal - centres[:, None]
    sizes = hypot(apart.real, apart.imag) if xp.iscomplexobj(apart) else xp.abs(apart)
    found = greatest(sizes + radii)
    return found * (1 + (terms + 6) * eps(found)) + terms * tiny(found)


def weights_of(z: Array) -> Array:
    """Return weights whose product with a region's extents bounds Re(z·x) on that region."""
    return xp.maximum(xp.stack([z.real, -z.real, -z.imag, z.imag], axis=-1), 0)


@kernel(seconds=in_a_few_passes)
def regions_of(A: NonHermitian, real: Interval, imag: Interval) -> Regions:
    """Return A's regions, from intervals for the spectra of H and K."""
    radii = A._line_sums(xp.abs(A._arcs))
    terms = A._line_terms()
    discs = disc_extents(A._main, radii, terms)
    centres = middle(discs)
    extents = xp.vstack([discs, box_extents(real, imag, radii)])
    return Regions(extents, centres, enclosing_radii(A._main, radii, centres, terms))


def added(parts: Sequence[Regions]) -> Regions:
    """Return the regions of a Kronecker sum, rounded outward."""
    if len(parts) == 1:
        return parts[0]
    extents, centres, radii = (xp.stack(each) for each in zip(*parts, strict=True))
    share = len(parts) * eps(radii)
    fixed = lax.stop_gradient((extents, centres, radii))
    return Regions(
        extents.sum(0) + share * xp.abs(fixed[0]).sum(0),
        centres.sum(0),
        radii.sum(0) + share * (xp.abs(fixed[1]) + fixed[2]).sum(0),
    )
