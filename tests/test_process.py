"""The library leaves its caller's process alive."""

import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._core import kernels
from jaxdecay._jax import programs

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's /proc")


def new_pattern(seed):
    return scipy.sparse.random_array((40, 40), density=0.05, random_state=seed).toarray()


LOOPS = {
    "patterns without symmetry": lambda k: (new_pattern(k), jd.NonHermitian),
    "Hermitian patterns": lambda k: (new_pattern(k) + new_pattern(k).T, jd.Sparse.from_matrix),
    "sizes": lambda k: (np.eye(40 + k, k=1) + np.eye(40 + k, k=-1), jd.Banded.from_matrix),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_memory_maps_level_off(name, monkeypatch):
    def share_after(k):
        matrix, build = LOOPS[name](k)
        value = jd.column(fn.exp(1.0), build(matrix), 0, degree=30).value
        np.testing.assert_allclose(value, scipy.linalg.expm(matrix)[:, 0], atol=1e-9)
        return programs.share_of_maps()

    monkeypatch.setattr(kernels, "_can_run_on_host", lambda _: False)  # as for large work
    monkeypatch.setattr(programs, "COUNTING_INTERVAL", 0.0)
    monkeypatch.setattr(programs.PROGRAMS, "_left_by_release", 0.0)
    first, second = share_after(0), share_after(1)
    step = second - first
    assert step > 0
    monkeypatch.setattr(programs, "OWN_SHARE", second + 2 * step)
    monkeypatch.setattr(programs, "LEAST_GROWTH", step)
    assert max(map(share_after, range(2, 9))) < second + 4 * step
