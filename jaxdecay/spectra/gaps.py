"""Certifying a gap in an operator's spectrum, by the means that suit it."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.checks import AS_OPERATOR, require
from jaxdecay._core.kernels import compiled, kernel
from jaxdecay._core.numerics import eps, real_dtype, tiny
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.loops import either
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import AnyArray, Flag, Interval, Values
from jaxdecay.factor import assembly
from jaxdecay.factor.host_pair import HostPair
from jaxdecay.factor.symbolic import MAX_FILL, pattern_of
from jaxdecay.factor.traced import footprint, for_factoring, is_narrow
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import SINGULAR
from jaxdecay.operators.base import Operator
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.pencil import Pencil, ScaledPair
from jaxdecay.spectra import clearance, pencil_gaps
from jaxdecay.spectra.pencil_ends import mass_interval, with_mass_interval

SMALL = 256  # rows up to which all eigenvalues cost less than a search
MAX_FACTOR = 4096
# n · bandwidth² of the square, up to which a gap that may not be there is sought
CHEAP_WORK = 2**22
CURE = f"If you know the gap, attach it with A.with_gap(lo, hi). {AS_OPERATOR}"


def fits(A: Operator, seconds: float = math.inf) -> bool:
    """Return whether traced code can certify a gap, with factorisations shorter than this."""
    A = A._pattern_holder
    if A.grid[1:]:
        return _is_dense(A)
    (matrix,) = A._factors()
    # Ordering a large mesh takes long itself, and its square has fronts twice as wide.
    if not is_narrow(matrix) and 2 * costs.FRONT_ROW * A.shape[0] >= seconds:
        return False
    return footprint(matrix, True).seconds < seconds


def has_small_factors(A: Operator) -> bool:
    """Return whether all the eigenvalues cost less than a search."""
    return max(A.grid) <= SMALL and _is_dense(A)


def is_cheap_to_search(A: Operator) -> bool:
    """Return whether a traced search for a gap costs little."""
    A = A._pattern_holder
    if A.grid[1:]:
        return has_small_factors(A)
    return A.shape[0] * min(2 * A._factors()[0]._narrow_width() + 1, A.shape[0]) ** 2 <= CHEAP_WORK


def may_pay(A: Operator, point: float, distance: float, radius: float) -> bool:
    """Return whether to search a known operator for a gap that reaches so far from the point."""
    if isinstance(A, Pencil):
        return True
    if A.grid[1:] or A.shape[0] <= SMALL:
        return has_small_factors(A)
    matrix = A.to_scipy()
    if not clearance.seems_clear(matrix, point, distance, radius):
        return False
    return pattern_of(matrix).factoring_seconds(costs.OPTIONAL_GAP) < costs.OPTIONAL_GAP


def certify_gap(
    A: Operator, point: Array, wanted: Flag = True, f: Function | str | None = None
) -> Interval:
    """Return an interval around `point` that holds no eigenvalue. If there is none, it is empty.

    If `f` needs it, that is refused instead, or NaN. A traced search runs only if `wanted`.
    """
    point = frozen(point)
    if isinstance(A, Pencil):
        return _of_pencil(with_mass_interval(A), point, wanted, f)
    factors = [factor._bare() for factor in A._factors()]
    is_known = not is_traced(frozen(factors), point)
    if is_known and not (is_traced(factors) and fits(A)):  # `grad` needs the ends' derivatives
        found = on_host(frozen(A), float(point))
    elif fits(A):
        found = _traced([factor._extremes() for factor in factors], A.grid, point, wanted)
    else:
        raise TypeError(
            f"{A!r} is too large to certify a gap under jit or vmap. Find one outside, by "
            f"lo, hi = jd.gap(A, point), and attach it with A.with_gap(lo, hi). {AS_OPERATOR}"
        )
    lo, hi, inside = _around(point, found.sure, dtype=real_dtype(A.dtype))

    def none_found() -> str:
        at = float(point)
        down, up = (on_host(frozen(A), at) if is_traced(factors) else found).nearest
        size = sum(abs(frozen(factor).to_scipy()).sum(axis=0).max() for factor in factors) + abs(at)
        if at == 0 and min(down, up) <= A.shape[0] * eps(lo) * size:
            return (
                f"The matrix is singular in {lo.dtype}, so there is no gap at 0{_for(f)}: the "
                "nearest eigenvalues are 0 to rounding. Move the point off them: fn.resolvent(z) "
                f"for a pole, fn.fermi_dirac(mu, beta) for a step.{SINGULAR}"
            )
        found_at = [at + side * way for side, way in ((-1, down), (1, up)) if way < 2 * size]
        return (
            f"There is no gap at {at:.6g} that {lo.dtype} can resolve{_for(f)}: the nearest "
            f"eigenvalues are about {' and '.join(f'{x:.9g}' for x in found_at)}. Move the point "
            "between two eigenvalues, or off the real axis: fn.fermi_dirac(mu, beta) for a step, "
            f"fn.resolvent(z) with complex z for a pole. {CURE}"
        )

    ok = True if f is None else require(inside, none_found)
    return Interval(poison(lo, ok), poison(hi, ok))


def _of_pencil(A: Pencil, point: Array, wanted: Flag, f: Function | str | None) -> Interval:
    """Traced, it is the gap of K − point·M around 0, over M's norm (Ostrowski). It has no slope."""
    pair, mass = ScaledPair.of(frozen(A)), mass_interval(A)
    sure: Values
    if is_traced(pair, point, mass):
        at = point.astype(mass.lo.dtype)
        lo, hi = certify_gap(pair.combined(1, -at), xp.zeros_like(at), wanted)
        sure = (xp.stack([-lo, hi]) - 2 * eps(at) * pair.sizes()(1, at)) / mass.hi
    else:
        sure, nearest = pencil_gaps.by_counts(HostPair(pair), float(mass.lo), float(point))
    lo, hi, inside = _around(point, sure, dtype=real_dtype(A.dtype))
    ok = f is None or require(
        inside,
        lambda: (
            f"There is no gap at {float(point):.6g} that {lo.dtype} can resolve{_for(f)}: an "
            f"eigenvalue of the pencil lies about {nearest.min():.3g} from it. Move the point "
            "between two eigenvalues, or off the real axis: fn.fermi_dirac(mu, beta) for a step, "
            "fn.resolvent(z) with complex z for a pole."
        ),
    )
    return Interval(poison(lo, ok), poison(hi, ok))


