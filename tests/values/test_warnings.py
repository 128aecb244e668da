"""A warning of a long call is about true, and advises nothing that is already in force."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._core import costs
from jaxdecay.values.polynomial.matrix import dropping, estimate, windows


class StartedError(Exception):
    """The call got to its long work."""


@pytest.fixture
def no_long_work(monkeypatch):
    def start(*_):
        raise StartedError

    monkeypatch.setattr(dropping, "clenshaw", start)


def smoother(n, weight=1600):
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    matrix = scipy.sparse.eye_array(n) + weight * D.T @ D
    return jd.Banded.from_matrix(matrix).with_spectrum(0.999, 1 + 16 * weight)


@pytest.mark.slow
def test_entries_that_fall_sooner_than_the_degree_suggests_bring_no_warning(
    no_long_work, only_route
):
    assert jd.radius(fn.inverse(), smoother(20_000), 1e-6, method="krylov") in (107, 108)
    only_route("polynomial")
    with pytest.raises(StartedError):  # a warning would be raised before that
        jd.truncate(fn.inverse(), smoother(20_000), 1e-7, norm="max")


@pytest.mark.slow
def test_a_diagonal_is_not_warned_of_either(no_long_work, only_route):
    only_route("polynomial")
    with pytest.raises(StartedError):
        jd.diagonal(fn.inverse(), smoother(20_000), tol=1e-6)


@pytest.mark.parametrize("norm", ["max", pytest.param(2, marks=pytest.mark.slow)])
def test_a_wave_that_fills_its_cone_is_warned_of(norm, no_long_work):
    chain = jd.Banded.toeplitz([0.0, -1.0], 50_000).with_spectrum(-2, 2)
    with pytest.raises(RuntimeWarning, match="minutes") as warning:
        jd.truncate(fn.cos(1000.0), chain, 1e-6, norm=norm)
    assert ('norm="max"' in str(warning.value)) == (norm == 2)


def test_a_caller_with_a_key_is_not_told_to_pass_one(monkeypatch):
    monkeypatch.setattr(costs, "LONG_CALL", 0.0)
    with pytest.raises(RuntimeWarning, match="probes=") as warning:
        jd.trace(fn.log(), smoother(100), key=jax.random.key(0))
    assert "key=" not in str(warning.value)


@pytest.mark.slow
@pytest.mark.parametrize("f", [fn.inverse(), fn.exp(-0.2), fn.cos(0.05)], ids=repr)
def test_a_trial_finds_the_rows_that_the_windows_keep(f, monkeypatch, only_route):
    tried, kept = [], []
    trial, product = estimate._mean_rows, windows.BandWindow.twice_product

    def counted(window, X, level):
        kept.append(len(X))
        return product(window, X, level)

    A = smoother(1500, 100)
    only_route("polynomial")
    monkeypatch.setattr(costs, "LONG_CALL", 0.0)
    monkeypatch.setattr(estimate, "FEW_ROWS", -np.inf)
    monkeypatch.setattr(estimate, "_mean_rows", lambda *a: tried.append(trial(*a)) or tried[-1])
    monkeypatch.setattr(windows.BandWindow, "twice_product", counted)
    with warnings.catch_warnings(action="ignore"):
        jd.truncate(f, A, 1e-6, norm="max")
    assert 1 / 2 < tried[0] / np.mean(kept) < 2  # as for every cost
