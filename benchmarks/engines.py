"""Time the four engines of `truncate` on the same inputs: `python benchmarks/engines.py`.

An engine earns its place only where it beats all the others by a factor of two.
"""

import contextlib
from collections.abc import Iterator
from unittest import mock

import jax
import scipy.sparse
from harness import load, timed
from sparsity import long_alkane

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.values import choice
from jaxdecay.values.polynomial.matrix import dropping, truncation

jax.config.update("jax_enable_x64", True)

# Whether each runs on the host, and whether it takes the matrix as a band.
ENGINES = {
    "band windows": (True, True),
    "graph windows": (True, False),
    "tiles": (False, True),
    "probing": (False, False),
}


@contextlib.contextmanager
def only(on_host: bool, as_band: bool) -> Iterator[None]:
    def width(A: jd.Operator) -> int | None:
        return A._narrow_width() if as_band else None

    with (
        mock.patch.object(
            choice, "REGISTRY", [x for x in choice.REGISTRY if x.family == "polynomial"]
        ),
        mock.patch.object(truncation, "suits_host", lambda *_: on_host),
        mock.patch.object(truncation, "width_as_band", width),
        mock.patch.object(dropping, "width_as_band", width),
    ):
        yield


def inputs() -> Iterator[tuple[str, fn.Function, jd.Operator, dict, set[str]]]:
    """Each with the engines that cannot take it: the host under `jit`, others for their size."""
    root, chain = fn.power(-0.5), jd.Banded.toeplitz([4.0, -1.0], 10**5).with_spectrum(2, 6)
    yield "alkane, n = 2,000", root, long_alkane(2000), {"tol": 1e-6}, {"probing"}
    yield "tridiagonal, n = 100,000", root, chain, {"tol": 1e-10}, set()
    cora = jd.Sparse.from_matrix(scipy.sparse.csgraph.laplacian(load("cora"), normed=True))
    options, bands = {"tol": 1e-4, "norm": "max"}, {"tiles", "band windows"}
    yield "Cora's heat kernel", fn.exp(-5.0), cora.with_spectrum(0, 2), options, bands
    pubmed = scipy.sparse.csgraph.laplacian(load("pubmed"), normed=True).tocsr()[:8000][:, :8000]
    part = jd.Sparse.from_matrix(pubmed).with_spectrum(0, 2)
    yield "the same, 8,000 nodes of PubMed", fn.exp(-5.0), part, options, bands
    host = {"band windows", "graph windows"}
    fixed = {"degree": 30, "radius": 60}
    yield "alkane, n = 4,000, degree 30, radius 60", root, long_alkane(4000), fixed, host
    sheet = jd.Sparse.from_matrix(load("graphene_72x72")).with_spectrum(-3, 3)
    yield "graphene, degree 4", fn.exp(-0.1), sheet, {"degree": 4}, host


if __name__ == "__main__":
    print(f"| Input | {' | '.join(ENGINES)} |\n|---|{'--:|' * len(ENGINES)}")
    for name, f, A, options, left_out in inputs():
        cells = []
        for engine, switches in ENGINES.items():
            if engine in left_out:
                cells.append("")
                continue
            if engine == "probing":  # it keeps all that the degree reaches
                options = {k: x for k, x in options.items() if k != "radius"}
            with only(*switches):
                warm = timed(lambda f=f, A=A, options=options: jd.truncate(f, A, **options)).warm
            cells.append(f"{warm * 1e3:,.0f} ms")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