def _for(f: object) -> str:
    return "" if isinstance(f, str) else f", for the singularity of {f!r}"


def _is_dense(A: Operator) -> bool:
    """Return whether the factors can be diagonalised, and all but one's eigenvalues summed."""
    sizes = sorted(A.grid)
    return sizes[-1] <= MAX_FACTOR and math.prod(sizes[:-1]) <= MAX_FACTOR**2


def _by_eigenvalues(
    factors: Sequence[Matrix],
    densify: Callable[[Matrix], AnyArray],
    point: Array | np.float64,
) -> clearance.Clearance:
    dense = sorted((densify(factor) for factor in factors), key=len)
    return clearance.by_eigenvalues(dense, max(factor._row_terms() for factor in factors), point)


def on_host(A: Operator, point: float) -> clearance.Clearance:
    """Return how far the spectrum of a known operator stays from the point."""
    A._check_entries()
    if _is_dense(A) and (A.grid[1:] or A.shape[0] <= SMALL):
        double = np.result_type(A.dtype, float)
        return _by_eigenvalues(
            A._factors(), lambda M: M.to_scipy().toarray().astype(double), np.float64(point)
        )
    if assembly.can_assemble(A):
        matrix, shift_error = assembly.on_host(A)
        if pattern_of(matrix).fill <= MAX_FILL:
            sure, nearest = clearance.by_counts(matrix, point)
            return clearance.Clearance(sure - shift_error, nearest)
    raise ValueError(f"{A!r} is too large to factor, so no gap can be certified. {CURE}")


@compiled("sizes")
def _traced(
    extremes: list[Matrix], sizes: tuple[int, ...], point: Array, wanted: Flag
) -> clearance.Clearance:
    """A search that is skipped never forms the bands of a Toeplitz factor."""
    point = point.astype(real_dtype(extremes[0].dtype))  # `_around` allows for this rounding

    @in_chunks
    def search() -> clearance.Clearance:
        factors = [matrix._extended(n) for matrix, n in zip(extremes, sizes, strict=True)]
        if factors[1:]:
            return _by_eigenvalues(factors, lambda M: M.to_dense(), point)
        matrix = for_factoring(factors[0])[0]
        sure = clearance.by_cholesky(matrix._with_diagonal(matrix._diagonal() - point), wanted)
        return clearance.Clearance(sure, sure)

    no_gap = clearance.Clearance(*xp.zeros((2, 2), point.dtype))
    found = either(wanted, search, lambda: no_gap)
    # An element of a batch gets the same result whatever the others want.
    return jax.tree.map(lambda x: xp.where(wanted, x, 0), found)


@kernel("dtype")
def _around(point: Array, sure: Values, dtype: DTypeLike) -> tuple[Array, Array, Array]:
    """Return the gap's ends, rounded inward, and whether the point lies between them.

    If it does not, both ends are the point.
    """
    point = point.astype(dtype)
    sure = sure.astype(dtype)
    down, up = sure - (2 * eps(sure) * (xp.abs(point) + xp.abs(sure)) + tiny(sure) / eps(sure))
    lo, hi = point - down, point + up
    inside = (lo < point) & (point < hi)
    return xp.where(inside, lo, point), xp.where(inside, hi, point), inside
