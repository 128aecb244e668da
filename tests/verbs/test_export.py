"""A batch of any verb can be exported before its size is known."""

import jax
import numpy as np
import pytest
from oracles import dense_function
from watching import exported

import jaxdecay as jd
from jaxdecay import functions as fn

N = 24
V = np.cos(np.arange(N))


VERBS = {
    "apply": (lambda f, A: jd.apply(f, A, V, tol=1e-10), lambda F: F @ V),
    "column": (lambda f, A: jd.column(f, A, 3), lambda F: F[3]),
    "entry": (lambda f, A: jd.entry(f, A, 3, 9, rtol=1e-8), lambda F: F[3, 9]),
    "diagonal": (jd.diagonal, np.diagonal),
}
FUNCTIONS = {"heat": (fn.exp(-1.0), lambda x: np.exp(-x)), "inverse": (fn.inverse(), np.reciprocal)}


def matrices():
    """The last is indefinite, so an inverse takes its rare branch."""
    diagonals = [np.linspace(4, 5, N), np.linspace(3, 9, N), np.resize([2.0, -2.0], N)]
    bands = np.array([[diagonal, -np.ones(N)] for diagonal in diagonals])
    return bands, [np.diag(d) - np.eye(N, k=1) - np.eye(N, k=-1) for d in diagonals]


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("verb", VERBS)
def test_values(verb, name):
    (call, read), (f, scalar) = VERBS[verb], FUNCTIONS[name]
    bands, dense = matrices()
    value, error = exported(jax.vmap(lambda b: call(f, jd.Banded(b))), bands)(bands)
    exact = [read(dense_function(scalar, matrix)) for matrix in dense]
    np.testing.assert_allclose(value, exact, rtol=0, atol=1e-9)
    assert np.all(np.asarray(error) < 1e-8)


@pytest.mark.slow
def test_bounds():
    bands, dense = matrices()
    call = exported(jax.vmap(lambda b: jd.bound(fn.inverse(), jd.Banded(b), 3, 9)), bands)
    entries = np.abs([np.linalg.inv(matrix)[3, 9] for matrix in dense])
    bounds = np.asarray(call(bands))
    assert np.all((entries <= bounds) & (bounds <= 1e3 * entries))
