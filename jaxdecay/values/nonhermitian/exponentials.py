"""Products with e^M and φ₁(M): the choice between steps and squaring."""

import functools
import math

import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csgraph

from jaxdecay._arrays import vmap, xp
from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_DEGREE
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._core.numerics import eps, norm, tiny
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import either
from jaxdecay._jax.tracing import frozen, host_value, is_traced, surely
from jaxdecay._types import Flag, Interval, Values
from jaxdecay.operators import NonHermitian
from jaxdecay.operators.graph import Graph
from jaxdecay.spectra import ends
from jaxdecay.spectra.numerical_range import box_extents, disc_extents, weights_of
from jaxdecay.spectra.traced_ends import gershgorin
from jaxdecay.values.nonhermitian.squaring import FUSED, States, squared_times, states_among
from jaxdecay.values.nonhermitian.stepping import STEPS_WORTH, Measures, exponential_times
from jaxdecay.values.polynomial.degrees import log_tolerance
from jaxdecay.values.request import Request
from jaxdecay.values.result import BlockResult
from jaxdecay.values.tolerance import OutOfReachError

HARMLESS_GROWTH = 2.0  # below e to this power, a cheap bound on ‖e^M‖ is not worth sharpening
ALWAYS_SQUARED = FUSED  # up to so many rows, no steps are compiled
# The most states that are squared. Traced code reserves their memory even if it takes steps.
MOST_KNOWN_STATES, MOST_TRACED_STATES = 4096, 2048
FEW_STATES = 64  # so few are not searched for those that v can reach
PRODUCTS_TO_START = 18  # dense ones, for the series and its error
PRODUCTS_TO_PLAN = 80  # on the host, as long as a schedule and the shortest series take
PASSES_TO_SQUARE = 200  # over a dense matrix on the host, for about twenty squarings


class Exponentials:
    """This multiplies one block by exponentials of one matrix, at these `scales`."""

    def __init__(self, request: Request, A: NonHermitian, v: Array, scales: list[Array]) -> None:
        self.request = request
        self.A = A
        self.v = v
        self.scales = scales
        self.may_square = request.method is None and request.degree is None
        self.most_states = MOST_KNOWN_STATES if request.is_known else MOST_TRACED_STATES

    def times(
        self,
        scale: Array,
        shift: Array,
        slack: Array,
        log_factor: Values,
        log_length: Values,
        is_phi1: bool,
    ) -> BlockResult:
        """Return the product with the function of scale·(A + shift), for one scale or a vector.

        The tolerance is divided by e^log_factor. A relative one gets the working precision, which
        costs little more than any.
        """
        request = self.request
        problem = scale, shift, slack, self.v
        if self.may_square and self.A.shape[0] <= ALWAYS_SQUARED:
            return _squared(self.A, None, *problem, is_phi1)
        log_tol = log_tolerance(request.tolerance.tol)
        log_tol = _less(math.nan if log_tol is None else log_tol, frozen(log_factor), slack)
        measures, is_tame = self.measures
        measures = measures._replace(slack=slack)
        can_square = self.may_square and self.size <= self.most_states
        squares: Flag = False
        if can_square:
            per_product = costs.chebyshev(
                1, (self.A._arcs.size + 3 * len(self.v)) * self.v.shape[1]
            )
            per_square = costs.dense_product(self.size)
            squares = _is_stiff(*frozen((self.A._main, measures, scale)), per_product, per_square)
        if surely(np.all, squares):
            return _squared(self.A, self.reachable, *problem, is_phi1)

        inputs = self.A, measures, scale, shift, self.v, log_tol, log_length, request.differentiated
        for most in (request.max_degree, MAX_DEGREE):
            stepped, fits = _stepped(*inputs, squares, is_phi1, request.degree, most)
            if not surely(lambda flags: not flags.all(), fits):
                break
        if not can_square:
            if surely(lambda flags: not flags.all(), fits):
                raise OutOfReachError(
                    f"This exponential needs more than {STEPS_WORTH * MAX_DEGREE:,} products with "
                    f"the matrix, and squaring serves at most {MOST_KNOWN_STATES:,} states, with "
                    "no method= or degree=. Take a shorter time."
                )
            return _finished(stepped)
        wanted = _wants_squaring(*frozen((stepped, self.v)), is_tame, log_tol)
        if surely(np.logical_not, wanted):
            return _finished(stepped)
        return _or_squared(stepped, wanted, self.A, self.reachable, *problem, is_phi1)

    @functools.cached_property
    def measures(self) -> tuple[Measures, Array]:
        """These are A's measures, and whether they keep every exponential from growing much.

        The spectra of H and K are searched only if their discs do not.
        """
        fixed = frozen(self.A)
        measures, parts, is_tame = _measured(fixed, frozen(self.scales))
        if not surely(bool, is_tame):
            for k in range(1 + any(map(xp.iscomplexobj, self.scales))):
                parts[k] = ends.certify_unless(is_tame, parts[k], fixed._hermitian_part(k == 1))
            measures = measures._replace(box=box_extents(parts[0], parts[1], measures.radii))
        return measures, is_tame

    @functools.cached_property
    def reachable(self) -> States | None:
        """These are the states that v can reach, if they are known and far from all."""
        n = self.A.shape[0]
        if n <= FEW_STATES or is_traced(self.v):
            return None
        sources = np.flatnonzero(host_value(self.v).any(axis=1))
        if not 0 < sources.size <= self.most_states:
            return None
        nodes = _reached(self.A._graph, sources.tobytes())
        return states_among(self.A, nodes) if nodes.size <= min(self.most_states, 0.8 * n) else None

    @property
    def size(self) -> int:
        """This is the number of states that squaring would hold."""
        return self.reachable.nodes.size if self.reachable else self.A.shape[0]


