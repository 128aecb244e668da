"""How sparse the answers are on a molecule, on citation graphs and on graphene."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from oracles import dense_function, suitesparse

import jaxdecay as jd
from jaxdecay import functions as fn

ROOT = fn.power(-0.5)


def load(name):
    return scipy.sparse.csr_array(suitesparse(f"applications/{name}"), dtype=float)


@pytest.mark.slow
def test_the_inverse_root_of_an_overlap_matrix():
    S = load("alkane_overlap")
    exact = dense_function(lambda x: x**-0.5, S.toarray())
    offsets = abs(np.subtract.outer(np.arange(562), np.arange(562)))
    for A in (jd.Banded.from_matrix(S), S):
        value, error = jd.truncate(ROOT, A, 1e-6)
        assert np.linalg.norm(value.to_scipy() - exact, 2) <= error <= 1e-6
        assert value.to_scipy().nnz <= np.sum(offsets <= 72)


@pytest.mark.slow
def test_its_computed_radius_and_its_width_under_jit():
    S = load("alkane_overlap")
    A, exact = (
        jd.Banded.from_matrix(S).with_spectrum(),
        dense_function(lambda x: x**-0.5, S.toarray()),
    )
    true = np.subtract(*np.nonzero(abs(exact) > 1e-6)).max()
    assert true <= jd.radius(ROOT, A, 1e-6, method="krylov") <= 66
    value, error = jax.jit(lambda A: jd.truncate(ROOT, A, radius=72))(A)
    assert np.linalg.norm(value.to_scipy() - exact, 2) <= error <= 1e-6 and value.bandwidth == 72


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cora", "pubmed"])
@pytest.mark.parametrize("kernel", ["heat", "pagerank"])
def test_diffusion_on_a_citation_graph(name, kernel):
    L = scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(load(name), normed=True))
    n, shift = L.shape[0], 0.15 / 0.85
    columns = np.arange(0, n, n // 300)
    units = (np.arange(n)[:, None] == columns).astype(float)
    if kernel == "heat":
        f, exact = fn.exp(-5.0), scipy.sparse.linalg.expm_multiply(-5 * L, units)
    else:
        shifted = (L / shift + scipy.sparse.eye_array(n)).tocsc()
        factors = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0.0)
        f, exact = shift * fn.resolvent(-shift), factors.solve(units)
    value, error = jd.truncate(f, jd.Sparse.from_matrix(L).with_spectrum(0, 2), 1e-4, norm="max")
    found = value.to_scipy()[columns]
    assert abs(found - exact.T).max() <= error <= 1e-4
    assert found.nnz <= 1.3 * np.sum(abs(exact) > 1e-4)


@pytest.mark.slow
def test_occupations_of_disordered_graphene():
    H = load("graphene_72x72")
    H = H + scipy.sparse.diags_array(np.random.default_rng(0).uniform(-0.5, 0.5, H.shape[0]))
    A, f = jd.Sparse.from_matrix(H).with_spectrum(-3.5, 3.5), fn.fermi_dirac(0.0, 5.0)
    sites, series = (
        np.arange(0, H.shape[0], 499),
        np.polynomial.Chebyshev.interpolate(
            lambda x: scipy.special.expit(-5 * x), 200, (-3.5, 3.5)
        ),
    )
    terms = [(np.arange(H.shape[0])[:, None] == sites).astype(float)]
    terms.append(H @ terms[0] / 3.5)
    exact = series.coef[0] + series.coef[1] * terms[1][sites].diagonal()
    for coefficient in series.coef[2:]:
        terms = [terms[1], H @ terms[1] / 1.75 - terms[0]]
        exact += coefficient * terms[1][sites].diagonal()
    whole, some = jd.diagonal(f, A, 1e-4), jd.entry(f, A, sites, sites, tol=1e-4)
    assert abs(whole.value[sites] - exact).max() <= whole.error <= 1e-4
    assert np.all(abs(some.value - exact) <= some.error) and some.error.max() <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("norm", ["max", 2])
def test_the_density_matrix_from_a_hamiltonian_and_its_overlap(norm):
    """The Hamiltonian's file is orthogonalised, and has no core orbitals, which overlap least."""
    S = load("alkane_overlap").toarray()
    valence = np.sort(np.argsort(abs(S - np.eye(562)).max(axis=0))[80:])
    S = S[np.ix_(valence, valence)]
    root = dense_function(np.sqrt, S)
    H = root @ load("alkane_hamiltonian").toarray() @ root
    H = np.where(abs(H + H.T) > 2e-10, (H + H.T) / 2, 0)
    occupied = scipy.linalg.eigh(H, S)[1][:, :241]
    exact = occupied @ occupied.T
    value, error = jd.truncate(fn.step(-0.25), jd.Pencil(H, S), 1e-6, norm=norm)
    misses = value.to_scipy() - exact
    assert (abs(misses).max() if norm == "max" else np.linalg.norm(misses, 2)) <= error <= 1e-6
    # In the 2-norm, it must keep the entries above the greatest threshold that meets 1e-6.
    threshold = 1e-6
    while norm == 2 and np.linalg.norm(np.where(abs(exact) < threshold, exact, 0), 2) > 1e-6:
        threshold /= 1.05
    assert value.to_scipy().nnz <= 1.3 * (abs(exact) >= threshold).sum()
