"""From a function and an operator to the checked input of the compiled bounds."""

import jax
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.checks import require
from jaxdecay._core.kernels import compiled, kernel
from jaxdecay._core.numerics import binary_scale, eps
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import Flag, Index, Interval, Values
from jaxdecay.bounds.kernels import METHODS
from jaxdecay.bounds.kernels.base import Inequality
from jaxdecay.bounds.kernels.setting import Axis, Problem, Setting
from jaxdecay.bounds.quadrature import Frame
from jaxdecay.bounds.symbol_ends import with_symbol_ends
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import widened
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.operators import Banded, Matrix, NonHermitian, Operator, Sparse
from jaxdecay.operators.slabs import Slabs
from jaxdecay.spectra import ends
from jaxdecay.spectra.admission import admit_within
from jaxdecay.spectra.attached import add_intervals, attached, interval_of, pinned_factors
from jaxdecay.spectra.known_ends import BAND_WORK
from jaxdecay.spectra.numerical_range import Regions, added, regions_of

SMALL = 2**13  # numbers


def pose(f: Function, A: Operator, entries: tuple[Index, Index] | None = None) -> Problem:
    """Certify the spectra that the bounds need, and check f against them.

    If only the `entries` at these rows and columns are wanted, a rougher spectrum may do.
    """
    if not A._is_hermitian:
        return _pose_without_symmetry(as_function(f), A)
    f = as_function(f)
    whole = attached(A)
    carrying = with_symbol_ends(f, A, lambda: _greatest_distance(A, entries))
    factors = pinned_factors(carrying, Suffices(f, A.dtype) if _is_wide(A) else None)
    intervals = [interval_of(factor) for factor in factors]
    whole = whole or (add_intervals(intervals) if factors[1:] else intervals[0])
    f, lo, hi = admit_within(f, A, whole)
    return Problem(f, Interval(lo, hi), factors)


def _greatest_distance(A: Operator, entries: tuple[Index, Index] | None) -> Values:
    """An upper bound on the steps from the diagonal to any of the entries, or of the matrix."""
    total: Values = 0
    for k, factor in enumerate(A._factors()):
        assert isinstance(factor, Matrix)
        offset: Values = factor._greatest_offset()
        if entries is not None and isinstance(factor, Banded):
            offset = factor._offsets(entries[0][k], entries[1][k]).max(initial=0)
        total += -(-offset // factor._stride)
    return total


def _pose_without_symmetry(f: Function, A: Operator) -> Problem:
    """Each inequality checks f against the region that it uses."""
    general = tuple(map(NonHermitian, A._factors()))
    test = Suffices(f, A.dtype)

    def regions(factor: NonHermitian) -> Regions:
        H, K = (factor._hermitian_part(imaginary) for imaginary in (False, True))
        real = ends.certify(H, test if _is_wide(H) else None)
        return regions_of(factor, real, ends.by_discs(K) if test.is_entire else ends.certify(K))

    ok = A._check_entries()
    each = tuple(map(regions, general))
    f, interval, finite = _in_regions(f._specialised(), each, ok)
    require(finite, lambda: f"The matrix or a parameter of {f!r} is NaN or infinite in {A.dtype}.")
    return Problem(f, interval, (), general, each)


@kernel()
def _in_regions(
    f: Function, regions: tuple[Regions, ...], ok: Flag
) -> tuple[Function, Interval, Array]:
    lo, hi = added(regions).real
    f = f._in_precision(lo.dtype)
    rounding = 2 * eps(lo) * lax.stop_gradient(f._argument_shift(real=True))
    finite = xp.isfinite(hi - lo) & f._is_finite() & ok
    return f, Interval(*(poison(x, finite) for x in widened(lo - rounding, hi + rounding))), finite


def _is_wide(A: Operator) -> bool:
    """Whether its spectrum may cost far more than the bounds."""
    if not isinstance(A, Sparse) or "spectrum" in A._claims or is_traced(A):
        return False
    return A.shape[0] * A._narrow_width() ** 2 > BAND_WORK


def setting_for(problem: Problem, *methods: str) -> Setting:
    """What the inequalities of these methods need to know."""
    needs = {}
    slabs = [factor for factor in problem.factors if isinstance(factor, Slabs)]
    for method in map(METHODS.__getitem__, methods):
        suited = [each for each in method if each.hermitian != bool(problem.general)]
        suited = [each for each in suited if isinstance(each, problem.only or object)]
        for each in (each for each in suited if each.serves_slabs or not slabs):
            if (needed := each.needs(problem, alone=len(suited) == 1)) is not None:
                needs[each.name] = each, needed
    f, interval, factors, _, regions, _ = problem
    spectra = [interval_of(factor) for factor in factors] if factors[1:] else None
    strides = tuple(factor._stride for factor in problem.patterns) or (1,)
    shares_steps = any(band.shares_steps for band in slabs)
    readers, needed = zip(*needs.values(), strict=True) if needs else ((), ())
    return _describe(f, interval, spectra, regions, needed, readers, strides, shares_steps)


def _is_small(*inputs: object) -> bool:
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(inputs)) <= SMALL


@compiled("readers", "strides", "shares_steps")
def _describe(
    f: Function,
    interval: Interval,
    spectra: list[Interval] | None,
    regions: tuple[Regions, ...],
    needed: tuple[object, ...],
    readers: tuple[Inequality, ...],
    strides: tuple[int, ...],
    shares_steps: bool,
) -> Setting:
    frame = Frame.around(*interval)
    frames = tuple(Frame.around(*widened(*each)) for each in spectra) if spectra else (frame,)
    whole = added(regions) if regions else None
    if whole:  # the real parts may span far less than the matrix's size
        frame = frame._replace(unit=binary_scale(xp.maximum(frame.unit / 2, whole.size)))
        frames = (frame,) * len(regions)
    first_counted = len(strides) - 1 if shares_steps else 0
    axes = tuple(
        Axis((each.hi - each.lo) / 2 * frame.per_unit, stride, index, index >= first_counted)
        for index, (each, stride) in enumerate(zip(frames, strides, strict=True))
    )
    setting = Setting(frame, axes, frames, {}, regions=whole)
    pairs = zip(readers, needed, strict=True)
    return setting._replace(facts={each.name: each.read(raw, f, setting) for each, raw in pairs})


def spans_of(problem: Problem, offsets: list[Values]) -> tuple[int, ...]:
    """One more than each factor's greatest offset. A plain call's shapes ignore the column."""
    seen = [known(offset) if is_traced(frozen(problem[:-1])) else None for offset in offsets]
    return tuple(
        o.size if s is None else int(s.max()) + 1 for o, s in zip(offsets, seen, strict=True)
    )
