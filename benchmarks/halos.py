"""The pads of all tiles, beside a search with no certificate: `python benchmarks/halos.py`."""

from collections.abc import Callable, Iterator

import inputs
import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from harness import Row, beside, main, once, timed

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.computed.halos.search import Guess, searching

jax.config.update("jax_enable_x64", True)

TILE, TOL = 8, 1e-6
RowSums = Callable[[scipy.sparse.csr_array], np.ndarray]


def of_inverse(matrix: scipy.sparse.csr_array) -> np.ndarray:
    return inputs.factors_of(matrix).solve(np.ones(matrix.shape[0]))


def of_heat(matrix: scipy.sparse.csr_array) -> np.ndarray:
    return scipy.sparse.linalg.expm_multiply(-matrix, np.ones(matrix.shape[0]))


def by_scipy(row_sums: RowSums, A: jd.Stencil) -> np.ndarray:
    """The library's order of trials, each by SciPy on its own block."""
    matrix, points = A.to_scipy(), np.arange(A.shape[0]).reshape(A.grid)
    whole, guess, answers = row_sums(matrix), Guess(), []

    def padded(corner: tuple[int, ...], widths: np.ndarray) -> np.ndarray:
        starts = TILE * np.array(corner)
        return points[tuple(map(slice, np.maximum(starts - widths, 0), starts + TILE + widths))]

    for corner in np.ndindex(*(n // TILE for n in A.grid)):
        tile, error = padded(corner, np.zeros(2, int)).ravel(), None
        search = searching(guess, np.array(A.grid) - 1, TOL, True)
        try:
            while True:
                patch = padded(corner, search.send(error)).ravel()
                own = row_sums(matrix[patch][:, patch])[np.searchsorted(patch, tile)]
                error = abs(whole[tile] - own).max()
        except StopIteration as end:
            answers.append(end.value)
    return np.array(answers)


def labels_on(grid: tuple[int, ...]) -> np.ndarray:
    rows, columns = np.indices(grid) // TILE
    return rows * (grid[1] // TILE) + columns


def tiles() -> Iterator[Row]:
    A, large = (inputs.medium(inputs.field((m, 128))) for m in (128, 1280))
    for name, f, row_sums in [
        ("1/x", fn.inverse(), of_inverse),
        ("exp(−x)", fn.exp(-1.0), of_heat),
    ]:
        ours = timed(jd.halo, f, A, labels_on(A.grid), TOL)
        widths, theirs = once(by_scipy, row_sums, A)
        assert abs(ours.value - widths).max() <= 1
        later = once(jd.halo, f, large, labels_on(large.grid), TOL)[1]
        note = f"pads of {widths.min()} to {widths.max()}; ten times the tiles in {later:.0f} s"
        yield beside(f"256 halos of {name}; medium, 128²", ours, "SciPy", theirs, note)


if __name__ == "__main__":
    main({"tiles": tiles})
