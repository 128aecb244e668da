"""The two ways to run shifted solves: SuperLU for plain values, and JAX for any others."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdecay import _costs as costs
from jaxdecay._numerics import real_dtype
from jaxdecay._tracing import compiled, frozen, poison
from jaxdecay._types import AnyArray, Flag, SciPyMatrix, Tree, Values
from jaxdecay.factor import assembly
from jaxdecay.factor.iterative import IterativeSolver, TracedIterativeSolver, trial_steps
from jaxdecay.factor.projected_solver import ProjectedSolver
from jaxdecay.factor.superlu import HostSolver
from jaxdecay.factor.symbolic import MAX_FILL, MAX_ROWS, MAX_STORED, pattern_of
from jaxdecay.factor.traced import MAX_BAND, NARROW, footprint, for_factoring, is_narrow
from jaxdecay.factor.traced_solver import TracedSolver
from jaxdecay.operators import Matrix, Operator
from jaxdecay.operators.graph import Graph
from jaxdecay.operators.projection import Projection
from jaxdecay.routes.rational import sums
from jaxdecay.routes.rational.sums import PartialFractions, Selection, Spectrum
from jaxdecay.routes.result import Approximation
from jaxdecay.routes.tolerance import OutOfReachError

BLOCK_ENTRIES = 2**22
TRIAL = 1 / 4
NO_FACTOR = "Pass degree=... for a polynomial, which needs none; .error tells what it achieved."


class OnHost:
    """SuperLU in double precision, with the results rounded to the caller's."""

    name = "sparse factorisations"
    kind: type[HostSolver] = HostSolver

    def __init__(self, A: Operator, slack: Values) -> None:
        self.A, self.slack, self.floor = A, slack, costs.SUPERLU_ROW * A.shape[0]
        self.assemble = functools.cache(lambda: assembly.on_host(A))

    @property
    def matrix(self) -> SciPyMatrix:
        return self.assemble()[0]

    def ordering_seconds(self) -> float:
        return pattern_of(self.matrix).ordering_seconds

    def least_seconds(self) -> float:
        """A floor for the ordering and one factorisation; 0 if they are refused at once."""
        pattern = pattern_of(self.matrix)
        return (
            0.0
            if pattern.is_hopeless
            else pattern.ordering_seconds + pattern.least_factoring_seconds
        )

    def pole_seconds(self, factorisations: int, columns: int) -> float:
        """The rough time for one pole."""
        pattern = pattern_of(self.matrix)
        if pattern.fill == math.inf:
            raise OutOfReachError(
                f"The matrix is past the size limit of a sparse factorisation: {MAX_ROWS:,} rows "
                f"and {MAX_STORED:,} entries. {NO_FACTOR}"
            )
        if pattern.fill > MAX_FILL:
            raise OutOfReachError(
                f"The factorisation would take {pattern.fill:.3g} entries, past the size limit of "
                f"{MAX_FILL:,}. {NO_FACTOR}"
            )
        solving = (
            columns * costs.SOLVE_ENTRY * (pattern.fill + costs.RESIDUAL_ENTRIES * self.A.shape[0])
        )
        return factorisations * pattern.factoring_seconds() + costs.SUPERLU_CALL + solving

    def times_block(
        self, parts: list[PartialFractions], spectrum: Spectrum, v: AnyArray
    ) -> Sequence[Array]:
        """f(A) v, the error of each column, and that of each entry."""
        value, whole, each = self._run(sums.times_block, parts, spectrum, v)
        dtype = np.result_type(_dtype(self.A, parts), v.dtype)
        lengths = np.hypot.reduce(abs(value), initial=0)
        return rounded(value, dtype, (whole, lengths), (each, abs(value)))

    def selected(
        self, parts: list[PartialFractions], spectrum: Spectrum, wanted: Selection, ok: Flag
    ) -> Approximation:
        """Entries on the pattern, or the trace, from the factors. Known values have passed `ok`."""
        wanted = wanted._replace(enough=float(wanted.enough))
        value, error = map(np.asarray, self._run(sums.selected, parts, spectrum, wanted))
        if wanted.pairs is None:
            return self._as_diagonal(parts, value, error)
        return Approximation(*rounded(value, _dtype(self.A, parts), (error, np.abs(value))))

    def diagonal_by_columns(
        self, parts: list[PartialFractions], spectrum: Spectrum, summed: bool
    ) -> Approximation:
        """The same from every column, which also serves complex poles and gaps."""
        n, values, errors = self.A.shape[0], [], []
        width = max(BLOCK_ENTRIES // n, 1)
        for first in range(0, n, width):
            units = np.eye(n, min(width, n - first), -first)
            block, _, each = self._run(sums.times_block, parts, spectrum, units)
            values.append(block.diagonal(-first).copy())
            errors.append(each.diagonal(-first).copy())
        value, error = np.concatenate(values), np.concatenate(errors)
        if summed:
            total = np.array(math.fsum(value.real) + 1j * math.fsum(value.imag))
            return self._as_diagonal(parts, total, error.sum())
        return self._as_diagonal(parts, value, error.max())

    def _as_diagonal(
        self, parts: list[PartialFractions], value: np.ndarray, error: AnyArray
    ) -> Approximation:
        dtype = _dtype(self.A, parts, on_diagonal=True)
        return Approximation(*rounded(value, dtype, (error, np.abs(value).max())))

    @functools.cached_property
    def _solver(self) -> HostSolver:
        solver = self.kind(self.matrix)
        solver.shift_error = self.assemble()[1] + float(self.slack)
        return solver

    def _run(self, compute: Callable[..., Tree], *inputs: object) -> Tree:
        def widened(x: object) -> object:
            if isinstance(x, Array) and x.dtype.kind in "fc":
                return np.asarray(x, np.result_type(x.dtype, float))
            return x

        with np.errstate(all="ignore"):
            return compute(self._solver, *jax.tree.map(widened, inputs))


class IteratingOnHost(OnHost):
    """Conjugate gradients, for a graph that would fill in. A trial run tells how fast they are."""

    name, kind = "conjugate gradients", IterativeSolver

    def __init__(self, host: OnHost, shift: float) -> None:
        super().__init__(A := host.A, host.slack)
        self.assemble = host.assemble
        self.shift, self.step = shift, costs.conjugate_step(A.shape[0], assembly.stored_entries(A))

    def pole_seconds(self, factorisations: int, columns: int) -> float:
        """The trial may take a share of the time that ordering the matrix would."""
        steps = trial_steps(
            self.matrix, self.shift, int(TRIAL * self.ordering_seconds() / self.step)
        )
        return columns * steps * self.step


class InJax:
    """Cholesky factors that can be traced. A shift that may be indefinite squares the matrix."""

    name = "factorisations in JAX"

    def __init__(
        self,
        A: Operator,
        slack: Values,
        real_poles: bool,
        is_plain: bool,
        projection: Projection | None,
    ) -> None:
        self.projection = projection
        self.A, self.slack, self.real_poles, n = A, slack, real_poles, A.shape[0]
        self.narrow = narrow = (
            n <= NARROW * max(A.grid) if A.grid[1:] else is_narrow(A._factors()[0])
        )
        self.set_up = costs.COMPILE if narrow or not is_plain else costs.DISSECTING
        self.floor = costs.band_cholesky(min(n, MAX_BAND), 0) if narrow else costs.FRONT_ROW * n

    def pole_seconds(self, factorisations: int, columns: int) -> float:
        """The rough time for one pole."""
        entries, seconds = footprint(self._assembled[0], squared=not self.real_poles)
        if seconds == math.inf:
            raise OutOfReachError(f"The factorisation is past its size limit. {NO_FACTOR}")
        return factorisations * seconds + columns * costs.SOLVE_ENTRY * entries

    def times_block(
        self, parts: list[PartialFractions], spectrum: Spectrum, v: Array
    ) -> Sequence[Array]:
        """f(A) v, the error of each column, and that of each entry."""
        return _traced_block(*self._assembled, self.projection, parts, spectrum, v)

    def selected(
        self, parts: list[PartialFractions], spectrum: Spectrum, wanted: Selection, ok: Flag
    ) -> Approximation:
        """Entries on the pattern, or the trace, from the factors."""
        matrix, shift_error = self._assembled
        may_square = (
            wanted.may_be_indefinite and footprint(matrix, True).seconds < costs.OPTIONAL_GAP
        )
        pairs = None if wanted.pairs is None else Graph(matrix.shape[0], *wanted.pairs)
        return _traced_selection(
            matrix,
            shift_error,
            self.projection,
            parts,
            spectrum,
            wanted.enough,
            wanted.null,
            ok,
            pairs,
            wanted.summed,
            may_square,
        )

    @functools.cached_property
    def _assembled(self) -> tuple[Matrix, Array]:
        A = self.A._bare()
        return assembly.assembled(A), assembly.assembly_error(frozen(A), self.slack)


class IteratingInJax(InJax):
    """Conjugate gradients, traced. Nothing tells their speed, so they are a last resort."""

    name = "conjugate gradients in JAX"

    def pole_seconds(self, factorisations: int, columns: int) -> float:
        step = costs.conjugate_step(self.A.shape[0], assembly.stored_entries(self.A))
        return columns * costs.UNKNOWN_STEPS * step

    def times_block(
        self, parts: list[PartialFractions], spectrum: Spectrum, v: Array
    ) -> Sequence[Array]:
        return _traced_block(*self._assembled, self.projection, parts, spectrum, v, iterates=True)


Factoriser = OnHost | InJax


def _dtype(A: Operator, parts: list[PartialFractions], on_diagonal: bool = False) -> np.dtype:
    """Poles come in conjugate pairs, so the result is real unless f or A is not."""
    numbers = [(p.multipliers, p.shifts, p.fit and p.fit.like) for p in parts]
    plain = real_dtype(A.dtype) if on_diagonal else A.dtype
    is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(numbers)))
    return np.result_type(plain, np.complex64) if is_complex else plain


