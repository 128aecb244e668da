"""The verb `radius`."""

import functools
import math
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import check_tolerance, require
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import AnyArray, Flag, MatrixLike, Tol, Values
from jaxdecay.bounds import on_stencil
from jaxdecay.bounds.kernels.hopping import Hopping
from jaxdecay.bounds.kernels.norm import Norm
from jaxdecay.bounds.kernels.setting import Problem
from jaxdecay.bounds.kernels.walk import Walk
from jaxdecay.bounds.outcome import NotApplicableError
from jaxdecay.bounds.problems import pose, setting_for
from jaxdecay.bounds.reach import search_radii, search_tail_radii
from jaxdecay.bounds.refusals import why_not
from jaxdecay.functions.base import Function
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.kronecker import KroneckerSum
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.pair import ComplexPair
from jaxdecay.operators.slabs import slabs_of
from jaxdecay.operators.sparse import as_given_operator
from jaxdecay.operators.stencil import Stencil
from jaxdecay.values.tolerance import OutOfReachError
from jaxdecay.verbs.truncate import truncate

ERROR_SHARE = 1 / 16  # of `tol`, for the error of the computed entries


@public
def radius(
    f: Function,
    A: MatrixLike,
    tol: Tol,
    *,
    method: str = "best",
    degree: int | None = None,
    norm: str | int = "max",
) -> int | Array | tuple[int | Array, ...]:
    """Return how wide f(A) is: the least radius beyond which its bounds are within `tol`.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        tol: The absolute size that may be left out.
        method: `"best"` uses the a-priori bounds. `"krylov"` also computes the entries, which sees
            cancellation and costs a `truncate`.
        degree: Only for `method="krylov"`: the degree of the polynomial that computes the entries.
            Under `jit` or `vmap` it is needed.
        norm: With `"max"`, each entry beyond the radius is at most `tol`. With 2, all of them
            together are, in the 2-norm, which is what a halo needs.

    Returns:
        An offset for a band, and a number of hops for any other single matrix. For a `KroneckerSum`
        or a `Stencil` it is a tuple with one for each axis. Each is a Python integer, or under
        `jit` and `vmap` an int32 scalar.

    Raises:
        ValueError: If `tol` is not positive, or the spectrum meets a singularity of f. Under `jit`
            or `vmap`, such values give −1.

    Examples:
        >>> jd.radius(fn.power(-0.5), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-8)
        12
        >>> jd.radius(fn.power(-0.5), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-8, norm=2)
        12
    """
    if method not in ("best", "krylov"):
        raise ValueError(f'Unknown method {method!r}; choose "best" or "krylov".')
    if degree is not None and method != "krylov":
        raise ValueError(f'degree applies only to method="krylov", not to {method!r}.')
    if norm not in ("max", 2, "2"):
        raise ValueError(f'Unknown norm {norm!r}; choose "max" or 2.')
    if method == "krylov" and norm != "max":
        raise ValueError(
            'method="krylov" serves only norm="max". Leave out method=, or use jd.truncate.'
        )
    A = as_given_operator(A)
    if method == "krylov":
        A._check_usable('method="krylov"')
    ok = check_tolerance(tol)
    seen = known(tol)
    log_tol = xp.log(xp.asarray(tol)) if seen is None else math.log(seen)
    f, A = frozen((f, A))
    if norm == "max":
        problem = on_stencil.posed(f, A) if isinstance(A, Stencil) else pose(f, A)
        search = functools.partial(_by_entries, problem, A)
    else:
        problem, setting, extents = on_stencil.tail_inputs(f, A)
        search = functools.partial(search_tail_radii, problem.f, setting, extents)
    try:
        radii, converged = search(log_tol, ok)
    except NotApplicableError:
        raise ValueError(why_not(problem)) from None
    require(converged, lambda: why_not(problem))
    if method == "krylov":
        radii = _computed(f, A, frozen(tol), degree, radii)
    seen = known(radii)
    each = tuple(radii if seen is None else map(int, seen))
    return each if isinstance(A, KroneckerSum | Stencil) else each[0]


def _by_entries(problem: Problem, A: Operator, log_tol: Values, ok: Flag) -> tuple[Array, Array]:
    """Return the radii from the a-priori bounds, and whether there are any such bounds."""
    radii, converged = _searched(problem, log_tol, ok)
    if not isinstance(A, Stencil):
        return radii, converged
    alone = [_searched(view.problem, log_tol, ok)[0] for view in on_stencil.each_axis(problem, A)]
    together = []
    if len(A.grid) > 1 and Walk().has_measure(problem):
        by_walk = on_stencil.all_axes(problem, A, Walk, Hopping, Norm)
        together.append(_searched(by_walk.problem, log_tol, ok)[0])
    return _least_radii(radii, np.array(A._lattice.reach, np.int32), alone, together), converged


def _searched(problem: Problem, log_tol: Values, ok: Flag) -> tuple[Array, Array]:
    farthest = np.array([factor._greatest_offset() for factor in problem.patterns], np.int32)
    passes = (int(farthest.max()) + 1).bit_length() // 5 + 1
    return search_radii(problem.f, setting_for(problem, "best"), farthest, passes, log_tol, ok)


@kernel()
def _least_radii(hops: Array, reach: AnyArray, alone: list[Array], together: list[Array]) -> Array:
    """A view that found no bound has the radius −1, and so has bad input in `hops`."""
    found = xp.stack([xp.concatenate(alone), *together])
    least = xp.where(found < 0, hops * reach, xp.minimum(found, hops * reach)).min(axis=0)
    return xp.where(hops < 0, -1, least)


def _computed(f: Function, A: Operator, tol: Tol, degree: int | None, ceiling: AnyArray) -> Values:
    """The greatest offsets at which an entry plus its error passes `tol`, up to the `ceiling`."""
    seen = known(tol)
    try:
        finer = tol if seen is None else float(seen) * ERROR_SHARE
        value, error = truncate(f, A, finer, norm="max", degree=degree)
    except OutOfReachError:  # rounding hides entries this small
        return ceiling
    xp: ModuleType = jnp if is_traced(value, tol, ceiling) else np
    parts = [value.real, value.imag] if isinstance(value, ComplexPair) else [value]
    if isinstance(value, ComplexPair) and not is_traced(value):  # whose patterns may differ
        entries = value.to_scipy().tocoo()  # both triangles, whose moduli differ too
        sizes = abs(entries.data)
        ends = entries.coords
    else:
        triangles = [part._triangle() for part in parts]
        sizes = sum(abs(xp.asarray(t.values)) for t in triangles)
        ends = triangles[0][2:]
    error = xp.asarray(error)
    large = sizes * (1 + 2 * eps(error)) + error >= tol
    if xp is np:
        ends = [end[large] for end in ends]
        large = True
    rows, columns = (np.unravel_index(end, A.grid) for end in ends)
    axes = slabs_of(A._bare(), together=False) if isinstance(A, Stencil) else A._factors()
    offsets = [_offsets(*each) for each in zip(axes, rows, columns, strict=True)]
    found = xp.stack([xp.where(large, offset, 0).max(initial=0) for offset in offsets])
    return xp.where(error <= tol, xp.minimum(found.astype(np.int32), xp.asarray(ceiling)), ceiling)


def _offsets(factor: Matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return abs(rows - columns) if type(factor) is Banded else factor._offsets(rows, columns)
