"""What to tell a caller whose input is no Hermitian matrix: the call that keeps their problem."""

from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator

from jaxdecay._core.numerics import eps
from jaxdecay._types import SciPyMatrix


def refuse_other_kinds(matrix: Any) -> None:
    """Refuse the objects that stand for a matrix but do not show its entries."""
    kind = type(matrix)
    banded = "jd.Banded.from_matrix({}, bandwidth=...)"
    if isinstance(matrix, LinearOperator):
        raise TypeError(
            f"Got a LinearOperator, which hides its entries. If it is banded, {banded.format('A')} "
            "reads them by a few products; if it is small, pass A @ np.eye(n)."
        )
    if any(base.__module__.startswith("networkx") for base in kind.__mro__):
        raise TypeError(
            f"Got a NetworkX {kind.__name__}. Choose its matrix: nx.adjacency_matrix(G) or "
            "nx.laplacian_matrix(G)."
        )
    if any(base.__module__.startswith("lineax") for base in kind.__mro__):
        refuse_pytree_operator(matrix)
        raise TypeError(
            f"Got a lineax {kind.__name__}. If it acts on a grid, pass "
            "jd.Stencil.from_matvec(A.mv, grid). Else pass A.as_matrix(); or if it is tridiagonal, "
            "d, below, _ = lineax.tridiagonal(A), then "
            "jd.Banded([d, jnp.append(below, 0)])."
        )
    pair = isinstance(matrix, tuple | list) and len(matrix) == 2
    if pair and all(len(getattr(part, "shape", ())) == 2 for part in matrix):
        raise TypeError(
            "Got a pair of matrices, where one belongs. For a stiffness K and a mass M, pass "
            "jd.Pencil(K, M). For a Kronecker sum, pass jd.KroneckerSum(K, M); for a batch, use "
            "jax.vmap."
        )
    if callable(matrix):
        wrapped = "scipy.sparse.linalg.LinearOperator((n, n), matvec)"
        raise TypeError(
            f"Got a callable, {matrix!r}, where a matrix belongs. If it is a JAX function that "
            "multiplies by an operator on a grid, pass jd.Stencil.from_matvec(matvec, grid). If it "
            f"is the product with a banded matrix, pass {banded.format(wrapped)}."
        )


def refuse_pytree_operator(operator: Any) -> None:
    """Refuse a lineax operator that takes or gives anything but one array."""
    for structure in (operator.in_structure(), operator.out_structure()):
        if not isinstance(structure, jax.ShapeDtypeStruct):
            raise TypeError(
                f"This lineax operator acts on a pytree, {jax.tree.structure(structure)}, and not "
                "on one array. Pass the matrix A.as_matrix() in its place, to a verb or to "
                "jd.Sparse.from_matrix. Its rows follow jax.flatten_util.ravel_pytree."
            )


def for_asymmetry(given: Any, matrix: scipy.sparse.csr_array, is_traced: bool) -> str:
    """The way to a Hermitian matrix from one that is not: as it was `given`, with these entries."""
    conversion, module = _as_array(given, is_traced)
    cure = _hermitian_form(matrix, module)
    return (
        f"{conversion}{cure} M⁻¹K, for a mass or an overlap M, is served as jd.Pencil(K, M). To "
        "take it as it is, pass jd.NonHermitian(A)."
    )


def _as_array(given: Any, is_traced: bool) -> tuple[str, str]:
    """Return the step that gives the input NumPy's arithmetic, and the module that has its tril."""
    if isinstance(given, scipy.sparse.sparray):
        return "", "scipy.sparse"
    if isinstance(given, jax.Array):
        return "", "jnp"
    if isinstance(given, np.ndarray) and not isinstance(given, np.matrix):
        return "", "np"
    if isinstance(given, LinearOperator):
        return "First write A = A @ np.eye(n). ", "np"
    if is_traced:  # SciPy would drop the derivatives
        return "First write A = jd.NonHermitian(A).to_dense(). ", "jnp"
    return "First write A = jd.NonHermitian(A).to_scipy(). ", "scipy.sparse"


def _hermitian_form(matrix: scipy.sparse.csr_array, module: str) -> str:
    matrix.eliminate_zeros()
    rounding = eps(matrix.dtype) ** 0.5
    has_lower = scipy.sparse.tril(matrix, -1).nnz > 0
    if has_lower != (scipy.sparse.triu(matrix, 1).nnz > 0):
        triangle = "tril(A, -1)" if has_lower else "triu(A, 1)"
        return f"Only one triangle is filled; pass A + {module}.{triangle}.conj().T."
    if _are_close(matrix, -matrix.conj().T, rounding):
        return (
            "It is −iH for the Hermitian H = 1j * A. Pass H, and move the factor into the "
            "function: e^(tA) is fn.exp(-1j * t) of H."
        )
    adjoint = matrix.conj().T
    if not _are_close(matrix, adjoint, rounding) and _is_reversible(matrix, rounding):
        return (
            "But w[i] A[i, j] is Hermitian for some weights w > 0: the stationary law of a "
            "reversible Markov chain, the degrees D in D⁻¹W, the lumped masses M in M⁻¹K. With "
            "s = sqrt(w), pass S = s[:, None] * A / s. Then f(A) v = f(S) (s * v) / s, and "
            "f(A)[i, j] = f(S)[i, j] s[j] / s[i]."
        )
    return "If its Hermitian part is what you mean, pass (A + A.conj().T) / 2."


def refusal_without_symmetry(what: str) -> ValueError:
    """The error for a call, or a function, that cannot serve a `NonHermitian` matrix."""
    return ValueError(
        f"{what} cannot serve a NonHermitian matrix. bound, log_bound, bound_surface and radius "
        "can by default, for any f that is analytic around its numerical range. Whatever computes "
        "f(A), such as column, apply and entry, takes fn.exp, fn.phi1, fn.inverse and fn.resolvent."
    )


def _are_close(first: SciPyMatrix, second: SciPyMatrix, rounding: float) -> bool:
    return abs(first - second).max() <= rounding * abs(first).max()


def _is_reversible(matrix: scipy.sparse.csr_array, rounding: float) -> bool:
    """Whether weights that balance the edges of a spanning forest balance all of them."""
    adjoint = scipy.sparse.csr_array(matrix.conj().T)
    if ((matrix != 0) != (adjoint != 0)).nnz:
        return False
    matrix.sort_indices(), adjoint.sort_indices()
    ratios = np.log(matrix.data.astype(complex)) - np.log(adjoint.data.astype(complex))
    steps = scipy.sparse.csr_array((ratios.real, matrix.indices, matrix.indptr), matrix.shape)
    edges = abs(matrix)
    n = matrix.shape[0]
    roots = np.unique(csgraph.connected_components(edges)[1], return_index=True)[1]
    parents = csgraph.dijkstra(edges, indices=roots, min_only=True, return_predecessors=True)[1]
    parents[roots] = roots
    log_weights = steps[parents, np.arange(n)]
    for _ in range(n.bit_length()):  # sum along the paths to the roots, doubling the stride
        log_weights = log_weights + log_weights[parents]
        parents = parents[parents]
    rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
    misfit = ratios + log_weights[rows] - log_weights[matrix.indices]
    return bool(np.abs(np.expm1(np.clip(misfit.real, -1, 1) + 1j * misfit.imag)).max() <= rounding)
