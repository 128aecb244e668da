"""Products by gathers and by dense blocks, against dense arrays."""

import jax
import numpy as np
import pytest
from oracles import random_band

import jaxdecay as jd


def with_hubs(n):
    rng = np.random.default_rng(0)
    matrix = np.zeros((n, n), complex)
    for hub, degree in enumerate([n - 20, 150, 17, 9]):  # the last nodes stay isolated
        matrix[rng.choice(np.arange(4, n - 9), degree, replace=False), hub] = np.exp(
            1j * rng.random(degree)
        )
    return matrix + matrix.conj().T + np.diag(rng.random(n))


@pytest.mark.parametrize("branch", ["cpu", "default"])
@pytest.mark.parametrize(
    ("build", "matrix", "columns"),
    [
        (jd.Sparse.from_matrix, with_hubs(900), 2),
        (jd.Banded.from_matrix, random_band(0, 75, 17, True), 2),
        (jd.Banded.from_matrix, random_band(0, 30, 17, True), 5),
    ],
)
def test_each_platforms_product_and_its_transpose(build, matrix, columns, branch, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, **ways: ways[branch](*x))
    A, v = build(matrix), np.random.default_rng(1).random((len(matrix), columns)) + 0j

    @jax.jit
    def products(v):
        with jax.numpy_dtype_promotion("standard"):
            value, pull_back = jax.vjp(A._product(), v)
            return value, *pull_back(v)

    np.testing.assert_allclose(products(v), [matrix @ v, matrix.T @ v], atol=1e-11)
