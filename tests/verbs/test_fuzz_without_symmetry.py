"""The fuzz for matrices that are not Hermitian. A test fixes the pattern, and varies the values."""

import os

import jax
import mpmath as mp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from nonnormal import diagonals, digraph, distance, exponential, generator, of_matrix, series

import jaxdecay as jd
from jaxdecay import functions as fn

CASES, N = (60 if os.environ.get("JAXDECAY_FUZZ") == "long" else 8), 9
PATTERNS = {
    "grcar": diagonals(N, dict.fromkeys(range(-1, 4), 1.0)) != 0,
    "triangular": diagonals(N, dict.fromkeys(range(-2, 1), 1.0)) != 0,
    "digraph": digraph(np.random.default_rng(3), N, 0.2) + np.eye(N) != 0,
}
pytestmark = pytest.mark.slow


def random_matrix(rng, pattern, dtype):
    """Toeplitz or not, a generator or not, and with one side far heavier than the other."""
    offsets = np.subtract.outer(np.arange(N), np.arange(N))
    sizes = rng.normal(size=(N, N)) if rng.random() < 0.6 else rng.normal(size=2 * N)[offsets]
    matrix = sizes * pattern * np.where(offsets > 0, 10 ** rng.uniform(-3, 0.5), 1)
    if np.dtype(dtype).kind == "c":
        matrix = matrix * np.exp(1j * rng.uniform(0, 7, (N, N)) * rng.integers(2))
    elif rng.random() < 0.5:
        matrix = generator(abs(matrix) * (offsets != 0))
    return (matrix + rng.choice([0, 0, -3, 10]) * np.eye(N)).astype(dtype)


def as_operator(matrix, pattern):
    places = np.argwhere(pattern).astype(np.int32)
    return jd.NonHermitian(BCOO((matrix[pattern], places), shape=(N, N)))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("grcar", "float64"),
        ("triangular", "float32"),
        ("digraph", "complex128"),
        ("digraph", "float32"),
    ],
)
@pytest.mark.parametrize("family", ["exp", "wave", "phi1", "inverse", "inverse root"])
def test_no_certificate_is_false(family, name, dtype, record_property, request):
    if name == "grcar" or dtype == "complex128":
        request.getfixturevalue("never_dense")
    rng, pattern, rows = np.random.default_rng(7), PATTERNS[name], np.arange(N)
    real, bounds, products = np.finfo(dtype).dtype.type, 0, 0

    @jax.jit
    def run(A, p, v, j, tol):
        f = {"exp": fn.exp, "wave": fn.exp, "phi1": fn.phi1}.get(family)
        f = f(p) if f else (fn.inverse() if family == "inverse" else fn.power(-0.5)).shift(p)
        if family == "inverse root":
            return jd.log_bound(f, A, rows, j), None
        return jd.log_bound(f, A, rows, j), jd.apply(f, A, v, tol=tol)

    for _ in range(CASES):
        unit = real(2.0 ** rng.integers(-30, 30))
        matrix, j = random_matrix(rng, pattern, dtype), int(rng.integers(N))
        v = np.stack([np.eye(N)[j], rng.normal(size=N)], axis=1).astype(real)
        p = real(rng.choice([-1, 1, 1]) * 10 ** rng.uniform(-4, 0.7))
        if family.startswith("inverse"):
            floor = -np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)[0]
            p = real(floor + rng.choice([-0.3, 1, 1, 1]) * abs(p))
        elif family == "wave":
            p = (p * np.exp(1j * rng.uniform(0, 7))).astype(np.result_type(real, 1j))
        scaled = p * unit if family.startswith("inverse") else p / unit
        with jax.enable_x64(real is np.float64):
            tol = real(10 ** rng.uniform(-14, -2))
            logs, product = run(as_operator(matrix * unit, pattern), scaled, v, j, tol)
        has_bound = not np.isnan(logs).any()
        has_product = product is not None and not np.isnan(product.error).any()
        # Only a singularity may be refused, and then in every entry.
        assert has_bound or (family.startswith("inverse") and np.isnan(logs).all())
        if product is not None and not has_product:
            assert family == "inverse" and np.isnan(product.value).all()
        if not (has_bound or has_product):
            continue
        with mp.workdps(70):
            if family.startswith("inverse"):
                moved = matrix.astype(complex) + np.eye(N, dtype=object) * mp.mpf(float(p))
                exact = of_matrix(family, moved * mp.mpf(float(unit))) @ v.astype(float)
            else:
                exact = series(matrix.astype(complex), v, complex(p), int(family == "phi1"))
            noise = mp.mpf(10) ** -50 * max(abs(exact).max(), 1)
            for log, entry in zip(np.asarray(logs).tolist(), exact[:, 0], strict=True):
                assert not has_bound or mp.exp(log) >= abs(entry) - noise
        if has_product:
            misses = np.linalg.norm(distance(product.value, exact), axis=0)
            assert (misses <= np.asarray(product.error)).all()
        bounds, products = bounds + has_bound, products + has_product
    assert bounds >= CASES / 2
    assert products >= CASES / 2 or family == "inverse root"
    record_property("without symmetry", bounds + products)


@pytest.mark.parametrize(
    ("name", "dtype"), [("grcar", "float32"), ("triangular", "float64"), ("digraph", "complex128")]
)
def test_no_certificate_is_false_for_a_stiff_matrix(name, dtype, record_property):
    """Rates lie up to 14 orders apart, and the states may have units up to 12 orders apart."""
    rng, pattern, rows = np.random.default_rng(11), PATTERNS[name], np.arange(N)
    real, orders = np.finfo(dtype).dtype.type, 3 if dtype == "float32" else 7

    @jax.jit
    def run(A, t, j):
        return jd.entry(fn.exp(t), A, rows, j), jd.entry(fn.resolvent(1 / t), A, rows, j)

    for case in range(3 * CASES):
        matrix = generator(10 ** rng.uniform(-orders, orders, (N, N)) * pattern * (1 - np.eye(N)))
        if case % 3 == 1:  # signs or phases keep the discs in the left half-plane
            phases = np.exp(7j * rng.random((N, N)))
            phases = phases if dtype == "complex128" else np.sign(phases.real)
            matrix = matrix * np.where(np.eye(N), 1, phases)
        units = 10 ** rng.uniform(-orders + 1, orders - 1, N) if case % 3 == 2 else np.ones(N)
        matrix = (units[:, None] * matrix / units).astype(dtype)
        t, j = real(2.0 ** rng.integers(-8, 5)), int(rng.integers(N))
        with jax.enable_x64(real is np.float64):
            results = run(as_operator(matrix, pattern), t, j)
        with mp.workdps(70):
            moved = matrix.astype(complex) - np.eye(N, dtype=object) / mp.mpf(float(t))
            truths = exponential(matrix, t), of_matrix("inverse", moved)
        for (value, error), exact in zip(results, truths, strict=True):
            noise = 1e-55 * float(abs(exact).max())
            assert (distance(value, exact[:, j]) <= np.asarray(error) + noise).all(), case
    record_property("stiff", 6 * CASES)
