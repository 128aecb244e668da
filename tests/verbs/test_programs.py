"""What the compiled programs look like: fit for an accelerator, and compiled once."""

import re

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from oracles import quick_if, random_band, random_graph

import jaxdecay as jd
from jaxdecay import functions as fn

N = 10_001
GRAPH = jd.Sparse.from_matrix(random_graph(0, 20))


def banded(c, n=N):
    return jd.Banded(jnp.outer(jnp.array([4.0, -1.0, -0.5]) * c, jnp.ones(n)))


def known(c, n=N):
    return banded(c, n).with_spectrum(c, 6 * c)


def grid(c, n=N):
    return jd.KroneckerSum(known(c, n), jax.tree.map(lambda x: c * x, GRAPH).with_spectrum(0.5, 8))


ROOT = fn.power(-0.5)
# Each takes a parameter c and a degree k.
VERBS = {
    "spectrum": lambda c, k: jnp.stack(jd.spectrum(banded(c))),
    "bound": lambda c, k: jd.bound(fn.exp(-c), grid(c), (7, 3), (9, c.astype(int))),
    "log_bound": lambda c, k: jd.log_bound(
        ROOT, jd.Banded.toeplitz([4 * c, -1], N).with_spectrum(c, 6 * c), 5, np.arange(N)
    ),
    "bound_surface": lambda c, k: jd.bound_surface(ROOT, grid(c), (5, 5)),
    "krylov": lambda c, k: jd.bound_surface(fn.exp(-c), known(c), 5, method="krylov", degree=k),
    "envelope": lambda c, k: jd.envelope(
        fn.laplace_stieltjes(jnp.sqrt), (c, 6 * c), 3, method="ellipse"
    ),
    # Its derivative has loops as long as `max_degree`, which must not pass for loops over the rows.
    "expm_columns": lambda c, k: (
        jd.expm_columns(
            known(c), c * jnp.ones(2), [5], degree=k, max_degree=10 * k, method="lanczos"
        ).value
    ),
    "column": lambda c, k: jd.column(fn.power(-c), known(c), 5, degree=k).value,
    "apply": lambda c, k: jd.apply(fn.exp(-c), grid(c), jnp.ones(20 * N), degree=k).value,
    "radius": lambda c, k: c * jd.radius(fn.exp(-c), known(c), 1e-8).astype(float),
    "tail_bound": lambda c, k: jd.tail_bound(ROOT, grid(c), (7, c.astype(int))),
    "truncate": lambda c, k: jd.truncate(fn.exp(-c), known(c), degree=k).value.bands,
    "diagonal": lambda c, k: jd.diagonal(fn.exp(-c), grid(c), degree=k).value,
    "trace": lambda c, k: jd.trace(fn.exp(-c), known(c), degree=k).value,
}
QUICK = ["spectrum", "truncate"]
WITH_DEGREE = ["krylov", "expm_columns", "column", "apply", "truncate", "diagonal", "trace"]


def trip_counts(jaxpr):
    """Those of an accelerator's loops; the CPU has branches of its own."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan":
            yield equation.params["length"]
        params = equation.params
        if params.get("branches_platforms"):
            params = {"default": params["branches"][-1]}
        for inner in jax.extend.core.jaxprs_in_params(params):
            yield from trip_counts(inner)


def traced(verb, degree):
    return jax.jit(jax.value_and_grad(lambda c: VERBS[verb](c, degree).sum()))


@pytest.mark.parametrize("verb", [quick_if(verb in QUICK, verb) for verb in VERBS])
def test_value_and_gradient_export_for_accelerators(verb):
    program = traced(verb, 40)
    text = jax.export.export(program, platforms=["cuda"])(1.0).mlir_module()
    assert "callback" not in text
    products = [
        line for line in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)
    ]
    assert all("HIGHEST" in line for line in products)
    assert max(trip_counts(program.trace(1.0).jaxpr.jaxpr), default=0) < N / 20
    if verb in WITH_DEGREE:
        # These grow by a step once a loop is long, as it gains checkpoints; compare past that.
        short = traced(verb, 200) if verb in ("apply", "diagonal", "expm_columns") else program
        sizes = [len(p.lower(1.0).as_text().splitlines()) for p in (short, traced(verb, 1000))]
        assert sizes[1] <= 1.15 * sizes[0]


@pytest.mark.slow
def test_program_size_does_not_grow_with_the_nodes():
    def lines(n):  # the longer grid takes 640 nodes in place of 384
        surface = jax.jit(lambda c: jd.bound_surface(ROOT, grid(c, n), (5, 5)))
        return len(surface.lower(1.0).as_text().splitlines())

    assert lines(40_000) <= 1.15 * lines(4000)


def test_a_second_plain_call_compiles_nothing(caplog):
    def work(seed):
        M, c = jd.Banded.from_matrix(random_band(seed, 24, 1)), 1 + seed / 10
        jd.bound_surface(fn.power(-c / 2), M, 3 + seed)
        jd.bound_surface(fn.exp(-c), jd.KroneckerSum(M, M), (seed, 5))
        jd.column(fn.exp(-c), M, seed, tol=10.0 ** (-8 - 3 * seed))
        jd.radius(fn.exp(-c), M, c * 1e-6)
        jd.trace(fn.exp(-c), M, degree=12)

    work(0)
    with jax.log_compiles():
        work(1)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(np.ones(3))
        assert caplog.records


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["column", "entry"])
def test_plain_gradients_at_nearby_degrees_share_a_program(verb, caplog):
    M = jd.Banded.toeplitz([2.0, -1.0], 2001).with_spectrum(0, 4)
    taus = np.linspace(400, 440, 6)
    assert len({jd.degree(fn.exp(-tau), M, 1e-8) for tau in taus}) >= 5

    def centre(tau):
        if verb == "entry":
            return jd.entry(fn.exp(-tau), M, 1000, 1000, tol=1e-8).value
        return jd.column(fn.exp(-tau), M, 1000, tol=1e-8).value[1000]

    compiling = 0
    for tau in taus:
        caplog.clear()
        with jax.log_compiles():
            slope = jax.grad(centre)(tau)
        compiling += any("Compiling" in record.message for record in caplog.records)
        exact = 2 * (scipy.special.ive(1, 2 * tau) - scipy.special.ive(0, 2 * tau))
        assert abs(slope - exact) < 1e-10
    assert 1 <= compiling <= 2
