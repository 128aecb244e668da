"""The fuzz for pencils, against mpmath. M is graded over many orders, or nearly singular."""

import functools

import jax
import mpmath as mp
import numpy as np
import pytest
from fuzzing.functions import BUILT_IN, Draw, needs_positive, random_function
from fuzzing.operators import DEFINITE_PROFILES, PROFILES, N, shaped
from fuzzing.trials import LONG
from oracles import quick_if, random_band

import jaxdecay as jd

CASES = 24 if LONG else 4
QUICK = "inverse root", "exp"


@functools.cache
def problem(profile, number):
    """K and M in numbers that float32 holds, with their exact eigenvalues and eigenvectors."""
    rng = np.random.default_rng(number)
    K = shaped(random_band(number, N, 2, number % 2 == 1), profile, rng, False)
    M = shaped(random_band(number + 9, N, 1), ["plain", "stiff", "graded"][number % 3], rng, False)
    inverse = mp.inverse(mp.cholesky(mp.matrix(M.tolist())))
    reduced = inverse * mp.matrix(K.tolist()) * inverse.H
    values, vectors = mp.eighe((reduced + reduced.H) / 2)
    return K, M, np.array(list(values)), np.array((inverse.H * vectors).tolist())


@pytest.mark.parametrize("shape", [quick_if(shape in QUICK, shape) for shape in BUILT_IN])
def test_no_certificate_of_a_pencil_is_false(shape, record_property):
    answered = 0
    for case in range(CASES):
        rng, is_double = np.random.default_rng([BUILT_IN.index(shape), case]), case % 3 < 2
        profiles = DEFINITE_PROFILES if needs_positive(shape) else PROFILES
        with mp.workdps(80), jax.enable_x64(is_double):
            K, M, values, vectors = problem(str(rng.choice(profiles)), int(rng.integers(6)))
            scale = 2.0 ** int(rng.integers(-12, 13))
            f, scalar = random_function(shape, Draw(rng, scale * values.astype(float)))
            j, at = int(rng.integers(N)), np.array([scalar(scale * x) for x in values])
            exact = vectors @ (at * np.vectorize(mp.conj)(vectors[j]))
            noise = 1e-60 * abs(at).max() * abs(vectors).max() ** 2
            pair = (x.astype(np.result_type(x, float if is_double else x)) for x in (scale * K, M))
            goal = [{}, {"degree": int(rng.integers(20))}, {"rtol": 1e-3}][rng.integers(3)]
            try:
                P = jd.Pencil(*map(jd.Banded.from_matrix, pair))
                lo, hi = map(float, jd.spectrum(P))
                assert lo <= scale * values.min() and scale * values.max() <= hi
                bounds = np.asarray(jd.bound_surface(f, P, j, method="a-priori")).tolist()
                assert all(bounds >= abs(exact) - noise), (case, f)
                if not goal.get("degree", 0) and is_slow(f, P):
                    goal = {"degree": 200}
                value, error = jd.column(f, P, j, **goal)
            except ValueError as refusal:
                assert not is_double or "gap" in str(refusal) or "overflows" in str(refusal), (
                    refusal
                )
                continue
            assert mp.norm(np.asarray(value).astype(object) - exact) <= float(error) + noise, (
                case,
                f,
            )
            answered += 1
    record_property("answered for pencils", answered)
    assert answered >= 0.7 * CASES


def is_slow(f, P):
    """A pole or a step beside an eigenvalue takes a series of many thousand terms."""
    return not jd.column(f, P, 0, degree=200).error < 1e-3 * jd.bound(f, P, 0, 0, method="a-priori")
