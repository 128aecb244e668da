"""The verbs that bound the entries for one matrix: `bound`, `log_bound` and `bound_surface`."""

import functools

from jax import Array

from jaxdecay._core.boundary import public
from jaxdecay._core.checks import as_degree, as_entries, as_index, check_size
from jaxdecay._jax.derivatives import poison
from jaxdecay._types import Indices, MatrixLike
from jaxdecay.bounds.refusals import check_method
from jaxdecay.computed.bounds import Wanted, bounds_by
from jaxdecay.functions.base import Function
from jaxdecay.operators import Operator
from jaxdecay.operators.sparse import as_given_operator


@public
def bound(
    f: Function,
    A: MatrixLike,
    i: Indices,
    j: Indices,
    *,
    method: str = "best",
    degree: int | None = None,
) -> Array:
    """Return upper bounds on |f(A)[i, j]|.

    The bounds have derivatives in the entries of A and in the parameters of f.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        i: The rows: an integer or an integer array, counted from 0. On a `KroneckerSum` or a
            `Stencil` it may be a tuple with one part for each axis.
        j: The columns, given in the same way.
        method: `"best"` takes inequalities where they are sharp. Elsewhere it computes the entries
            and adds their errors, if that is affordable. `"a-priori"` never computes, and
            `"krylov"` does at any cost in time. The manual's page on methods lists the rest.
        degree: Only for `method="krylov"`: the degree of the polynomial that computes the entries.
            By default the library chooses it.

    Returns:
        An array of the shape to which `i` and `j` broadcast. A bound that underflows is the
        smallest normal number, so 0 means that the entry is exactly zero.

    Raises:
        ValueError: If the spectrum meets a singularity of f, or the method does not apply. Under
            `jit` or `vmap`, such values give NaN.
        IndexError: If an index is out of range. Under `jit` or `vmap`, such values give NaN.

    Examples:
        >>> T = jd.Banded.toeplitz([4.0, -1.0], n=200)
        >>> print(f"{jd.bound(fn.power(-0.5), T, 116, 126):.2e}")  # the entry is 1.80e-07
        1.83e-07
    """
    return _at_entries(f, as_given_operator(A), i, j, method, degree, logarithm=False)


@public
def log_bound(
    f: Function,
    A: MatrixLike,
    i: Indices,
    j: Indices,
    *,
    method: str = "best",
    degree: int | None = None,
) -> Array:
    """Return the natural logarithms of the bounds on |f(A)[i, j]|.

    They stay finite far below the smallest float, so prefer them for gradients and for far entries.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        i: The rows: an integer or an integer array, counted from 0. On a `KroneckerSum` or a
            `Stencil` it may be a tuple with one part for each axis.
        j: The columns, given in the same way.
        method: `"best"` takes inequalities where they are sharp. Elsewhere it computes the entries
            and adds their errors, if that is affordable. `"a-priori"` never computes, and
            `"krylov"` does at any cost in time. The manual's page on methods lists the rest.
        degree: Only for `method="krylov"`: the degree of the polynomial that computes the entries.
            By default the library chooses it.

    Returns:
        An array of the shape to which `i` and `j` broadcast. It is −inf for an entry that is
        exactly zero.

    Raises:
        ValueError: If the spectrum meets a singularity of f, or the method does not apply. Under
            `jit` or `vmap`, such values give NaN.
        IndexError: If an index is out of range. Under `jit` or `vmap`, such values give NaN.

    Examples:
        >>> T = jd.Banded.toeplitz([4.0, -1.0], n=40_000).with_spectrum(2, 6)
        >>> print(f"{jd.log_bound(fn.inverse(), T, 0, 30_000):.0f}")
        -39510
    """
    return _at_entries(f, as_given_operator(A), i, j, method, degree, logarithm=True)


@functools.partial(public, grids_fail_whole=True)
def bound_surface(
    f: Function, A: MatrixLike, j: Indices, *, method: str = "best", degree: int | None = None
) -> Array:
    """Return upper bounds on the moduli of a whole column of f(A).

    An a-priori surface on a grid is one contraction of small tables, and so far faster than `bound`
    at every row.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        j: The one column: an integer, or on a grid a tuple with one for each axis.
        method: `"best"` takes inequalities where they are sharp. Elsewhere it computes the entries
            and adds their errors, if that is affordable. `"a-priori"` never computes, and
            `"krylov"` does at any cost in time. The manual's page on methods lists the rest.
        degree: Only for `method="krylov"`: the degree of the polynomial that computes the entries.
            By default the library chooses it.

    Returns:
        An array of shape `A.grid`, which is `(n,)` for a single matrix.

    Raises:
        ValueError: If the spectrum meets a singularity of f, or the method does not apply. Under
            `jit` or `vmap`, such values give NaN.
        IndexError: If an index is out of range. Under `jit` or `vmap`, such values give NaN.

    Examples:
        >>> M = jd.Banded.toeplitz([4.0, -1.0], n=64)
        >>> jd.bound_surface(fn.power(-0.5), jd.KroneckerSum(M, M), (32, 32)).shape
        (64, 64)
    """
    A = as_given_operator(A)
    check_size(A.shape[0], "The surface", "Ask jd.bound for the entries that you need.")
    index, in_range = as_index(j, A.grid, "j")
    if any(part.ndim for part in index):
        raise ValueError("bound_surface takes one column j; use jax.vmap for several.")
    return poison(_by_method(method, f, A, Wanted(None, index, False), degree), in_range)


def _at_entries(
    f: Function,
    A: Operator,
    i: Indices,
    j: Indices,
    method: str,
    degree: int | None,
    logarithm: bool,
) -> Array:
    rows, columns, _, in_range = as_entries(i, j, A.grid)
    return poison(_by_method(method, f, A, Wanted(rows, columns, logarithm), degree), in_range)


def _by_method(method: str, f: Function, A: Operator, wanted: Wanted, degree: int | None) -> Array:
    check_method(method, degree)
    return bounds_by(method, f, A, wanted, None if degree is None else as_degree(degree))
