"""No row of the manual's table of tightness grows looser than `reference/tightness.json` has it."""

import json
import os
import runpy
from pathlib import Path

import numpy as np
import pytest

import jaxdecay as jd

TESTS = Path(__file__).parents[1]
PINNED = json.loads((TESTS / "reference" / "tightness.json").read_text("utf-8"))


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(TESTS.parent / "benchmarks")
    return runpy.run_module("tightness")


def cases(script, kind):
    if kind == "models":
        return script["model_cases"]()
    if "JAXDECAY_MATRICES" not in os.environ:
        pytest.skip("JAXDECAY_MATRICES is not set")
    return script["file_cases"](Path(os.environ["JAXDECAY_MATRICES"]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", PINNED)
@pytest.mark.parametrize("method", ["a-priori", "best"])
def test_a_bound_is_valid_and_no_looser(method, kind, script):
    """The file holds the median and the worst of bound / entry."""
    found = {}
    for name, label, f, A, j, exact in cases(script, kind):
        ratios = (np.ravel(jd.bound_surface(f, A, j, method=method)) / exact)[~np.isnan(exact)]
        assert ratios.min() >= 1 - 1e-5, name  # LAPACK's own error
        found[f"{name}, {label}"] = np.array([np.median(ratios), ratios.max()])
    for row, pinned in PINNED[kind].items():
        assert (found[row] <= 1.01 * np.array(pinned)).all(), (row, found[row])