def _narrowed(value: AnyArray, dtype: DTypeLike) -> Values:
    return (value if np.dtype(dtype).kind == "c" else value.real).astype(dtype)


def rounded(value: np.ndarray, dtype: np.dtype, *errors: tuple[Values, Values]) -> list[Array]:
    """A result from the host in the caller's precision; each error comes with the value's size."""
    info = np.finfo(dtype)
    lost = info.tiny * value.size**0.5
    with np.errstate(over="ignore", under="ignore"):
        bounds = [
            (e + info.eps * size + lost * (e > 0)) * (1 + 2 * float(info.eps)) for e, size in errors
        ]
        value = _narrowed(value, dtype)
        overflow = 0 if np.isfinite(value).all() else np.inf
        return jax.device_put([value, *(np.asarray(b + overflow, info.dtype) for b in bounds)])


def _in_order(projection: Projection | None, position: np.ndarray | None) -> Projection | None:
    """The projection for a matrix whose rows have moved to these positions, if they have."""
    if projection is None or position is None:
        return projection
    return projection.reordered(np.argsort(position))


@compiled("iterates")
def _traced_block(
    A: Matrix,
    shift_error: Array,
    projection: Projection | None,
    parts: list[PartialFractions],
    spectrum: Spectrum,
    v: Array,
    iterates: bool = False,
) -> Sequence[Array]:
    matrix, position = (A, None) if iterates else for_factoring(A)
    kind = TracedIterativeSolver if iterates else TracedSolver
    solver = kind(matrix, shift_error, projection=_in_order(projection, position))
    moved = v if position is None else v[np.argsort(position)]
    value, whole, each = sums.times_block(solver, parts, spectrum, moved)
    if position is not None:
        value, each = value[position], each[position]
    value = _narrowed(value, jnp.result_type(_dtype(A, parts), v))
    ok = jnp.isfinite(whole) & jnp.isfinite(value).all(axis=0)
    return poison(value, ok), poison(whole, ok), poison(each, ok)


