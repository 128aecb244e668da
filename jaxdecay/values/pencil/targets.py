"""Each target of a pencil, from its function's products with blocks of columns."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.checks import MAX_SPARSE_ENTRIES
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._core.numerics import eps
from jaxdecay._core.rounding import summing_error, tree_sum
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Flag, Tol
from jaxdecay.functions.domain import takes_complex_values
from jaxdecay.operators.base import Operator
from jaxdecay.operators.pencil import Pencil
from jaxdecay.values.pencil.running import Times
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, BlockResult, lengths
from jaxdecay.values.targets import MAX_DENSE, Diagonal, Target, Truncated, unit_columns
from jaxdecay.values.tolerance import DROPPED, MEASURED, OutOfReachError
from jaxdecay.values.trimming import from_sparse

BLOCK_ENTRIES = 2**18


class Reading(NamedTuple):
    """`read(times, tol)` gives the target, from so many `columns`.

    Its error is about e^`log_scale` times that of the product with a unit vector.
    """

    read: Callable[[Times, Tol], Approximation]
    columns: int
    log_scale: float | Array


def reading_for(request: Request, target: Target) -> Reading:
    """Return how to read the target, or refuse it."""
    A, n = request.A, request.A.shape[0]
    assert isinstance(A, Pencil)
    if isinstance(target, Truncated):
        if target.has_fixed_shape or not request.is_plain:
            raise TypeError(
                "truncate serves a Pencil only for known values, and with no radius=. Call it "
                "outside jit, vmap and grad; inside them, use jd.column or jd.entry."
            )
        spread = (n**0.5 if target.norm == "2" else 1) / DROPPED
        return Reading(
            lambda times, tol: _sparse(request, target.norm, times, tol), n, math.log(spread)
        )
    if isinstance(target, Diagonal):
        if target.sampling or (n > MAX_DENSE and not request.is_plain):
            raise ValueError(
                "The diagonal and the trace of a Pencil take all its columns. Leave out key=; and "
                f"past {MAX_DENSE:,} rows, call outside jit, vmap and grad."
            )
        log_spread = _log_of_masses(frozen(A.M)) if target.summed else 0.0
        log_spread = log_spread if is_traced(log_spread) else float(log_spread)
        return Reading(lambda times, _: _diagonal(request, target.summed, times), n, log_spread)
    if (block := target.block(request)) is None:
        raise OutOfReachError(f"That is no entries, or too many columns at once. {target.cure}")

    def read(times: Times, _: Tol) -> Approximation:
        value, whole, each = times(block.build())
        return block.finish(Approximation(value, each if block.by_entry else whole))

    return Reading(read, block.columns, getattr(target, "log_length", 0.0))


@kernel(seconds=in_a_few_passes)
def _log_of_masses(M: Operator) -> Array:
    """The errors of all the columns of M add up."""
    return xp.log(M.shape[0] * M._row_sum())


def _blocks(request: Request) -> Iterator[tuple[np.ndarray, Array]]:
    """Yield runs of indices, with their unit vectors. Traced values take them all at once."""
    n = request.A.shape[0]
    count = -(-n * n // BLOCK_ENTRIES) if request.is_plain else 1
    for run in np.array_split(np.arange(n, dtype=np.int32), min(count, n)):
        yield run, unit_columns(request.A, (run,))


def _diagonal(request: Request, summed: bool, times: Times) -> Approximation:
    """Σ f(λ) is the trace of the product with M."""
    M = request.A.M  # type: ignore[attr-defined]
    parts = [_own(times(M @ units if summed else units), run) for run, units in _blocks(request)]
    is_real = not takes_complex_values(*request.admitted)
    return _joined(parts, request.ok, summed=summed, is_real=is_real)


@kernel()
def _own(block: BlockResult, run: np.ndarray) -> Approximation:
    at = run, np.arange(run.size, dtype=np.int32)
    return Approximation(block.value[at], block.by_entry[at])


@kernel("summed", "is_real")
def _joined(parts: list[Approximation], ok: Flag, summed: bool, is_real: bool) -> Approximation:
    value, error = jax.tree.map(lambda *each: xp.concatenate(each), *parts)
    value = value.real if is_real else value
    if summed:
        rounding = summing_error(value) * xp.abs(lax.stop_gradient(value)).sum()
        return Approximation(
            poison(tree_sum(value), ok), poison(MEASURED * (error.sum() + rounding), ok)
        )
    return Approximation(poison(value, ok), poison(max_or_nan(error), ok))


def _sparse(request: Request, norm: str, times: Times, tol: Tol) -> Approximation:
    """Drop the tiniest entries as they come, so that the whole is never held."""
    n = request.A.shape[0]
    threshold = DROPPED * float(tol or 0) / (n if norm == "2" else 1)
    kept, errors, count = [], [], 0
    for _, units in _blocks(request):
        value, error, _ = map(np.asarray, times(units))
        errors.append(error + 2 * eps(error) * lengths(value, 0))
        kept.append(scipy.sparse.csc_array(np.where(abs(value) > threshold, value, 0)))
        if (count := count + kept[-1].nnz) > MAX_SPARSE_ENTRIES:
            raise OutOfReachError(f"The result is past the size limit of {MAX_SPARSE_ENTRIES:,}.")
    each = np.concatenate(errors).astype(float)
    total = float(lengths(each, 0) + n * threshold if norm == "2" else each.max() + threshold)
    if not math.isfinite(total):
        raise OutOfReachError(request.f._failure_message(each))
    return from_sparse(request, norm, scipy.sparse.hstack(kept, format="csr"), total)
