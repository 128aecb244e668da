"""Several devices and several processes. Each needs a fresh interpreter."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]


def output_of(*command):
    return subprocess.run(
        [sys.executable, *command], check=True, timeout=900, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.mark.slow
def test_four_devices():
    output_of(TESTS / "programs" / "four_devices.py")


@pytest.mark.slow
def test_two_processes():
    example = TESTS.parent / "examples" / "two_processes.py"
    if not runpy.run_path(str(example))["host_name_is_loopback"]():
        pytest.skip("the host's name does not resolve to loopback")
    printed = output_of(example)
    assert (
        "process 0 holds rows 0 to 127" in printed and "process 1 holds rows 128 to 255" in printed
    )


@pytest.mark.slow
@pytest.mark.parametrize("verbs", ["some", "every"])
def test_results_stay_where_their_inputs_are(verbs):
    output_of(TESTS / "programs" / "placement.py", verbs)


@pytest.mark.slow
def test_a_singular_pattern_does_not_reach_superlu(monkeypatch):
    monkeypatch.setenv("MALLOC_PERTURB_", "165")
    output_of(TESTS / "programs" / "zero_modes.py")