@compiled("listed", "summed", "may_square")
def _traced_selection(
    A: Matrix,
    shift_error: Array,
    projection: Projection | None,
    parts: list[PartialFractions],
    spectrum: Spectrum,
    enough: float | Array,
    null: Array | None,
    ok: Flag,
    listed: Graph | None,
    summed: bool,
    may_square: bool,
) -> Approximation:
    """The pairs are static, as the edges of a graph."""
    matrix, position = for_factoring(A)
    pairs = None if listed is None else (listed.rows, listed.columns)
    if pairs and position is not None:
        pairs = position[pairs[0]], position[pairs[1]]
    if null is not None and pairs is None and position is not None:
        null = null[np.argsort(position)]
    if (projection := _in_order(projection, position)) is None:
        solver = TracedSolver(matrix, shift_error, may_square)
    else:
        solver = ProjectedSolver(matrix, shift_error, projection)
    value, error = sums.selected(
        solver, parts, spectrum, Selection(pairs, summed, enough, null=null)
    )
    if not (summed or pairs or position is None):
        value = value[position]
    value = _narrowed(value, _dtype(A, parts, on_diagonal=pairs is None))
    ok = ok & jnp.isfinite(error).all() & jnp.isfinite(value).all()
    return Approximation(poison(value, ok), poison(error, ok))
