"""Takahashi's recurrence on a known sparse factor."""

import itertools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxdecay.factor.interface import Selected, takahashi

CHUNK = 48  # columns that the diagonal of an inverse treats as one dense block


def selected_inverse(
    lower: scipy.sparse.csc_array,
    pivots: np.ndarray,
    subtree: np.ndarray,
    top: float,
    i: np.ndarray,
    j: np.ndarray,
) -> Selected:
    """Return the diagonal of (L diag(pivots) L*)⁻¹, and its entries (i, j), by runs of columns."""
    n = pivots.size
    early = np.minimum(i, j)
    late = np.maximum(i, j)
    # A run ends with each large subtree, so that it carries no neighbours of one into the next.
    ends = np.flatnonzero((subtree[:-1] >= CHUNK // 2) & (subtree[1:] <= subtree[:-1])) + 1
    components = np.flatnonzero((subtree >= CHUNK) & (np.diff(lower.indptr) == 1))
    edges = np.unique([0, *ends, *(components + 1 - subtree[components]), n])
    starts = np.concatenate([np.arange(a, b, CHUNK) for a, b in itertools.pairwise(edges)])
    runs = list(itertools.pairwise([*starts, n]))
    order = np.argsort(early)
    asked = np.split(order, np.searchsorted(early[order], starts[1:]))
    fronts: list[Any] = [[np.arange(*run), late[own]] for run, own in zip(runs, asked, strict=True)]
    parents: dict[int, int] = {}
    first_child: dict[int, int] = {}
    for k, (a, b) in enumerate(runs):
        rows = lower.indices[lower.indptr[a] : lower.indptr[b]]
        fronts[k] = front = np.unique(np.concatenate([rows, *fronts[k]]))
        if front.size > b - a:
            parents[k] = above = int(np.searchsorted(starts, front[b - a], side="right")) - 1
            fronts[above].append(front[b - a :])
            first_child.setdefault(above, k)

    roots = np.sqrt(pivots)
    counts = np.diff(lower.indptr)
    diagonal = np.empty(n)
    errors = np.zeros(len(runs))
    entries = np.empty(i.size, lower.dtype)
    inverses: dict[int, np.ndarray] = {}
    for k, (a, b) in reversed(list(enumerate(runs))):
        size = b - a
        front = fronts[k]
        stored = slice(lower.indptr[a], lower.indptr[b])
        panel = np.zeros((size, front.size), lower.dtype)  # the adjoint of the factor's columns
        columns = np.repeat(np.arange(size), counts[a:b])
        panel[columns, np.searchsorted(front, lower.indices[stored])] = lower.data[stored].conj()
        panel *= roots[a:b, None]
        outer = np.zeros((0, 0))
        if k in parents:
            above = parents[k]
            inside = np.searchsorted(fronts[above], front[size:])
            outer = inverses[above][np.ix_(inside, inside)]
            errors[k] = errors[above]
            if first_child[above] == k:
                del inverses[above]
        sides = np.hstack([np.eye(size), panel[:, size:]])
        solved = scipy.linalg.solve_triangular(panel[:, :size], sides, check_finite=False)
        inner, across, rounding = takahashi(solved, outer, front.size)
        diagonal[a:b] = inner.diagonal().real
        errors[k] += rounding(top)
        if (own := asked[k]).size:
            entries[own] = np.hstack([inner, across])[
                early[own] - a, np.searchsorted(front, late[own])
            ]
        if k in first_child:
            inverses[k] = np.block([[inner, across], [across.T.conj(), outer]])
    errors = np.repeat(errors, np.diff([*starts, n]))
    return Selected(diagonal, errors, np.where(i > j, entries.conj(), entries))
