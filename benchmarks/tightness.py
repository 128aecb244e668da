"""Bound over true entry: `python benchmarks/tightness.py [folder of .mtx files]`.

Each cell is the median and the worst ratio over one column. For the model matrices these are the
entries within 60 of the diagonal; for a file, those above 1e-10 of the largest.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import inputs
import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse
from harness import once, seconds, timed

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay import plot

jax.config.update("jax_enable_x64", True)

METHODS = ["hochbruck-lubich", "chebyshev", "a-priori", "best"]
FUNCTIONS = {"exp(−4x)": fn.exp(-4.0), "x^(−1/2)": fn.power(-0.5)}
Case = tuple[str, str, fn.Function, jd.Operator, int, np.ndarray]


def nonnegative_series(name: str, A: jd.Operator, j: int) -> np.ndarray:
    """An exact column where no off-diagonal entry is positive: no term of this series cancels."""
    matrix = A.to_scipy()
    top, term = matrix.diagonal().max(), 1.0 * (np.arange(A.shape[0]) == j)
    rest, total = top * scipy.sparse.eye_array(A.shape[0]) - matrix, term
    for k in range(1, 20_000):
        term = rest @ term * (4 / k if name == "exp(−4x)" else (k - 0.5) / (k * top))
        total = total + term
    return total * (np.exp(-4 * top) if name == "exp(−4x)" else top**-0.5)


def model_cases() -> Iterator[Case]:
    index, columns = (
        np.arange(200),
        {"tridiagonal": [4.0, -1.0], "pentadiagonal": [4.0, -1.0, -0.5]},
    )
    operators = {name: jd.Banded.toeplitz(column, 200) for name, column in columns.items()}
    operators["wide Toeplitz"] = jd.Banded.toeplitz([3.0, *-np.exp(-1.5 * np.arange(8))], 200)
    operators["harmonic well"] = jd.Banded([3 + ((index - 100) / 15) ** 2, -np.ones(200)])
    bonds = np.append(np.exp(1.5 * np.random.default_rng(0).normal(size=199)), 0)
    operators["random conductances"] = jd.Banded([0.5 + bonds + np.roll(bonds, 1), -bonds])
    for name, column in columns.items():
        operators[f"{name} ⊕ itself"] = jd.KroneckerSum(*[jd.Banded.toeplitz(column, 20)] * 2)
    for name, A in operators.items():
        j, shown = (100, abs(index - 100) <= 60) if len(A.grid) == 1 else (93, True)
        for label, f in FUNCTIONS.items():
            exact = np.where(shown, nonnegative_series(label, A, j), np.nan)
            yield name, label, f, A.with_spectrum(), j, exact


def file_cases(folder: Path) -> Iterator[Case]:
    for path in sorted(folder.glob("*.mtx")):
        A = jd.Sparse.from_matrix(scipy.io.mmread(path, spmatrix=False)).with_spectrum()
        dense = A.to_scipy().toarray()
        j = int(np.argmax((dense != 0).sum(axis=0)))
        if jd.spectrum(A).lo > 0:
            weights = dense.diagonal().real ** -0.5
            label, f = "1/x", fn.inverse()
            exact = (
                np.abs(np.linalg.inv(weights[:, None] * dense * weights)[j]) * weights * weights[j]
            )
        else:
            label, f, exact = "exp(x)", fn.exp(1.0), np.abs(scipy.linalg.expm(dense)[j])
        name = path.stem.removesuffix("_converted")
        yield name, label, f, A, j, np.where(exact > 1e-10 * exact.max(), exact, np.nan)


def surfaces(f: fn.Function, A: jd.Operator, j: int) -> Iterator[tuple[str, np.ndarray]]:
    for method in METHODS:
        try:
            yield method, np.ravel(jd.bound_surface(f, A, j, method=method))
        except ValueError as error:
            if "does not apply" not in str(error):
                raise


def short(ratio: float) -> str:
    return (
        f"{ratio:.3g}" if ratio < 999.5 else f"{ratio:.0e}".replace("e+0", "e").replace("e+", "e")
    )


def everyday_table() -> None:
    """For 1/x. The exact answers are SuperLU's: one column, and all of them for the radius."""
    each = '"a-priori" | Default | Its time | Exact'
    print(f"| Matrix | {each} | True radius | {each} |")
    print(f"|---|{'--:|' * 9}")
    f = fn.inverse()
    for name, A in inputs.operators().items():
        j = A.shape[0] // 2 + A.grid[-1] // 2 * (len(A.grid) > 1)
        matrix = A.to_scipy().tocsc()
        exact = timed(inputs.exact_columns, matrix, [j])
        column = abs(exact.value[:, 0])
        is_shown = column > 1e-10 * column.max()
        default = timed(jd.bound_surface, f, A, j)
        surfaces = jd.bound_surface(f, A, j, method="a-priori"), default.value
        cells = [short(np.median(np.ravel(x)[is_shown] / column[is_shown])) for x in surfaces]
        cells += [seconds(default.warm), seconds(exact.warm)]
        true, true_seconds = once(inputs.true_radius, A, 1e-6)
        radius, radius_seconds = once(jd.radius, f, A, 1e-6)
        cells += map(str, [true, jd.radius(f, A, 1e-6, method="a-priori"), radius])
        cells += [seconds(radius_seconds), seconds(true_seconds)]
        print(f"| {name} | {' | '.join(cells)} |")


