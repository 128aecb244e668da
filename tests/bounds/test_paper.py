"""The paper's examples against high-precision values, and the counterexamples to its misprints."""

import mpmath as mp
import numpy as np
import pytest
from oracles import REFERENCE_FUNCTIONS, dense_function, reference, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

PAPER_METHODS = ("hochbruck-lubich", "demko", "cauchy-schwarz")


def operator(case):
    interval = case.get("spectrum") or case["factor_spectrum"]
    M = jd.Banded.toeplitz(case["toeplitz"], case["n"]).with_spectrum(*interval)
    return M if "spectrum" in case else jd.KroneckerSum(M, M)


def label(case):
    return f"{case['f']} {case['toeplitz']} n={case['n']}"


@pytest.mark.parametrize("case", reference("banded") + reference("kronecker"), ids=label)
def test_every_reference_field(case):
    f, A, rows = REFERENCE_FUNCTIONS[case["f"]], operator(case), case["i"]
    exact = np.array(case["exact"], float)
    given = ~np.isnan(exact)

    def surface(method):
        return np.ravel(jd.bound_surface(f, A, case["j"], method=method))[rows]

    for method in set(PAPER_METHODS) & set(case):
        ratio = surface(method) / case[method]
        assert np.all((ratio >= 1) & (ratio <= 1.001)), method
    assert np.all(surface("best")[given] >= exact[given])
    column = np.asarray(jd.column(f, A, case["j"], tol=1e-135).value)[rows]
    np.testing.assert_allclose(np.abs(column[given]), exact[given], rtol=1e-10)

    lo, hi = jd.spectrum(jd.Banded.toeplitz(case["toeplitz"], case["n"]))
    true_lo, true_hi = case.get("spectrum") or case["factor_spectrum"]
    assert true_lo * (1 - 1e-9) <= lo <= true_lo and true_hi <= hi <= true_hi * (1 + 1e-9)


@pytest.mark.parametrize("method", ["hochbruck-lubich", "cauchy-schwarz"])
def test_listed_entries_of_a_kronecker_sum(method):
    case = reference("kronecker")[2]
    logs = jd.log_bound(fn.power(-0.5), operator(case), case["i"], (4, 13), method=method)
    ratio = np.exp(logs) / case[method]
    assert np.all((ratio >= 1) & (ratio <= 1.001))


@pytest.mark.parametrize("case", reference("limit"), ids=lambda c: f"{c['f']} {c['spectrum']}")
def test_envelope_is_just_above_the_limit(case):
    bounds = jd.envelope(REFERENCE_FUNCTIONS[case["f"]], case["spectrum"], case["distance"])
    ratio = np.asarray(bounds) / case["limit"]
    assert np.all((ratio >= 1) & (ratio <= (1.05 if case["f"] in ("1/x", "x^(-1/2)") else 3)))


def test_laplace_measure_of_the_inverse_root_holds_on_a_small_matrix():
    column = [0.004, -0.001]
    entry = dense_function(lambda x: x**-0.5, toeplitz(column, 200))[116, 126]
    bounds = jd.bound_surface(
        fn.power(-0.5), jd.Banded.toeplitz(column, 200), 126, method="hochbruck-lubich"
    )
    assert bounds[116] >= entry


def test_demko_constant_is_attained():
    bound = jd.bound(fn.inverse(), [[1.5, 0.5], [0.5, 1.5]], 0, 1, method="demko")
    assert 0.25 <= bound <= 0.25 * (1 + 1e-9)


def test_sine_measure_has_the_sign_of_the_function():
    assert float(fn.exp_sqrt_ratio(1.0)(2.0)) == pytest.approx(
        float(mp.expm1(-mp.sqrt(2)) / 2), rel=1e-14
    )


def test_closed_form():
    lo, hi, d = 0.5, 8.0, np.arange(5)
    constant = max(1 / lo, (lo**-0.5 + hi**-0.5) ** 2 / 2)
    formula = 2 / np.pi * (constant + 2) * 0.6**d
    ratio = np.asarray(jd.envelope(fn.power(-0.5), (lo, hi), d, method="closed-form")) / formula
    assert np.all((ratio >= 1) & (ratio <= 1 + 1e-9))


def test_imaginary_shift_leaves_the_laplace_bound_unchanged():
    f, d = fn.power(-0.5), np.arange(5)
    plain, shifted = (
        jd.envelope(g, (2, 6), d, method="hochbruck-lubich") for g in (f, f.shift(3j))
    )
    np.testing.assert_allclose(shifted, plain, rtol=1e-12)
