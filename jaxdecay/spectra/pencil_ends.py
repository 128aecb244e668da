"""An interval that holds a pencil's spectrum: K − σM is definite just if σ lies below it."""

import math

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.checks import is_positive, require
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Interval, Values
from jaxdecay.factor import superlu
from jaxdecay.factor.host_pair import HostPair
from jaxdecay.factor.traced import for_factoring, lies_above
from jaxdecay.functions.powers import Inverse
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.pencil import Pencil, ScaledPair
from jaxdecay.spectra import ends
from jaxdecay.spectra.known_ends import EPS, FEW_STEPS, ritz_estimates
from jaxdecay.spectra.search import COARSE_ACCURACY, Bracket, Search, Trial, traced_trial

ROUGH_ACCURACY = 1 / 4  # of the lower end's distance from a singularity below it
FINE_ACCURACY, FINE_ROWS = 1e-12, 512  # up to so many rows, the ends are smooth in the entries


def mass_interval(pencil: Pencil) -> Interval:
    """Return an interval for a flat pencil's scaled M. It is refused, or NaN, unless definite."""
    if "scaled" in pencil._claims:
        return pencil._claims["scaled"].interval
    pencil._check_entries()
    M = ScaledPair.of(frozen(pencil)).M
    lo, hi = ends.certify(M, Suffices(Inverse(), M.dtype, 2.0, is_definite=True))
    ok = require(
        is_positive(lo),
        lambda: (
            f"M is not positive definite, or {lo.dtype} cannot show it: with its diagonal scaled "
            f"to about 1, its least eigenvalue is about {float(lo):.3g}. Check the order of the "
            "arguments, Pencil(K, M), and remove any rows without mass from both."
        ),
    )
    return Interval(poison(lo, ok), poison(hi, ok))


def check_mass(pencil: Pencil) -> None:
    """Refuse a known M that is not definite, by one factorisation."""
    factors = superlu.factored(pencil.M.to_scipy().tocsc(), 0.0, is_ordered=False)
    if (
        factors is None
        or (factors.perm_r != factors.perm_c).any()
        or factors.U.diagonal().real.min() <= 0
    ):
        mass_interval(pencil._flattened())


def with_mass_interval(pencil: Pencil) -> Pencil:
    """Return the pencil with that interval, for the library's own use."""
    return pencil._carrying(scaled=Claim(mass_interval(pencil._flattened())))


def certify_pencil(pencil: Pencil, singularity: Values | None = None) -> Interval:
    """Return the interval. For solves beside a `singularity` below it, both ends are rough."""
    pair, mass = ScaledPair.of(pencil), mass_interval(pencil)
    fixed, origin = frozen((pair, singularity))
    if is_traced(fixed, mass):
        found = _traced_ends(fixed, mass, origin)
    else:
        origin = None if origin is None or is_traced(origin) else float(origin)
        found = ends.outward(
            _known_ends(HostPair(fixed), float(mass.lo), float(mass.hi), origin), pencil.dtype
        )
    return _following(found, pair) if is_traced(pair) else found


def _accuracy(n: int, origin: Values | None, ulp: float) -> float:
    if origin is not None:
        return ROUGH_ACCURACY
    return max(FINE_ACCURACY, 2 * ulp) if n <= FINE_ROWS else COARSE_ACCURACY


