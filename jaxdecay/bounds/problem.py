"""From a function and an operator to the views in which a method bounds its entries."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.checks import check_size, require
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import binary_scale, eps
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import Flag, Index, Interval, Values
from jaxdecay.bounds.constant import symbol_views, with_symbol_range
from jaxdecay.bounds.kernels.agmon import Agmon, has_wells
from jaxdecay.bounds.kernels.base import CauchyKernel, LaplaceKernel
from jaxdecay.bounds.kernels.hopping import Hopping
from jaxdecay.bounds.kernels.norm import Norm
from jaxdecay.bounds.kernels.pivots import Pivots
from jaxdecay.bounds.kernels.scaled import Scaled
from jaxdecay.bounds.kernels.walk import Walk
from jaxdecay.bounds.measured import cauchy_nodes, has_measure
from jaxdecay.bounds.methods import SYMBOL
from jaxdecay.bounds.points import Frame
from jaxdecay.bounds.symbol_ends import with_symbol_ends
from jaxdecay.bounds.views import View
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import widened
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.nonhermitian import NonHermitian
from jaxdecay.operators.slabs import Slabs
from jaxdecay.operators.sparse import Sparse
from jaxdecay.spectra.admission import admit_within, admit_without_gaps
from jaxdecay.spectra.attached import (
    add_intervals,
    attached,
    interval_of,
    pinned_factors,
    scaled_interval,
    with_scaled_interval,
)
from jaxdecay.spectra.ends import by_discs, certify, scaled_by_discs
from jaxdecay.spectra.known_ends import BAND_WORK
from jaxdecay.spectra.numerical_range import Regions, added, regions_of
from jaxdecay.spectra.toeplitz import was_built_toeplitz

LARGE_GRID = 2**16  # points of a stencil, past which the "scaled" bound saves work
MOST_PIVOTS = 2**24  # rows times nodes, unless the caller names the method
PIVOT_ARRAYS = 16  # each as large as that product
LONG_CHAIN = 100  # rows, from which a chain's ends move no Chebyshev bound below the walk's
# Along all the axes of a stencil together. The two rest on different arguments, so one axis cannot
# take the first while another takes the second.
BY_WALKS, BY_WELLS = (Walk, Hopping), (Agmon, Hopping)


class Problem(NamedTuple):
    """A problem is a function in its domain, with an operator and the view of it as a whole.

    With no operator, it stands for every matrix that has the view's spectrum.
    """

    f: Function
    A: Operator | None
    whole: View


def pose(
    f: Function,
    A: Operator,
    method: Sequence[type] = (),
    entries: tuple[Index, Index] | None = None,
    finds_gaps: bool = True,
) -> Problem:
    """Certify the spectra that the bounds need, and check f against them.

    It saves work to name the `method`. If only the `entries` at these rows and columns are wanted,
    a rougher spectrum may do.
    """
    f = as_function(f)
    if not A._is_hermitian:
        return _pose_without_symmetry(f, A)
    if list(method) == SYMBOL:
        A = with_symbol_range(A)
    graph = A._as_graph()
    coordinates = tuple(range(len(A.grid))) if graph is A else None
    if Scaled in method and has_measure(f, A.dtype, CauchyKernel):
        graph = with_scaled_interval(graph)
    whole = attached(graph)
    carrying = with_symbol_ends(f, graph, lambda: _greatest_distance(graph, entries))
    factors = pinned_factors(carrying, Suffices(f, A.dtype) if _is_wide(graph) else None)
    ends = tuple(interval_of(factor) for factor in factors)
    f, lo, hi = (admit_within if finds_gaps else admit_without_gaps)(
        f, graph, whole or (add_intervals(list(ends)) if ends[1:] else ends[0])
    )
    return Problem(f, A, View(frame_around(lo, hi), factors, ends, coordinates=coordinates))


@kernel()
def frame_around(lo: Array, hi: Array) -> Frame:
    """Return `Frame.around`, outside a kernel."""
    return Frame.around(lo, hi)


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
    factors = tuple(map(NonHermitian, A._factors()))
    test = Suffices(f, A.dtype)

    def regions(factor: NonHermitian) -> Regions:
        H, K = (factor._hermitian_part(imaginary) for imaginary in (False, True))
        real = certify(H, test if _is_wide(H) else None)
        return regions_of(factor, real, by_discs(K) if test.is_entire else certify(K))

    ok = A._check_entries()
    each = tuple(map(regions, factors))
    f, frame, finite = _in_regions(f._specialised(), each, ok)
    require(finite, lambda: f"The matrix or a parameter of {f!r} is NaN or infinite in {A.dtype}.")
    return Problem(f, A, View(frame, factors, regions=each, coordinates=tuple(range(len(each)))))


@kernel()
def _in_regions(
    f: Function, regions: tuple[Regions, ...], ok: Flag
) -> tuple[Function, Frame, Array]:
    whole = added(regions)
    lo, hi = whole.real
    f = f._in_precision(lo.dtype)
    rounding = 2 * eps(lo) * lax.stop_gradient(f._argument_shift(real=True))
    finite = xp.isfinite(hi - lo) & f._is_finite() & ok
    frame = Frame.around(*(poison(x, finite) for x in widened(lo - rounding, hi + rounding)))
    # The real parts may span far less than the matrix's size.
    return f, frame._replace(unit=binary_scale(xp.maximum(frame.unit / 2, whole.size))), finite


def _is_wide(A: Operator) -> bool:
    """Whether its spectrum may cost far more than the bounds."""
    if not isinstance(A, Sparse) or "spectrum" in A._claims or is_traced(A):
        return False
    return A.shape[0] * A._narrow_width() ** 2 > BAND_WORK


def views_for(problem: Problem, method: Sequence[type]) -> list[View]:
    """Return the views in which this method bounds entries. The first is that of the whole."""
    return views_by_moduli(problem, method) + views_by_symbol(problem, method)


def views_by_symbol(problem: Problem, method: Sequence[type]) -> list[View]:
    """Return the views along single axes that keep the signs of constant coefficients."""
    if problem.A is None or not set(SYMBOL) & set(method):
        return []
    return symbol_views(problem.f, problem.A, problem.whole, _is_by_name(method))


def views_by_moduli(problem: Problem, method: Sequence[type]) -> list[View]:
    """Return the view of the whole, and for a stencil those by its slabs."""
    whole = described(problem, problem.whole, method)
    A = problem.A
    wants_axes = {Walk, Hopping, Agmon} & set(method)
    if A is None or whole.coordinates or not wants_axes:
        return [whole]
    if not has_measure(problem.f, problem.whole.frame.lo.dtype, LaplaceKernel, real_only=False):
        return [whole]
    together = _by_slabs(problem, A._slabs(together=True), method)
    if len(A.grid) == 1:
        return [whole, together]
    by_walk, by_wells = (dataclasses.replace(together, only=only) for only in (BY_WALKS, BY_WELLS))
    views = [whole, by_walk]
    if together.wells:
        views.append(by_wells)
    if together.factors[0].shares_steps and len(wants_axes) > 1:
        views += axes_alone(problem, method)
    return views


def axes_alone(problem: Problem, method: Sequence[type]) -> list[View]:
    """Return a stencil's views along one axis each. Their bounds hold for whole blocks, in norm."""
    assert problem.A is not None
    return [_by_slabs(problem, (band,), method) for band in problem.A._slabs(together=False)]


