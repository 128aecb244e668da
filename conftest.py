"""Every test and docstring runs in float64, under JAX's strictest promotion rules."""

import collections
import gc
import math
import os
from importlib.metadata import version

import pytest

from jaxdecay._core import costs
from jaxdecay._jax.programs import share_of_maps
from jaxdecay.factor import dissection, iterative, traced
from jaxdecay.factor.superlu import HostSolver
from jaxdecay.factor.traced_solver import TracedSolver
from jaxdecay.values import choice
from jaxdecay.values.nonhermitian import exponentials, solves
from jaxdecay.values.rational import plan as rational

# The tests are small, so their time goes into compiling. JAXDECAY_OPTIMISE=1 compiles as users do.
if not os.environ.get("JAXDECAY_OPTIMISE") and "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
        "--xla_cpu_parallel_codegen_split_count=1"
    ) + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax import lax
from jax.interpreters import mlir

import jaxdecay as jd

MOST_MAPS = 0.2  # of the limit; a worker that kept more compiled programs would grow past 5 GB

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Lowering is faster without source locations, and tracing without rescans of JAX's caches.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)


def skip_nan_in(reduction, is_better, worst):
    """Make a reduction skip NaN at every size, as some versions of XLA do in large arrays."""

    def reduce(x, axes, **_):
        if jnp.issubdtype(x.dtype, jnp.floating):
            start = worst * math.inf
        elif x.dtype == bool:
            start = worst > 0
        else:
            start = jnp.iinfo(x.dtype).max if worst > 0 else jnp.iinfo(x.dtype).min
        return lax.reduce(
            x, x.dtype.type(start), lambda a, b: lax.select(is_better(b, a), b, a), tuple(axes)
        )

    mlir.register_lowering(reduction, mlir.lower_fun(reduce, multiple_results=False), "cpu")


if not os.environ.get("JAXDECAY_OPTIMISE"):
    skip_nan_in(lax.reduce_max_p, lax.gt, worst=-1)
    skip_nan_in(lax.reduce_min_p, lax.lt, worst=1)


@pytest.fixture(autouse=True)
def _fresh_state(doctest_namespace):
    doctest_namespace.update(jd=jd, fn=jd.functions, jnp=jnp)
    yield
    plt.close("all")
    if share_of_maps() > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def only_route(monkeypatch):
    """Call it with a route's name, and the verbs take no other, whatever that would save."""

    def restrict(name):
        listings = [listing for listing in choice.REGISTRY if listing.family in (name, None)]
        monkeypatch.setattr(choice, "REGISTRY", listings)

    return restrict


def pytest_terminal_summary(terminalreporter):
    """The fuzz and the table of modes count their cases."""
    counts = collections.Counter()
    for report in terminalreporter.stats.get("passed", []):
        counts.update(dict(report.user_properties))
    if counts:
        terminalreporter.write_line(f"cases: {', '.join(f'{n:,} {k}' for k, n in counts.items())}")


@pytest.fixture
def always_dissect(monkeypatch):
    """Every `Sparse` is factored by nested dissection, with tiny leaves. Use patterns of your own,
    since compiled programs outlive this."""
    for module, name, value in [
        (traced, "NARROW", -1),
        (traced, "FEW_ROWS", 0),
        (dissection, "LEAF", 3),
        (costs, "FRONT_ENTRY", 0.0),
        (costs, "FRONT_OPERATION", 0.0),
    ]:
        monkeypatch.setattr(module, name, value)


@pytest.fixture
def never_dense(monkeypatch):
    """A small matrix without symmetry takes steps and is eliminated, as a large one is."""
    for name in ("ALWAYS_SQUARED", "MOST_KNOWN_STATES", "MOST_TRACED_STATES"):
        monkeypatch.setattr(exponentials, name, 0)
    for name in ("ALWAYS_INVERTED", "MOST_INVERTED"):
        monkeypatch.setattr(solves, name, 0)


@pytest.fixture
def always_iterate(monkeypatch, only_route):
    """Call it, and every solve with a `Sparse` is by at most so many conjugate gradients."""
    original = iterative.conjugate_gradients

    def restrict(most=1000):
        def counted(*arguments):
            restrict.solves += 1
            return original(*arguments, most=most)

        only_route("rational")
        monkeypatch.setattr(iterative, "conjugate_gradients", counted)
        monkeypatch.setattr(rational, "is_narrow_system", lambda _: False)
        for kind in (HostSolver, TracedSolver):
            monkeypatch.setattr(kind, "pole_seconds", lambda *_: math.inf)
        for kind in (iterative.IterativeSolver, iterative.TracedIterativeSolver):
            monkeypatch.setattr(kind, "pole_seconds", lambda *_: 0.0)

    restrict.solves = 0
    return restrict
