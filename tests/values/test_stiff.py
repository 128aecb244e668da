"""Scaling and squaring, and balancing."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from nonnormal import distance, exponential, generator, queue
from oracles import quick_if, suitesparse

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._core.kernels import kernel
from jaxdecay.values.nonhermitian import squaring

HALF_LIVES = np.array([5e10, 3.3e5, 186, 1608, 1194, 1.6e-4, 7e8])


def decay_chain(rates):
    return np.diag(rates[:-1], -1) - np.diag(rates)


def assert_keeps_digits(matrix, t, j, share, wrap=lambda run: run):
    """Each entry of the column errs by at most its `.error`, and that by a share of the entry."""
    A, rows = jd.NonHermitian(matrix), np.arange(len(matrix))
    value, error = wrap(lambda t: jd.entry(fn.exp(t), A, rows, j))(matrix.dtype.type(t))
    exact = exponential(matrix, matrix.dtype.type(t))[:, j]
    assert (distance(value, exact) <= np.asarray(error)).all()
    floor = np.finfo(matrix.dtype).tiny / np.finfo(matrix.dtype).eps  # what underflow may cost
    assert (np.asarray(error) <= share * abs(exact).astype(float) + floor).all()


@pytest.mark.parametrize(
    ("matrix", "t", "j", "wrap"),
    [
        (np.array([[-1e-6, 0], [1e-6, -4e3]]), 86400.0, 0, lambda run: run),
        quick_if(False, np.array([[-1e4, 1e4], [1, -1]]), 10.0, 1, jax.jit),
        quick_if(False, decay_chain(np.log(2) / HALF_LIVES), 3.15e9, 0, lambda run: run),
        quick_if(False, decay_chain(np.geomspace(1e-9, 1e6, 12)[::-1]), 1e7, 0, jax.jit),
    ],
)
def test_stiff_chains_keep_their_digits(matrix, t, j, wrap):
    assert_keeps_digits(matrix, t, j, 1e-8, wrap)


def test_a_stiff_chain_in_single_precision():
    with jax.enable_x64(False):
        assert_keeps_digits(np.float32(decay_chain(np.log(2) / HALF_LIVES)), 3.15e9, 0, 1e-3)


def test_a_damped_oscillator_in_any_units():
    """The error of the second state follows its unit, and that of the first does not."""
    for unit in (1.0, 1e6, 1e-6):
        matrix = np.array([[0, 1 / unit], [-900 * unit, -3]])
        assert_keeps_digits(matrix, 2.0, 0, 1e-9)


def test_balancing_serves_steps_and_solves():
    units = 10.0 ** (3 * (np.arange(80) % 2))
    matrix = units[:, None] * (queue(80) - np.eye(80)) / units
    for f, exact, options in [
        (fn.exp(2.0), scipy.linalg.expm(2 * (queue(80) - np.eye(80))), {"method": "chebyshev"}),
        (fn.inverse(), np.linalg.inv(queue(80) - np.eye(80)), {}),
    ]:
        value, error = jd.column(f, jd.NonHermitian(matrix), 41, **options)
        assert np.linalg.norm(value - units * exact[:, 41] / units[41]) <= error < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("t", [0.01, 0.1])
def test_a_matrix_whose_discs_allow_huge_growth(t):
    matrix = suitesparse("nonsymmetric/olm1000")
    value, error = jd.column(fn.exp(t), jd.NonHermitian(matrix), 500)
    assert error < 1e-8
    np.testing.assert_allclose(value, scipy.linalg.expm(t * matrix.toarray())[:, 500], atol=1e-9)


@pytest.mark.slow
def test_only_the_reachable_states_are_squared():
    chain = decay_chain(np.log(2) / HALF_LIVES)
    A = jd.NonHermitian(scipy.sparse.block_diag([scipy.sparse.csr_array(chain)] * 2000))
    value, error = jd.column(fn.exp(3.15e9), A, 7)
    assert np.linalg.norm(distance(value[7:14], exponential(chain, 3.15e9)[:, 0])) <= error < 1e-12
    assert not value[:7].any() and not value[14:].any()
    with pytest.raises(ValueError, match="squaring serves at most 4,096 states"):
        jd.apply(fn.exp(3.15e9), A, np.ones(14_000))


@pytest.mark.slow
@pytest.mark.parametrize("n", [5, 12])
def test_phi1_and_gradients_of_a_stiff_chain(n):
    rates = 10 ** np.random.default_rng(n).uniform(-3, 7, (n, n)) * (1 - np.eye(n))
    R, v = generator(rates), np.arange(float(n))
    A = jd.NonHermitian(R)
    value, error = jax.jit(lambda t: jd.apply(fn.phi1(t), A, v))(0.5)
    bordered = np.pad(np.column_stack([0.5 * R, v]), ((0, 1), (0, 0)))
    assert np.linalg.norm(distance(value, exponential(bordered, 1.0)[:n, n])) <= error < 1e-4

    change = generator(rates * (np.arange(n) == 1))

    def log_chance(c):
        return jnp.log(jd.entry(fn.exp(0.5), A + c * jd.NonHermitian(change), 0, 1).value)

    with mp.workdps(70):
        moved = (R + change * np.full((n, n), mp.mpf(c)) for c in (1e-20, -1e-20))
        after, before = (mp.log(exponential(matrix, 0.5)[0, 1]) for matrix in moved)
        exact = float((after - before) / 2e-20)
    np.testing.assert_allclose(jax.jit(jax.grad(log_chance))(0.0), exact, rtol=1e-6)


def test_an_error_is_nearly_attained_by_squaring():
    """Where the diagonal is uncertain, as after a rounded shift, the bound is the worst case."""
    A = jd.NonHermitian(np.array([[-1.0, 0.0], [1.0, -2.0]]))
    slack, v = 1e-6, np.array([[1.0], [0.0]])
    squared = kernel("is_phi1")(squaring.squared_times)
    value, error, _ = squared(A, None, *jnp.array([1.0, 0.0, slack]), v, False)
    assert 1 <= error[0] / (slack * np.linalg.norm(value)) < 1.9