def _by_slabs(problem: Problem, bands: tuple[Slabs, ...], method: Sequence[type]) -> View:
    coordinates = tuple(band.axis for band in bands)
    return described(problem, View(problem.whole.frame, bands, coordinates=coordinates), method)


def described(problem: Problem, view: View, method: Sequence[type]) -> View:
    """Return the view with what the plan needs to know of its values, which may be known here."""
    by_name = _is_by_name(method)
    if Pivots in method and len(view.factors) == 1 and not view.is_by_slabs:
        view = dataclasses.replace(
            view, is_tridiagonal=takes_pivots(problem.f, *view.factors, by_name)
        )
    if view.regions or not view.factors:
        return view
    numbered = list(enumerate(view.factors))
    chains = [k for k, factor in numbered if _is_long_chain(factor)]
    wells = [k for k, factor in numbered if Agmon in method and has_wells(factor, by_name)]
    if wells and not has_measure(problem.f, problem.whole.frame.lo.dtype, LaplaceKernel):
        wells = []
    scaled = None
    if Scaled in method and _may_gain_by_scaling(problem, view, by_name):
        scaled = _scaled_interval(problem, view.factors[0])
    return dataclasses.replace(view, chains=tuple(chains), wells=tuple(wells), scaled=scaled)


def _is_by_name(method: Sequence[type]) -> bool:
    """Only the lists that the library chooses itself fall back on the norm everywhere."""
    return Norm not in method


def affords_pivots(f: Function, A: Operator) -> bool:
    """Return whether f has a real Cauchy measure, and the tables of its pivots are small."""
    return 0 < A.shape[0] * cauchy_nodes(f, A.dtype) <= MOST_PIVOTS


def takes_pivots(f: Function, matrix: Matrix, by_name: bool = False) -> bool:
    """Return whether a matrix gets pivots. Unasked, a Toeplitz band keeps its O(1) walk."""
    if not matrix._is_tridiagonal():
        return False
    if not by_name:
        return not was_built_toeplitz(matrix) and affords_pivots(f._specialised(), matrix)
    entries = PIVOT_ARRAYS * matrix.shape[0] * cauchy_nodes(f, matrix.dtype)
    check_size(entries, 'The tables for "pivots"', 'Use method="best".')
    return entries > 0


def _scaled_interval(problem: Problem, matrix: Matrix) -> Interval:
    """On a large grid whose interval the caller gave, a search would dwarf the bounds."""
    assert problem.A is not None
    is_large_grid = problem.whole.coordinates is None and matrix.shape[0] > LARGE_GRID
    if is_large_grid and "spectrum" in problem.A._claims and "scaled" not in problem.A._claims:
        return scaled_by_discs(matrix._bare())
    return scaled_interval(matrix)


def _is_long_chain(factor: Matrix) -> bool:
    is_long = type(factor) is Banded and factor.bandwidth == 1 and factor.shape[0] >= LONG_CHAIN
    return is_long and factor._is_surely_toeplitz()


def _may_gain_by_scaling(problem: Problem, view: View, by_name: bool) -> bool:
    matrix, *others = view.factors
    if others or view.is_by_slabs:
        return False
    # On a constant diagonal it is `ChebyshevResolvent` again, and it needs M ≥ 0.
    is_indefinite = isinstance(problem.f, Gapped) and problem.f.needed
    if not by_name and (matrix._has_constant_diagonal() or is_indefinite):
        return False
    return has_measure(problem.f, problem.whole.frame.lo.dtype, CauchyKernel)
