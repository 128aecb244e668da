"""Every test and docstring runs in float64, under JAX's strictest promotion rules."""

import collections
import gc
import math
import os
from importlib.metadata import version

import pytest

from jaxdecay import _costs
from jaxdecay.factor import dissection, iterative, traced
from jaxdecay.routes import choice
from jaxdecay.routes.rational import factorisers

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

import jaxdecay as jd

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Lowering is faster without source locations, and tracing without rescans of JAX's caches.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)


@pytest.fixture(autouse=True)
def _fresh_state(doctest_namespace, spare_mappings):
    doctest_namespace.update(jd=jd, fn=jd.functions, jnp=jnp)
    yield
    plt.close("all")
    spare_mappings()


@pytest.fixture(scope="session")
def spare_mappings():
    """Each compiled program holds memory mappings, of which Linux allows a process 65,530."""

    def release_if_short():
        if os.path.exists("/proc/self/maps"):
            with open("/proc/self/maps", "rb") as maps:
                if maps.read().count(b"\n") > 45_000:
                    jax.clear_caches()
                    gc.collect()

    return release_if_short


@pytest.fixture
def only_route(monkeypatch):
    """Call it with a route's name, and the verbs take no other, whatever that would save."""

    def restrict(name):
        monkeypatch.setattr(choice, "PLANNERS", {name: choice.PLANNERS[name]})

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
        (_costs, "FRONT_ENTRY", 0.0),
        (_costs, "FRONT_OPERATION", 0.0),
    ]:
        monkeypatch.setattr(module, name, value)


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
        monkeypatch.setattr(factorisers, "is_narrow", lambda _: False)
        for kind in (factorisers.OnHost, factorisers.InJax):
            monkeypatch.setattr(kind, "pole_seconds", lambda *_: math.inf)
        for kind in (factorisers.IteratingOnHost, factorisers.IteratingInJax):
            monkeypatch.setattr(kind, "pole_seconds", lambda *_: 0.0)

    restrict.solves = 0
    return restrict
