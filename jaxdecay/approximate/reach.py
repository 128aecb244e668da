"""How far from the diagonal f(A) matters."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._boundary import public
from jaxdecay._checks import Flag, check_tolerance, require
from jaxdecay._numerics import eps
from jaxdecay._tracing import compiled, frozen, is_traced, known
from jaxdecay.approximate.pair import ComplexPair
from jaxdecay.approximate.truncation import truncate
from jaxdecay.bounds.entries import at_entries
from jaxdecay.bounds.problems import pose, setting_for
from jaxdecay.functions.base import Function
from jaxdecay.inequalities.setting import Setting
from jaxdecay.krylov.tolerance import OutOfReachError
from jaxdecay.operators import Banded, KroneckerSum, Matrix, Operator, as_operator

ERROR_SHARE = 1 / 16  # of `tol`, for the error of the computed entries
PROBES = 32  # offsets tried at once, so the search narrows 32-fold a pass


@public
def radius(
    f: Function, A: Any, tol: Any, *, method: str = "best", degree: int | None = None
) -> Any:
    """The least r such that every entry of f(A) farther than r has a bound of at most `tol`.

    It is an offset for `Banded`, a number of hops for `Sparse`, and a tuple with one for each
    factor of a `KroneckerSum`. Each is a Python integer; under `jit` or `vmap` it is an int32
    scalar, and −1 for bad input.

    With `method="krylov"` the bound is also the computed entry plus its error, which sees
    cancellation and costs a `truncate`. Under `jit` or `vmap` that needs `degree`.

    >>> jd.radius(fn.power(-0.5), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-8)
    12
    """
    if method not in ("best", "krylov"):
        raise ValueError(f'Unknown method {method!r}; choose "best" or "krylov".')
    if degree is not None and method != "krylov":
        raise ValueError(f'degree applies only to method="krylov", not to {method!r}.')
    A = as_operator(A)
    ok, seen = check_tolerance(tol), known(tol)
    problem = frozen(pose(f, A))
    log_tol = jnp.log(tol) if seen is None else math.log(seen)
    farthest = np.array([factor._greatest_offset() for factor in problem.factors], np.int32)
    passes = (int(farthest.max()) + 1).bit_length() // 5 + 1
    radii, converged = _search(
        problem.f, setting_for(problem, "best"), farthest, passes, log_tol, ok
    )
    require(converged, problem.f._divergence_message)
    if method == "krylov":
        radii = _computed(*frozen((f, A, tol)), degree, radii)
    seen = known(radii)
    each = tuple(radii if seen is None else map(int, seen))
    return each if isinstance(A, KroneckerSum) else each[0]


def _computed(f: Function, A: Operator, tol: Any, degree: int | None, ceiling: Any) -> Any:
    """The greatest offsets at which an entry plus its error passes `tol`, up to the `ceiling`."""
    seen = known(tol)
    try:
        finer = tol if seen is None else float(seen) * ERROR_SHARE
        value, error = truncate(f, A, finer, norm="max", degree=degree)
    except OutOfReachError:  # rounding hides entries this small
        return ceiling
    xp: Any = jnp if is_traced(value, tol, ceiling) else np
    parts = [value.real, value.imag] if isinstance(value, ComplexPair) else [value]
    if isinstance(value, ComplexPair) and not is_traced(value):  # whose patterns may differ
        entries = value.to_scipy().tocoo()  # both triangles, whose moduli differ too
        sizes, ends = abs(entries.data), entries.coords
    else:
        triangles = [part._triangle() for part in parts]
        sizes, ends = sum(abs(xp.asarray(t.values)) for t in triangles), triangles[0][2:]
    error = xp.asarray(error)
    large = sizes * (1 + 2 * eps(error)) + error >= tol
    if xp is np:
        ends, large = [end[large] for end in ends], True
    rows, columns = (np.unravel_index(end, A.grid) for end in ends)
    offsets = [_offsets(*each) for each in zip(A._factors(), rows, columns, strict=True)]
    found = xp.stack([xp.where(large, offset, 0).max(initial=0) for offset in offsets])
    return xp.where(error <= tol, xp.minimum(found.astype(np.int32), xp.asarray(ceiling)), ceiling)


def _offsets(factor: Matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return abs(rows - columns) if isinstance(factor, Banded) else factor._offsets(rows, columns)


@compiled()
def _search(
    f: Function, setting: Setting, farthest: Any, passes: int, log_tol: Array | float, ok: Flag
) -> tuple[Array, Array]:
    def narrow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, _ = state
        spacing = (high - low)[:, None] // PROBES + 1
        tried = low[:, None] + jnp.minimum(
            spacing * jnp.arange(PROBES, dtype=jnp.int32), (high - low)[:, None]
        )
        # A bound is largest where the other factors' offsets are 0, and holds for all beyond it.
        offsets = [
            jnp.where(own[:, None], tried + 1, 0) for own in np.eye(len(farthest), dtype=bool)
        ]
        outcome = at_entries(f, setting, offsets, (None,) * len(farthest), "best", True)
        enough = outcome.values <= log_tol
        high = jnp.min(jnp.where(enough, tried, high[:, None]), axis=1)
        low = jnp.max(jnp.where(enough, low[:, None], tried + 1), axis=1)
        return jnp.minimum(low, high), high, outcome.converged

    start = jnp.zeros(len(farthest), jnp.int32), farthest, jnp.array(True)
    _, radii, converged = lax.fori_loop(0, passes, narrow, start)
    return jnp.where(converged & ok, radii, -1), converged
