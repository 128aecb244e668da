"""The seven figures of Benzi and Simoncini's paper: exact entries, its bound, and the default."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay import plot

jax.config.update("jax_enable_x64", True)

MATRICES = {
    "tridiag(−1, 4, −1)": [4.0, -1.0],
    "pentadiag(−0.5, −1, 4, −1, −0.5)": [4.0, -1.0, -0.5],
}
ROOT, PHI = fn.power(-0.5), fn.phi1(-1.0)


def columns(title: str, function, methods: list[str], kronecker: bool = False) -> plt.Figure:
    """Column 126 of f(M) with n = 200, or column 93 of f(M ⊕ M) with n = 20, for both matrices."""
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for ax, (name, column) in zip(axes, MATRICES.items(), strict=True):
        M = jd.Banded.toeplitz(column, 20 if kronecker else 200).with_spectrum()
        A, j = (jd.KroneckerSum(M, M), 93) if kronecker else (M, 126)
        f = function or fn.exp(-4.0).shift(-jd.spectrum(M).lo)
        bounds = {
            method: jd.bound_surface(f, A, j, method=method) for method in [*methods, "a-priori"]
        }
        plot.column(jd.column(f, A, j, tol=1e-70).value, bounds, ax=ax).set_title(name)
    figure.suptitle(title)
    return figure


def whole_matrices() -> plt.Figure:
    M = jd.Banded.toeplitz([2.0, -1.0], 10).with_spectrum()
    A, index = jd.KroneckerSum(M, M), np.arange(100)
    figure, axes = plt.subplots(2, 3, figsize=(12, 6.8), layout="constrained")
    for row, (name, f) in zip(
        axes, {"exp(−5A)": fn.exp(-5.0), "$A^{-1/2}$": ROOT}.items(), strict=True
    ):
        panels = {"entries": jd.column(f, A, index).value}
        for method in ("hochbruck-lubich", "a-priori"):
            panels[method] = jd.bound(f, A, index[:, None], index, method=method)
        limits = np.abs(panels["entries"]).min(), max(values.max() for values in panels.values())
        for ax, (label, values) in zip(row, panels.items(), strict=True):
            plot.surface(values, ax=ax).set(title=f"{name}: {label}", xlabel="column", ylabel="row")
            ax.images[0].set_clim(*limits)
    figure.suptitle("The 5-point Laplacian on a 10 × 10 grid")
    return figure


FIGURES = {
    1: lambda: columns(r"$\exp(-4(M - \lambda_{\min} I))$", None, ["hochbruck-lubich"]),
    2: lambda: columns("$M^{-1/2}$, by its Laplace measure", ROOT, ["hochbruck-lubich"]),
    3: lambda: columns("$M^{-1}(I - e^{-M})$", PHI, ["hochbruck-lubich"]),
    4: lambda: columns("$M^{-1/2}$, by its Cauchy measure", ROOT, ["closed-form", "demko"]),
    5: whole_matrices,
    6: lambda: columns("$A^{-1}(I - e^{-A})$, A = M ⊕ M", PHI, ["cauchy-schwarz"], kronecker=True),
    7: lambda: columns("$A^{-1/2}$, A = M ⊕ M", ROOT, ["cauchy-schwarz"], kronecker=True),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", type=int, nargs="+", choices=FIGURES, default=list(FIGURES))
    parser.add_argument("--out", type=Path, default=Path("figures"), help="a folder")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for number in options.only:
        path = options.out / f"figure_{number}.png"
        FIGURES[number]().savefig(path, dpi=100)
        print(f"Saved {path}")