def _known_ends(
    pair: HostPair, least: float, most: float, origin: float | None
) -> tuple[float, float]:
    quotients = pair.K.diagonal().real / pair.M.diagonal().real
    # A constant vector is the lowest mode of a stiffness matrix, or near it.
    constant = 1 / pair.weights
    mean = (constant @ (pair.K @ constant)).real / (constant @ (pair.M @ constant)).real
    centres = pair.K.diagonal().real
    radii = abs(pair.K).sum(axis=1) - abs(centres) + (pair.terms + 2) * EPS * pair.size(1, 0)
    discs = (centres - radii).min(), (centres + radii).max()
    found = []
    for sign, disc in zip((1, -1), discs, strict=True):
        sure = sign * disc / (most if sign * disc > 0 else least)
        sure -= 2 * EPS * abs(sure)
        estimate = min((sign * quotients).min(), sign * mean)
        spread = np.ptp(quotients) + pair.size(1, 0) / most / 4
        floor = 1024 * EPS * float(pair.size(1, 0))
        accuracy = _accuracy(quotients.size, origin, EPS)
        search = Search(EPS, accuracy, float(spread), floor, floor, sign * (origin or 0.0))
        if origin is None or sign > 0 or -sure > origin > -estimate:
            stride = math.inf if origin is None else search.allowed(estimate) / 2
            start = Bracket(sure, estimate, sure, stride)
            sure = search.one_at_a_time(_trial(pair, sign, least), start).sure
        found.append(sign * sure)
    return found[0], found[1]


def _trial(pair: HostPair, sign: int, least: float) -> Trial:
    mass = pair.ordered(0, 1)

    def trial(shift: float) -> tuple[float, float, float]:
        factor = superlu.ldl(pair.ordered(sign, -shift))
        if factor is None or not (factor.pivots > 0).all():
            return -math.inf, math.inf, 0.0
        error = factor.slack.max() + 2 * EPS * pair.size(1, shift)
        (_, negated), (_, doubt) = ritz_estimates(
            lambda v: factor.solve(mass @ v), mass.shape[0], mass.dtype, FEW_STEPS, mass.dot
        )
        return shift - error / least - EPS * abs(shift), shift - 1 / negated, doubt / negated**2

    return trial


@compiled()
def _traced_ends(pair: ScaledPair, mass: Interval, origin: Array | None) -> Interval:
    K, M = (for_factoring(matrix)[0] for matrix in pair[:2])
    pair = pair._replace(K=K, M=M)
    size, ulp = pair.sizes(), eps(mass.lo)
    quotients = K._diagonal() / M._diagonal()
    signs = xp.array([1, -1], quotients.dtype)
    accuracy = _accuracy(quotients.size, origin, ulp)
    floor = 4 * ulp * size(1, 0)
    start = 0.0 if origin is None else origin.astype(quotients.dtype)

    def one_end(end: tuple[Array, Array]) -> Array:
        sign, disc = end
        sure = disc / xp.where(disc > 0, mass.hi, mass.lo)
        sure -= 2 * ulp * xp.abs(sure)

        def is_below(shift: Array) -> Array:
            return lies_above(pair.combined(sign, -shift), 2 * ulp * size(1, shift) + tiny(shift))

        search = Search(ulp, accuracy, size(1, 0) / mass.hi / 4, floor, floor, sign * start)
        bracket = Bracket(sure, (sign * quotients).min(), sure)
        return sign * search.one_at_a_time(traced_trial(is_below), bracket).sure

    found = lax.map(one_end, (signs, signs * xp.stack(ends.by_discs(K))))
    return Interval(*xp.where(xp.isfinite(size(1, 1) + mass.lo), found, xp.nan))


@custom_jvp
def _following(found: Interval, pair: ScaledPair) -> Interval:
    """Return the ends, with the derivatives of the eigenvalues beside them."""
    return found


@_following.defjvp
@standard_numerics()
def _following_jvp(primals: tuple, tangents: tuple) -> tuple[Interval, Interval]:
    """An end is a root of the least eigenvalue of ±(K − σM), as a function of σ."""
    found, pair = _following(*primals), primals[1]

    def slope(sign: int, end: Array) -> Array:
        def least(pair: ScaledPair, shift: Array) -> Array:
            return ends.certify(pair.combined(sign, -sign * shift)).lo

        _, linear = jax.linearize(least, pair, end)
        still = jax.tree.map(xp.zeros_like, pair)
        return -linear(tangents[1], xp.zeros_like(end)) / linear(still, xp.ones_like(end))

    return found, Interval(slope(1, found.lo), slope(-1, found.hi))
