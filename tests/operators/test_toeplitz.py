"""A Toeplitz operator knows its column, until anything takes its leaves apart."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.operators.banded import Packed

N = 10_007
COLUMNS = np.array([[4.0, -1.0], [5.0, 2.0]])


def edited(T):
    return eqx.tree_at(lambda B: B.bands, T, T.bands.at[0, 7].set(-9.0))


def chain(column):
    return jd.Banded.toeplitz(column, N)


@pytest.mark.parametrize(
    ("build", "width"),
    [
        (chain, 1),
        (lambda column: 2 * chain(column) + jd.Banded.toeplitz(column[:1], N), 1),
        (lambda column: jd.KroneckerSum(chain(column), chain(column)), 2),
    ],
)
def test_a_sweep_of_spectra_does_no_work_in_n(build, width):
    sweep = jax.jit(jax.vmap(lambda column: jd.spectrum(build(column)).lo)).lower(COLUMNS)
    program = sweep.compile()
    assert f"{N}]" not in program.as_text()
    factors = [build(column)._factors()[0].bands for column in COLUMNS]
    least = [b[0, 0] - 2 * abs(b[1, 0]) * np.cos(np.pi / (N + 1)) for b in map(np.asarray, factors)]
    np.testing.assert_allclose(program(COLUMNS), width * np.array(least), rtol=1e-12)


@pytest.mark.parametrize("verb", ["apply", "column"])
def test_the_column_crosses_the_planning_of_a_derivative(verb, monkeypatch):
    seen = []
    unpacked = Packed.unpacked

    def watched(packed):
        A = unpacked(packed)
        seen.extend(factor._is_surely_toeplitz() for factor in A._factors())
        return A

    def call(column):
        T = jd.Banded.toeplitz(column, 5)
        operand = column[0] * jnp.ones(25) if verb == "apply" else 0
        return getattr(jd, verb)(fn.exp(-1.0), jd.KroneckerSum(T, T), operand, degree=4)

    monkeypatch.setattr(Packed, "unpacked", watched)
    jax.eval_shape(call, COLUMNS[0])
    assert seen and all(seen)


def test_an_edit_leaves_no_stale_column():
    def least(column):
        B = edited(jd.Banded.toeplitz(column, 20))
        assert B._toeplitz_corner() is None and not B._is_surely_toeplitz()
        return jd.spectrum(B).lo

    exact = np.linalg.eigvalsh(edited(jd.Banded.toeplitz(COLUMNS[0], 20)).to_dense())[0]
    np.testing.assert_allclose([least(COLUMNS[0]), jax.jit(least)(COLUMNS[0])], exact, rtol=1e-9)


def test_the_column_is_no_part_of_the_pytree():
    T = chain(COLUMNS[0])
    assert T._extremes().shape == (2, 2)
    for other in (jax.tree.map(lambda x: x, T), copy.copy(T), pickle.loads(pickle.dumps(T))):
        assert other._toeplitz_corner() is None
        assert jax.tree.structure(other) == jax.tree.structure(T)
        assert eqx.tree_equal(other, T)


def test_known_bands_show_whether_they_are_toeplitz():
    T = jd.Banded(chain(COLUMNS[0]).bands)
    answers = []

    def ask(B):
        answers.append(B._is_surely_toeplitz())
        return B.bands[0, 0]

    for call in (ask, jax.grad(ask), jax.jit(ask)):
        call(T)
    ask(edited(T))
    assert answers == [True, True, False, False]
    assert not jd.Sparse.from_matrix(T)._is_surely_toeplitz()
