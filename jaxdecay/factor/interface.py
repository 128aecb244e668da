"""The interface to factorisations of M + sI, and the certificates that all of them share.

A matrix is scaled to a unit diagonal, H, before it is factored. Its computed factors are exact
for some H + E, with |x*Ex| ≤ Σ slackₖ |xₖ|². So if t is max slack / λmin(H) or
Σ slackₖ (H + E)⁻¹ₖₖ, then H lies between (1 ± t)(H + E), whatever made the factors.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import namespace_of
from jaxdecay._core.rounding import summing_error, tree_sum, unit_roundoff
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import Flag, Pairs, Tree, Values
from jaxdecay.factor.assembly import System
from jaxdecay.factor.comparison import errors_by_comparison
from jaxdecay.operators import Matrix

TRUSTED = 0.25  # a relative error past this proves nothing
LOG_ULPS = 4
LOWERING, ALIKE = 3.2, 1.1  # in units of the slack; the second bounds the lowered factor's own


class Selected(NamedTuple):
    """This is the diagonal of (H + E)⁻¹, its relative rounding, and any other entries."""

    diagonal: Values
    rounding: Values
    entries: Values


class Cholesky(NamedTuple):
    """This is the factorisation of H, with a pivot and a `slack` for each row.

    The pivots are NaN if it failed.

    `invert(top, pairs)` selects from the inverse, if H ≤ top. Any pairs are on the pattern.
    """

    pivots: Values
    slack: Values
    invert: Callable[[Values, Pairs | None], Selected]


class ScaledFactor(NamedTuple):
    """This is the factor of H, the weights that make H, and numbers around H's spectrum."""

    factor: Cholesky
    weights: Values
    least: Values
    top: Values
    lowered: Callable[[], Cholesky]  # that of H less `LOWERING` times the slack


class Factors(abc.ABC):
    """This is a Cholesky factor L in JAX, computed for a matrix M."""

    @abc.abstractmethod
    def roots(self) -> Array:
        """Return L's diagonal, in no order, among the ones of any padding.

        It is NaN if L does not exist.
        """

    @abc.abstractmethod
    def slack(self) -> Array:
        """Return bounds on the row sums of |LL* − M|, which also cover the scaling of M.

        They come from the row sums of |L||L*|.
        """

    @abc.abstractmethod
    def prepare_to_divide(self) -> None:
        """Invert the diagonal blocks, so that `divide` only multiplies."""

    @abc.abstractmethod
    def divide(self, b: Array) -> Array:
        """Return (LL*)⁻¹ b, for a block of M's dtype."""

    @abc.abstractmethod
    def divide_by_adjoint(self, b: Array) -> Array:
        """Return L⁻* b, for a block of M's dtype."""

    @abc.abstractmethod
    def state(self) -> Any:
        """Return the arrays that both kinds of division read, once they are prepared."""

    @abc.abstractmethod
    def invert(self, top: Array) -> tuple[Matrix, Array]:
        """Return (LL*)⁻¹ on M's pattern, and each row's relative rounding, if LL* ≤ top."""


