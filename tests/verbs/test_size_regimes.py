"""Every verb traces on both sides of each size at which the code branches. Nothing is run.

Each argument is known or traced. The quick rows rotate through the verbs; the slow ones hold the
rest of the table.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from oracles import grid_laplacian, quick_if

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.bounds.problem import LARGE_GRID
from jaxdecay.factor import traced
from jaxdecay.spectra import gaps, known_ends, search
from jaxdecay.values.polynomial.scheme import TINY_MATRIX
from jaxdecay.values.targets import MAX_DENSE


def band(n, width=1):
    bands = np.full((width + 1, n), -1.0 / width)
    bands[0] = 2.5 + np.cos(np.arange(n)) / 4
    return jd.Banded(bands)


def mesh(side):
    return jd.Sparse.from_matrix(grid_laplacian(side) + 0.2 * scipy.sparse.eye_array(side**2))


def grid(n):
    return jd.KroneckerSum(band(n), band(20))


def plate(side):
    return jd.Stencil.from_matrix(mesh(side), (side, side))


def fourth_root(work):
    """The side of the largest mesh within this n · bandwidth²."""
    return math.isqrt(math.isqrt(work))


# A way to build an operator, and the last size on the near side of the threshold.
THRESHOLDS = {
    "tiny matrix": (band, TINY_MATRIX),
    "narrow band": (functools.partial(band, 2000), known_ends.NARROW),
    "exact search": (band, search.EXACT_SEARCH_ENTRIES // 2),
    "dense eigenvectors": (band, MAX_DENSE),
    "few rows": (mesh, math.isqrt(traced.FEW_ROWS)),
    "cheap gap": (mesh, fourth_root(gaps.CHEAP_WORK // 4) - 1),
    "quick search": (mesh, fourth_root(known_ends.QUICK_WORK)),
    "band search": (mesh, fourth_root(known_ends.BAND_WORK)),
    "small factor": (grid, gaps.SMALL),
    "dense factor": (grid, gaps.MAX_FACTOR),
    "large stencil": (plate, math.isqrt(LARGE_GRID)),
}
LARGE_THRESHOLDS = ("band search", "dense factor", "large stencil")  # slow even to build
# Each takes an operator, a parameter of f, and a vector; and gives a result of this shape.
CALLS = {
    "column": (lambda A, t, v: jd.column(fn.exp(-t), A, 0, tol=1e-8), "n"),
    "apply": (lambda A, t, v: jd.apply(fn.resolvent(-t), A, v, tol=1e-8), "n"),
    "bound": (lambda A, t, v: jd.bound(fn.exp(-t), A, 0, 5), ""),
    "trace": (lambda A, t, v: jd.trace(fn.log().shift(t), A), ""),
    "radius": (lambda A, t, v: jnp.max(jnp.asarray(jd.radius(fn.exp(-t), A, 1e-6))), ""),
    "entry": (lambda A, t, v: jd.entry(fn.fermi_dirac(2.0, t), A, 0, 5, tol=1e-8), ""),
    "log_bound": (lambda A, t, v: jd.log_bound(fn.resolvent(-t), A, 0, 5), ""),
    "diagonal": (lambda A, t, v: jd.diagonal(fn.resolvent(-t), A), "n"),
    "expm_columns": (lambda A, t, v: jd.expm_columns(A, t, 0, tol=1e-8), "n"),
    "bound_surface": (lambda A, t, v: jd.bound_surface(fn.power(-t / 2), A, 0).ravel(), "n"),
    "tail_bound": (lambda A, t, v: jd.tail_bound(fn.exp(-t), A, 3), ""),
    "truncate": (lambda A, t, v: jd.truncate(fn.exp(-t), A, degree=2).error, ""),
    "sampled": (lambda A, t, v: jd.trace(t * fn.log(), A, rtol=1e-2, key=jax.random.key(0)), ""),
    "spectrum": (lambda A, t, v: t * jd.spectrum(A).lo, ""),
}
MODES = ["A", "f", "Af"]
MODES_WITH_VECTOR = ["v", "Av", "fv", "Afv"]


@functools.lru_cache(maxsize=2)
def operator(threshold, side):
    build, last = THRESHOLDS[threshold]
    return build(last + (side == "above"))


def rows():
    sides = [(threshold, side) for threshold in THRESHOLDS for side in ("within", "above")]
    for place, (threshold, side) in enumerate(sides):
        for k, verb in enumerate(CALLS):
            is_small = threshold not in LARGE_THRESHOLDS
            yield quick_if(is_small and k == place % len(CALLS), threshold, side, verb)


@pytest.mark.parametrize(("threshold", "side", "verb"), list(rows()))
def test_every_mode_traces(threshold, side, verb):
    A, (call, shape) = operator(threshold, side), CALLS[verb]
    known = {"A": A, "f": 1.0, "v": np.ones(A.shape[0])}
    for mode in MODES + MODES_WITH_VECTOR * (verb == "apply"):
        result = jax.eval_shape(
            lambda hidden: call(*(known | hidden).values()), {name: known[name] for name in mode}
        )
        value = getattr(result, "value", result)
        assert value.shape == A.shape[:1] * (shape == "n"), mode
        assert value.dtype.kind == ("i" if verb == "radius" else "f"), mode


@pytest.mark.parametrize("side", ["within", "above"])
@pytest.mark.parametrize("threshold", [quick_if(t == "few rows", t) for t in THRESHOLDS])
def test_a_gap_traces_or_names_its_size_limit(threshold, side):
    A = operator(threshold, side)
    if (threshold, side) == ("dense factor", "above"):
        with pytest.raises(TypeError, match="too large to certify a gap"):
            jax.eval_shape(jd.gap, A, 2.0)
    else:
        assert jax.eval_shape(jd.gap, A, 2.0).lo.shape == ()
        assert jax.eval_shape(lambda point: jd.gap(A, point), 2.0).lo.shape == ()