@functools.lru_cache(maxsize=8)
def _reached(graph: Graph, sources: bytes) -> np.ndarray:
    """Return the rows that a product can fill, starting from the rows `sources`."""
    rows, columns = graph.arcs
    n = graph.n
    starts = np.frombuffer(sources, np.intp)
    ends = np.append(columns, np.full(starts.size, n)), np.append(rows, starts)
    arcs = scipy.sparse.csr_array((np.ones(ends[0].size), ends), (n + 1, n + 1))
    return np.sort(csgraph.breadth_first_order(arcs, n, return_predecessors=False)[1:])


@kernel()
def _less(log_tol: Values, log_factor: Array, like: Array) -> Array:
    return xp.asarray(log_tol - log_factor, like.dtype)


@kernel()
def _is_stiff(
    diagonal: Array, measures: Measures, scale: Array, per_product: float, per_square: float
) -> Array:
    """Return for each scale whether squaring is much the faster. Steps certify more digits."""
    size = xp.abs(scale) * max_or_nan(xp.abs(diagonal - diagonal.mean()) + measures.radii[0])
    by_squaring = (PRODUCTS_TO_START + 3 * xp.log2(2 + size)) * per_square
    return size * per_product > costs.STIFF + by_squaring


def _stepping_seconds(
    A: NonHermitian, measures: Measures, scale: Array, shift: Array, v: Array, *_: object
) -> float:
    """Return NumPy's time. Poisson's series takes about as many products as the norm."""
    main = host_value(A._main)
    size = float(abs(main - main.mean()).max()) + float(host_value(measures.radii).max())
    products = (2 * size * abs(host_value(scale)).astype(float) + PRODUCTS_TO_PLAN).sum()
    return costs.host_products(products, (A._arcs.size + 3 * len(v)) * v.shape[1])


def _squaring_seconds(A: NonHermitian, states: States | None, scale: Array, *_: object) -> float:
    """Return NumPy's time. Its products are as fast as XLA's, but not the work around them."""
    n = states.nodes.size if states else A.shape[0]
    return scale.size * costs.host_products(PASSES_TO_SQUARE, n * n)


@kernel("is_phi1", "degree", "max_degree", seconds=_stepping_seconds)
def _stepped(
    A: NonHermitian,
    measures: Measures,
    scale: Array,
    shift: Array,
    v: Array,
    log_tol: Array | float,
    log_length: Array | float,
    differentiated: Flag,
    is_skipped: Flag,
    is_phi1: bool,
    degree: int | None,
    max_degree: int,
) -> tuple[BlockResult, Array]:
    """Return the product, and whether its work fits or is skipped. If not done, it errs by inf."""

    def at(scale: Array, is_skipped: Array) -> tuple[BlockResult, Array]:
        goals = log_tol, log_length, differentiated, is_skipped
        return exponential_times(A, measures, scale, shift, v, *goals, is_phi1, degree, max_degree)

    skips = xp.broadcast_to(is_skipped, scale.shape)
    product, is_done = (vmap(at) if scale.ndim else at)(scale, skips)
    return product, is_done | skips