class Solver(abc.ABC):
    """A solver holds a matrix that is ready to be solved at any shift, on the host or in JAX.

    Its class tells what it would cost, before anything is assembled.

    Attributes:
        name: What a message calls it.
        iterates: Whether it solves with no factorisation.
        diagonal: That of the matrix.
        terms: How many products each row sums.
        shift_error: How far the diagonal may lie from the true one.
    """

    name: ClassVar[str]
    iterates: ClassVar[bool] = False
    diagonal: Values
    terms: Values
    shift_error: Values = 0.0

    @classmethod
    @abc.abstractmethod
    def least_seconds(cls, system: System) -> float:
        """Return a floor for the time of one shift, which takes no work to find."""

    @classmethod
    @abc.abstractmethod
    def pole_seconds(cls, system: System, factorisations: int, columns: int) -> float:
        """Return the rough time for one shift. It raises `TooLargeError` past a size limit."""

    @abc.abstractmethod
    def multiply(self, x: Values) -> Values:
        """Return M x, for a block."""

    @abc.abstractmethod
    def edges_times(self, x: Values) -> Values:
        """Return the product of a block with the moduli of M's entries off the diagonal."""

    @abc.abstractmethod
    def at(self, pairs: Pairs) -> Values:
        """Return entries on M's pattern."""

    @abc.abstractmethod
    def solve(self, shift: Values, v: Values, definite: Flag) -> Values:
        """Return roughly (M + shift)⁻¹ v for a block.

        M + shift may be `definite`, of either sign.
        """

    @abc.abstractmethod
    def solve_comparison(self, shift: Values, b: Values) -> Values:
        """Return roughly ±C⁻¹ b, for the comparison matrix C of M + shift; or NaN."""

    @abc.abstractmethod
    def cholesky(self, shift: Values, weights: Values, sign: Values) -> Cholesky:
        """Factor H = sign · diag(weights) (M + shift) diag(weights). Rows may differ in shift."""

    @abc.abstractmethod
    def total(
        self, term: Callable[[Values, Values], tuple], shifts: Values, weights: Values, used: Values
    ) -> tuple:
        """Return the sum of the tuples `term(shift, weight)`, over those that are `used`."""

    @abc.abstractmethod
    def fixed(self, x: Tree) -> Tree:
        """Return `x` with no derivative."""

    @abc.abstractmethod
    def when(self, needed: Values, compute: Callable[[], Values], otherwise: Values) -> Values:
        """Return `compute()` if `needed`, else `otherwise`, with no derivative."""

    def over_component(self, x: Values) -> Values:
        """Return for each row, at least the sum of x ≥ 0 over the rows that a path joins to it."""
        return x.sum()

    def precise(self, x: Values) -> Values:
        """Return `x` in the precision in which residuals are computed."""
        return x

    def residual(self, shift: Values, shift_error: Values, x: Values, v: Values) -> Values:
        """Bound each entry of |v − (M + s) x|, for s within `shift_error` of `shift`."""
        xp = namespace_of(self.diagonal)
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
            + shift_error * xp.abs(x)
            + underflow
        )

    def errors_in_entries(self, shift: Values, shift_error: Values, r: Values) -> Values:
        """Bound each entry of the error of a solve from its `residual`; or give infinity."""
        xp = namespace_of(self.diagonal)
        shift, diagonal = self.fixed((shift, self.diagonal))
        moduli = xp.abs(diagonal + shift.real)[:, None] * (1 - 4 * unit_roundoff(r)) - shift_error
        divide = functools.partial(self.solve_comparison, shift)
        return self.fixed(errors_by_comparison(r, divide, moduli, self.edges_times, self.terms))

    def log_determinant(
        self, shift: Values, shift_error: Values, ends: tuple[Values, Values], enough: Values
    ) -> tuple[Values, Values]:
        """Return log det (M + shift) and its error; NaN unless it is surely positive definite.

        The spectrum of M is within `ends`, which may be infinite. An error above `enough` is
        brought down by more work.
        """
        return self._logs(self._scaled(shift, shift_error, ends, 1.0), enough)

    def _logs(
        self, scaled: ScaledFactor, enough: Values, inverts: bool = True, lowers: bool = True
    ) -> tuple[Values, Values]:
        xp = namespace_of(self.diagonal)
        factor, weights, least, top, lowered = scaled
        logs = xp.concatenate([xp.log(factor.pivots), -2 * xp.log(weights)])
        rounding = (summing_error(logs) + 2 * LOG_ULPS * unit_roundoff(logs)) * xp.abs(logs).sum()
        share = max_or_nan(factor.slack) / least
        first = xp.where(share < TRUSTED, (factor.slack / least).sum() / (1 - share), xp.inf)

        def sharper() -> Values:
            inverse, rounding, _ = factor.invert(top, None)
            weighted = (factor.slack * inverse * (1 + rounding)).sum()
            proved = xp.minimum(share, weighted)
            sound = (proved < TRUSTED) & (max_or_nan(rounding) < TRUSTED)
            return xp.minimum(first, xp.where(sound, weighted / (1 - 2 * proved), xp.inf))

        def bracketed() -> Values:
            """If F is the factors' matrix and L the lowered one's, then L ≤ H ≤ 2F − L.

            As log det is concave, that of H is then within log det F − log det L of that of F.
            """
            lower = lowered()
            drops = xp.log(factor.pivots / lower.pivots)
            noise = summing_error(drops) * xp.abs(drops) + 2 * LOG_ULPS * unit_roundoff(drops) * (
                1 + xp.abs(drops)
            )
            fall = tree_sum(drops) + 1.01 * noise.sum()
            sound = (lower.slack <= ALIKE * factor.slack).all() & (fall >= 0)
            return xp.where(sound, xp.minimum(first, fall), first)

        error = self.when(first > enough, sharper, first) if inverts else first
        if lowers:
            is_large = error > (xp.maximum(enough, 1) if inverts else enough)
            error = self.when(is_large, bracketed, error)
        error = error + self.fixed(rounding)
        return tree_sum(logs), xp.where(error < xp.inf, error, xp.nan)

    def inverse(
        self, shift: Values, shift_error: Values, ends: tuple[Values, Values], pairs: Pairs | None
    ) -> tuple[Values, Values]:
        """Return entries of (M + shift)⁻¹ and their errors, or NaN unless that is surely definite.

        The `pairs` are on the pattern, or None for the diagonal. A relative error in the quadratic
        form moves the entry Zᵢⱼ by at most that share of √(Zᵢᵢ Zⱼⱼ).
        """
        xp = namespace_of(self.diagonal)
        sign = self.fixed(xp.sign(self.diagonal[0] + shift))
        scaled = self._scaled(shift, shift_error, ends, sign)
        selected = scaled.factor.invert(scaled.top, pairs)
        weights = scaled.weights
        relative, sizes = self._errors(scaled, selected)
        if pairs is None:
            return sign * selected.diagonal * weights * weights, relative * sizes * sizes
        i, j = pairs
        errors = xp.maximum(relative[i], relative[j]) * sizes[i] * sizes[j]
        return sign * selected.entries * weights[i] * weights[j], errors

    def _errors(self, scaled: ScaledFactor, selected: Selected) -> tuple[Values, Values]:
        """Return each row's relative error in the inverse, and the root of its diagonal entry."""
        xp = namespace_of(self.diagonal)
        slack = scaled.factor.slack
        inverse = self.fixed(selected.diagonal)
        weighted = self.over_component(slack * inverse * (1 + selected.rounding))
        relative = xp.minimum(max_or_nan(slack) / scaled.least, weighted) + selected.rounding
        relative = xp.where(relative < TRUSTED, relative / (1 - 2 * relative), xp.nan)
        return relative + 4 * unit_roundoff(inverse), xp.sqrt(inverse) * scaled.weights

    def _scaled(
        self,
        shift: Values,
        shift_error: Values,
        ends: tuple[Values, Values],
        sign: Values,
        at_hand: Cholesky | None = None,
    ) -> ScaledFactor:
        xp = namespace_of(self.diagonal)
        moved, (lo, hi) = self.fixed((shift, ends))
        sizes = sign * (self.fixed(self.diagonal) + moved)
        weights = 1 / xp.sqrt(sizes)

        def factored(shift: Values, at_hand: Cholesky | None = None) -> Cholesky:
            factor = at_hand or self.cholesky(shift, weights, sign)
            return factor._replace(slack=factor.slack + shift_error / sizes)

        factor = factored(shift, at_hand)
        # Gershgorin's discs for D⁻¹M, which has the spectrum of H.
        radii = self.fixed(self.edges_times(xp.ones_like(sizes)[:, None])) / sizes[:, None]
        radius = max_or_nan(radii * (1 + (self.terms + 8) * unit_roundoff(sizes)))
        nearest = xp.where(sign > 0, lo + moved, -hi - moved)
        least = xp.maximum(1 - radius, nearest / max_or_nan(sizes)) * (
            1 - 16 * unit_roundoff(sizes)
        )
        least = xp.maximum(least, np.finfo(sizes.dtype).tiny ** 0.5)
        alike = self.fixed(self.edges_times(weights[:, None]))[:, 0] * weights
        top = 1 + xp.minimum(radius, max_or_nan(alike))
        lowered = functools.partial(factored, moved - sign * LOWERING * factor.slack * sizes)
        return ScaledFactor(factor, weights, least, top, lowered)


