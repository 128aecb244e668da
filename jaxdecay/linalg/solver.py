"""The interface to factorisations of M + sI, and the certificates that all of them share.

A matrix is scaled to a unit diagonal, H, before it is factored. Its computed factors are exact
for some H + E, with |x*Ex| ≤ Σ slackₖ |xₖ|². So if t is max slack / λmin(H) or
Σ slackₖ (H + E)⁻¹ₖₖ, then H lies between (1 ± t)(H + E), whatever made the factors.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Array = Any  # NumPy's on the host, JAX's otherwise

TRUSTED = 0.25  # a relative error past this proves nothing
RADIX = 8  # sums run as a tree of this many branches, which bounds their rounding
LOG_ULPS = 4


def tree_depth(n: int) -> int:
    """The levels of `tree_sum`."""
    return math.ceil(math.log(max(n, 1), RADIX) - 1e-9)


def tree_sum(xp: Any, x: Array) -> Array:
    """The sum of a vector. It errs by at most `summing_error` of the sum of the moduli."""
    while x.size > 1:
        x = xp.pad(x, (0, -x.size % RADIX)).reshape(-1, RADIX).sum(axis=1)
    return x[0]


def summing_error(x: Array) -> float:
    """The relative rounding of `tree_sum`."""
    return (RADIX - 1) * tree_depth(x.size) * unit_roundoff(x)


def unit_roundoff(x: Array) -> float:
    """The relative error of one operation; a complex product counts as three."""
    return float(np.finfo(x.dtype).eps) / 2 * (3 if x.dtype.kind == "c" else 1)


class Cholesky(NamedTuple):
    """The factorisation of H: its pivots (NaN if it failed) and its `slack`, for each row.

    `invert(top)` gives the diagonal of (H + E)⁻¹ and a bound on its relative rounding, if H ≤ top.
    """

    pivots: Array
    slack: Array
    invert: Callable[[Array], tuple[Array, Array]]


class Solver(abc.ABC):
    """A Hermitian matrix, ready to be factored at any shift, on the host or in traced code."""

    xp: Any
    diagonal: Array
    terms: Array  # how many products each row sums
    slip: Array = 0.0  # how far the diagonal may lie from the true one

    @abc.abstractmethod
    def multiply(self, x: Array) -> Array:
        """M x, for a block."""

    @abc.abstractmethod
    def edges_times(self, x: Array) -> Array:
        """The product of a block with the moduli of M's entries off the diagonal."""

    @abc.abstractmethod
    def solve(self, shift: Array, v: Array, definite: Any) -> Array:
        """Near (M + shift)⁻¹ v, for a block; `definite` says that M + shift is, of either sign."""

    @abc.abstractmethod
    def cholesky(self, shift: Array, weights: Array, sign: Array) -> Cholesky:
        """Factor H = sign · diag(weights) (M + shift) diag(weights)."""

    @abc.abstractmethod
    def total(
        self, term: Callable[[Array, Array], Any], shifts: Array, weights: Array, used: Array
    ) -> Any:
        """The sum of the tuples `term(shift, weight)`, over those that are `used`."""

    @abc.abstractmethod
    def fixed(self, x: Any) -> Any:
        """`x` with no derivative."""

    @abc.abstractmethod
    def when(self, needed: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
        """`compute()` if `needed`, else `otherwise`; with no derivative."""

    def over_component(self, x: Array) -> Array:
        """For each row, at least the sum of x ≥ 0 over the rows that a path joins to it."""
        return x.sum()

    def precise(self, x: Array) -> Array:
        """`x` in the precision in which residuals are computed."""
        return x

    def residual(self, shift: Array, slip: Array, x: Array, v: Array) -> Array:
        """A bound on |v − (M + s) x|, entry by entry, for every s within `slip` of `shift`."""
        xp = self.xp
        shift, x, v, diagonal = self.fixed((shift, x, v, self.diagonal))
        precise = self.precise(x)
        computed = self.fixed(v - self.multiply(precise) - shift * precise)
        own = (xp.abs(diagonal) + xp.abs(shift))[:, None] * xp.abs(x)
        sizes = xp.abs(v) + own + self.fixed(self.edges_times(xp.abs(x)))
        rounding = (self.terms + 3) * unit_roundoff(computed)
        underflow = (self.terms + 3) * np.finfo(x.dtype).tiny * (1 + xp.abs(diagonal).max())
        return (
            1.001 * xp.abs(computed).astype(sizes.dtype)
            + rounding * sizes
            + slip * xp.abs(x)
            + underflow
        )

    def log_determinant(
        self, shift: Array, slip: Array, ends: tuple[Array, Array], enough: Array
    ) -> tuple[Array, Array]:
        """log det (M + shift), and its error; NaN unless that matrix is surely positive definite.

        The spectrum of M is within `ends`, which may be infinite. An error above `enough` is
        brought down with the diagonal of the inverse.
        """
        xp = self.xp
        factor, weights, least, top = self._scaled(shift, slip, ends, 1.0)
        logs = xp.concatenate([xp.log(factor.pivots), -2 * xp.log(weights)])
        rounding = (summing_error(logs) + 2 * LOG_ULPS * unit_roundoff(logs)) * xp.abs(logs).sum()
        share = factor.slack.max() / least
        first = xp.where(share < TRUSTED, (factor.slack / least).sum() / (1 - share), xp.inf)

        def sharper() -> Array:
            inverse, rounding = factor.invert(top)
            weighted = (factor.slack * inverse * (1 + rounding)).sum()
            proved = xp.minimum(share, weighted)
            sound = (proved < TRUSTED) & (rounding.max() < TRUSTED)
            return xp.minimum(first, xp.where(sound, weighted / (1 - 2 * proved), xp.inf))

        error = self.when(first > enough, sharper, first) + self.fixed(rounding)
        return tree_sum(xp, logs), xp.where(error < xp.inf, error, xp.nan)

    def inverse_diagonal(
        self, shift: Array, slip: Array, ends: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """The diagonal of (M + shift)⁻¹ and its errors; NaN unless that is surely definite."""
        xp = self.xp
        sign = self.fixed(xp.sign(self.diagonal[0] + shift))
        factor, weights, least, top = self._scaled(shift, slip, ends, sign)
        inverse, rounding = factor.invert(top)
        weighted = self.over_component(factor.slack * self.fixed(inverse) * (1 + rounding))
        relative = xp.minimum(factor.slack.max() / least, weighted) + rounding
        relative = xp.where(relative < TRUSTED, relative / (1 - 2 * relative), xp.nan)
        value = sign * inverse * weights * weights
        return value, (relative + 3 * unit_roundoff(value)) * xp.abs(self.fixed(value))

    def _scaled(
        self, shift: Array, slip: Array, ends: tuple[Array, Array], sign: Array
    ) -> tuple[Cholesky, Array, Array, Array]:
        """The factor of H, the weights that make H, and numbers below and above H's spectrum."""
        xp = self.xp
        moved, (lo, hi) = self.fixed((shift, ends))
        sizes = sign * (self.fixed(self.diagonal) + moved)
        weights = 1 / xp.sqrt(sizes)
        factor = self.cholesky(shift, weights, sign)
        # Gershgorin's discs for D⁻¹M, which has the spectrum of H.
        radii = self.fixed(self.edges_times(xp.ones_like(sizes)[:, None])) / sizes[:, None]
        radius = (radii * (1 + (self.terms + 8) * unit_roundoff(sizes))).max()
        nearest = xp.where(sign > 0, lo + moved, -hi - moved)
        least = xp.maximum(1 - radius, nearest / sizes.max()) * (1 - 16 * unit_roundoff(sizes))
        least = xp.maximum(least, np.finfo(sizes.dtype).tiny ** 0.5)
        alike = self.fixed(self.edges_times(weights[:, None]))[:, 0] * weights
        top = 1 + xp.minimum(radius, alike.max())
        return factor._replace(slack=factor.slack + slip / sizes), weights, least, top


def takahashi(
    xp: Any, solved: Array, outer: Array, terms: int
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """One step back through an elimination: the inverse on a block J, from `outer`, that on S.

    With C the block's Cholesky factor and B the factor's rows S, `solved` is C⁻*[I, B*]. Returns
    Z[J, J], Z[J, S], and the share that rounding adds to the relative error of any diagonal entry
    which depends on this step, as a function of a bound on ‖H‖. Leading axes are a batch.

    An error Δ in the step changes Zᵢᵢ by y*Δy, where y is eᵢ after the eliminations before it,
    and ‖y‖² ≤ ‖H‖ Zᵢᵢ. Since |Zₖₗ| ≤ √(Zₖₖ Zₗₗ), |Δ| is below a matrix of rank one.
    """
    size = solved.shape[-2]
    own, coupling = solved[..., :size], solved[..., size:]
    across = -coupling @ outer
    inner = own @ own.mT.conj() - across @ coupling.mT.conj()

    def rounding(top: Array) -> Array:
        roots = xp.sqrt(xp.abs(xp.diagonal(outer, axis1=-2, axis2=-1)))
        alone = xp.sqrt((xp.abs(own) ** 2).sum(axis=-1))
        spread = alone + (xp.abs(coupling) * roots[..., None, :]).sum(axis=-1)
        far = (roots**2).sum(axis=-1)
        products = top * ((spread**2).sum(axis=-1) + far)
        leaning = xp.sqrt((xp.abs(coupling) ** 2).sum(axis=(-2, -1)) * far)
        solves = size**0.5 * (xp.sqrt((alone**2).sum(axis=-1)) + leaning)
        return 2 * (terms + 8) * unit_roundoff(solved) * (products + solves)

    return (inner + inner.mT.conj()) / 2, across, rounding