def one_sided_table() -> None:
    """For e^(4A) of tridiagonal matrices that are not Hermitian, by a series in long double."""
    print('| Diagonals | "ellipse", median | "a-priori", median | worst | Reach at 1e-8 | radius |')
    print("|---|--:|--:|--:|--:|--:|")
    for entries in [(3, -4, 1), (1.5, -2, 0.5), (3, -2, -1), (-0.8j, 0, -1.2j)]:
        matrix = sum(x * np.eye(200, k=k) for k, x in enumerate(entries, -1))
        if entries == (3, -4, 1):
            matrix -= np.diag(matrix.sum(axis=1))
        moved = matrix - entries[1] * np.eye(200)
        total = term = np.eye(200, dtype=np.clongdouble)[100]
        for k in range(1, 300):
            term = 4 * (moved @ term) / k
            total = total + term
        A, f, exact = jd.NonHermitian(matrix), fn.exp(4.0), abs(total) * np.exp(4 * entries[1])
        ellipse, least = (
            (np.asarray(jd.bound_surface(f, A, 100, method=method)) / exact)[40:161]
            for method in ("ellipse", "a-priori")
        )
        cells = [short(float(x)) for x in (np.median(ellipse), np.median(least), least.max())]
        reach = abs(np.flatnonzero(exact > 1e-8) - 100).max()
        radius = jd.radius(f, A, 1e-8, method="a-priori")
        print(f"| {entries} | {' | '.join(cells)} | {reach} | {radius} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--out", default="tightness.png")
    options = parser.parse_args()
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    panels = dict(zip(["pentadiagonal", "wide Toeplitz", "harmonic well"], axes, strict=True))
    print(f"| Matrix | f | {' | '.join(METHODS)} |\n|---|---|{'--:|' * len(METHODS)}")
    for name, label, f, A, j, exact in [
        *model_cases(),
        *(file_cases(options.folder) if options.folder else []),
    ]:
        bounds, cells = dict(surfaces(f, A, j)), dict.fromkeys(METHODS, "")
        for method, values in bounds.items():
            ratio = values / exact
            assert np.nanmin(ratio) >= 1 - 1e-5, (name, method)  # LAPACK's own error
            cells[method] = f"{short(np.nanmedian(ratio))} / {short(np.nanmax(ratio))}"
        print(f"| {name} | {label} | {' | '.join(cells.values())} |", flush=True)
        if name in panels and label == "exp(−4x)":
            drawn = {method: bounds[method] for method in METHODS[:3]}
            plot.column(exact, drawn, ax=panels[name]).set(title=f"{label}, {name}", xlim=(40, 160))
            panels[name].set_ylim(max(np.nanmin(exact), 1e-60), 10)
        if name not in panels:
            jax.clear_caches()
    figure.savefig(options.out, dpi=100)
    print()
    everyday_table()
    print()
    one_sided_table()