@kernel("is_phi1", seconds=_squaring_seconds)
def _squared(
    A: NonHermitian,
    states: States | None,
    scale: Array,
    shift: Array,
    slack: Array,
    v: Array,
    is_phi1: bool,
) -> BlockResult:
    return _finished(_each_squared(A, states, scale, shift, slack, v, is_phi1))


def _each_squared(
    A: NonHermitian,
    states: States | None,
    scale: Array,
    shift: Array,
    slack: Array,
    v: Array,
    is_phi1: bool,
) -> BlockResult:
    def at(scale: Array) -> BlockResult:
        return squared_times(A, states, scale, shift, slack, v, is_phi1)

    return (vmap(in_chunks(at)) if scale.ndim else at)(scale)


@kernel()
def _wants_squaring(stepped: BlockResult, v: Array, is_tame: Array, log_tol: Array) -> Array:
    """Steps are also given up where their bound on ‖e^M‖ has cost half of the digits."""
    size = xp.maximum(norm(stepped.value, axis=-2), norm(v, axis=0))
    allowed = xp.fmax(xp.exp(log_tol), eps(size) ** 0.5 * size)
    is_loose = ~is_tame & (stepped.by_column > allowed)
    return (is_loose | xp.isinf(stepped.by_column)).any()


@kernel("is_phi1", seconds=lambda stepped, wanted, *args: _squaring_seconds(*args))
def _or_squared(
    stepped: BlockResult,
    wanted: Array,
    A: NonHermitian,
    states: States | None,
    scale: Array,
    shift: Array,
    slack: Array,
    v: Array,
    is_phi1: bool,
) -> BlockResult:
    """Return for each column the product with the smaller error."""

    def lesser() -> BlockResult:
        # An element of a batch that does not want this must not lengthen it.
        squared = _each_squared(A, states, xp.where(wanted, scale, 0), shift, slack, v, is_phi1)
        is_better = wanted & (squared.by_column < stepped.by_column)
        return BlockResult(
            xp.where(is_better[..., None, :], squared.value, stepped.value),
            xp.where(is_better, squared.by_column, stepped.by_column),
            xp.where(is_better[..., None, :], squared.by_entry, stepped.by_entry),
        )

    return _finished(either(wanted, lesser, lambda: stepped))


@kernel()
def _finished(product: BlockResult) -> BlockResult:
    """Put NaN in each column that failed."""
    value, by_column, by_entry = product
    ok = xp.isfinite(by_column) & xp.isfinite(value).all(axis=-2)
    spread = ok[..., None, :]
    return BlockResult(poison(value, spread), poison(by_column, ok), poison(by_entry, spread))


@kernel(seconds=in_a_few_passes)
def _measured(A: NonHermitian, scales: list[Array]) -> tuple[Measures, list[Interval], Array]:
    """Measure A by its discs alone.

    Returns:
        The measures.
        The intervals of the Hermitian parts H and K that went into them.
        Whether those intervals keep every exponential from growing much.
    """
    radii = A._line_sums(xp.abs(A._arcs))
    terms = A._line_terms()
    H = A._hermitian_part()
    K = A._hermitian_part(imaginary=True)
    parts = [ends.by_discs(H), gershgorin(K._diagonal(), K._radii(), K._row_terms())]
    box = box_extents(parts[0], parts[1], radii)
    every = xp.concatenate([s.ravel() for s in scales])
    extents = xp.vstack([disc_extents(A._main, radii, terms), box])
    enough = (weights_of(every) @ extents.T).min(axis=1) <= HARMLESS_GROWTH
    if not (xp.iscomplexobj(every) or xp.iscomplexobj(A._arcs)):
        enough |= xp.where(every > 0, (A._arcs >= 0).all(), (A._arcs <= 0).all())
    coupling = 2 * H._hopping().sum() * (1 + (terms + 4) * eps(box)) + terms * tiny(box)
    return Measures(radii, box, terms, coupling), parts, enough.all()