def takahashi(
    solved: Values, outer: Values, terms: int
) -> tuple[Values, Values, Callable[[Values], Values]]:
    """Take one step back through an elimination, from the inverse on S to that on a block J.

    The inverse on S is `outer`.

    With C the block's Cholesky factor and B the factor's rows S, `solved` is C⁻*[I, B*]. Returns
    Z[J, J], Z[J, S], and the share that rounding adds to the relative error of any diagonal entry
    which depends on this step, as a function of a bound on ‖H‖. Leading axes are a batch.

    An error Δ in the step changes Zᵢᵢ by y*Δy, where y is eᵢ after the eliminations before it,
    and ‖y‖² ≤ ‖H‖ Zᵢᵢ. Since |Zₖₗ| ≤ √(Zₖₖ Zₗₗ), |Δ| is below a matrix of rank one.
    """
    xp = namespace_of(solved)
    size = solved.shape[-2]
    own = solved[..., :size]
    coupling = solved[..., size:]
    across = -coupling @ outer
    inner = own @ own.mT.conj() - across @ coupling.mT.conj()

    def rounding(top: Values) -> Values:
        roots = xp.sqrt(xp.abs(xp.diagonal(outer, axis1=-2, axis2=-1)))
        alone = xp.sqrt((xp.abs(own) ** 2).sum(axis=-1))
        spread = alone + (xp.abs(coupling) * roots[..., None, :]).sum(axis=-1)
        far = (roots**2).sum(axis=-1)
        products = top * ((spread**2).sum(axis=-1) + far)
        leaning = xp.sqrt((xp.abs(coupling) ** 2).sum(axis=(-2, -1)) * far)
        solves = size**0.5 * (xp.sqrt((alone**2).sum(axis=-1)) + leaning)
        return 2 * (terms + 8) * unit_roundoff(solved) * (products + solves)

    return (inner + inner.mT.conj()) / 2, across, rounding
