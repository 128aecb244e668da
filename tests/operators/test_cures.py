"""Each cure works as it is written: its code is cut from the message, and run on the same input."""

import re

import jax
import jax.numpy as jnp
import lineax
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental import sparse
from oracles import quick_if, toeplitz
from scipy.sparse.linalg import aslinearoperator

import jaxdecay as jd
from jaxdecay import functions as fn

N = 12
DENSE, WEIGHTS = toeplitz([4.0, -1.0], N), np.linspace(1, 3, N)
NAMES = {"jd": jd, "fn": fn, "np": np, "jax": jax, "jnp": jnp, "scipy": scipy, "n": N}
FORMS = {
    "array": np.asarray,
    "list": np.ndarray.tolist,
    "np.matrix": lambda x: x.view(np.matrix),
    "jax": jnp.asarray,
    "csr_array": scipy.sparse.csr_array,
    "coo_array": scipy.sparse.coo_array,
    "dia_array": scipy.sparse.dia_array,
    "lil_array": scipy.sparse.lil_array,
    "csc_matrix": scipy.sparse.csc_matrix,
    "BCOO": sparse.BCOO.fromdense,
    "operator": jd.NonHermitian,
    "LinearOperator": aslinearoperator,
}


def refusal(call, *arguments):
    with pytest.raises((TypeError, ValueError)) as caught:
        call(*arguments)
    return "\n".join([str(caught.value), *getattr(caught.value, "__notes__", [])])


def run(message, pattern, **names):
    """The value of the code that the pattern's group finds, after any first step."""
    names = NAMES | names
    if first := re.search(r"First write (.*?)\. ", message):
        exec(first[1], names)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return eval(re.search(pattern, message)[1], names)


def assert_is(matrix, exact):
    np.testing.assert_allclose(jd.NonHermitian(matrix).to_scipy().toarray(), exact, atol=1e-12)


def read(matrix):
    return jd.Banded.from_matrix(matrix, bandwidth=2)


ONE_TRIANGLE = r"filled; pass (.*?)\. "
SKEWED = DENSE + np.triu(DENSE, 1) + np.eye(N, k=2)
ASYMMETRIES = {
    "lower": (np.tril(DENSE), ONE_TRIANGLE, DENSE),
    "upper": (np.triu(DENSE), ONE_TRIANGLE, DENSE),
    "skew": (-1j * DENSE, r"Hermitian H = (.*?)\. ", DENSE),
    "reversible": (
        DENSE / WEIGHTS[:, None],
        r"pass S = (.*?)\. ",
        DENSE / np.sqrt(np.outer(WEIGHTS, WEIGHTS)),
    ),
    "any other": (SKEWED, r"you mean, pass (.*?)\. ", (SKEWED + SKEWED.T) / 2),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_that_is_not_hermitian(form):
    for matrix, pattern, exact in ASYMMETRIES.values():
        A = FORMS[form](matrix)
        message = refusal(read, A)
        assert_is(read(run(message, pattern, A=A, s=np.sqrt(WEIGHTS))), exact)
        assert_is(run(message, r"as it is, pass (.*)\.", A=A), matrix)


@pytest.mark.slow
def test_the_cure_for_one_triangle_keeps_a_derivative():
    lower = sparse.BCOO.fromdense(np.tril(DENSE))

    def total(t):
        A = sparse.BCOO((t * lower.data, lower.indices), shape=lower.shape)
        return read(run(refusal(read, A), ONE_TRIANGLE, A=A)).to_dense().sum()

    assert jax.grad(total)(1.0) == DENSE.sum()


@pytest.mark.parametrize(
    "form", [quick_if(form == "csr_array", form) for form in list(FORMS)[:-2] if form != "list"]
)
def test_a_stiffness_and_a_mass(form):
    mass = toeplitz([1.0, 0.25], N)
    K, M = FORMS[form](DENSE), FORMS[form](mass)
    message = refusal(jd.spectrum, (K, M))
    found = jd.spectrum(run(message, r"mass M, pass (.*?\))\.", K=K, M=M))
    exact = scipy.linalg.eigh(DENSE, mass, eigvals_only=True)
    np.testing.assert_allclose(found, exact[[0, -1]], atol=1e-8)
    both = run(message, r"sum, pass (.*?);", K=K, M=M)
    assert_is(both, np.kron(DENSE, np.eye(N)) + np.kron(np.eye(N), mass))


def test_objects_that_hide_their_entries():
    A = aslinearoperator(DENSE)
    for call in (jd.spectrum, jd.NonHermitian, read(DENSE).congruence):
        message = refusal(call, A).replace("...", "1")
        assert_is(run(message, r"banded, (.*\)) reads", A=A), DENSE)
        assert_is(run(message, r"small, pass (.*)\.", A=A), DENSE)
    G = nx.path_graph(N)
    message = refusal(jd.spectrum, G)
    assert_is(run(message, r"matrix: (\S*) ", G=G, nx=nx), toeplitz([0, 1], N))


@pytest.mark.slow
def test_functions():
    def matvec(u):
        return jnp.asarray(DENSE) @ u

    message = refusal(jd.spectrum, matvec).replace("...", "1")
    assert_is(run(message, r"grid, pass (.*?)\. ", matvec=matvec, grid=(N,)), DENSE)
    assert_is(run(message, r"matrix, pass (.*)\.", matvec=matvec), DENSE)

    grid = (N, 1, 1)
    message = refusal(jd.Stencil.from_matvec, matvec, grid)
    on_grid = run(message, r"vectors, pass (.*)\.", matvec=matvec, grid=grid)
    assert_is(jd.Stencil.from_matvec(on_grid, grid), DENSE)

    def divided(u):
        return matvec(u) / WEIGHTS

    message = refusal(jd.Stencil.from_matvec, divided, (N,))
    balanced = run(message, r"masses m, pass (.*)\.", matvec=divided, m=WEIGHTS)
    assert_is(jd.Stencil.from_matvec(balanced, (N,)), ASYMMETRIES["reversible"][2])


@pytest.mark.slow
def test_a_lineax_operator():
    A = lineax.TridiagonalLinearOperator(jnp.full(N, 4.0), -jnp.ones(N - 1), -jnp.ones(N - 1))
    message = refusal(jd.spectrum, A)
    assert_is(run(message, r"grid, pass (.*?)\. ", A=A, grid=(N,)), DENSE)
    assert_is(run(message, r"Else pass (.*?);", A=A), DENSE)
    d, below, _ = run(message, r"_ = (.*?), then", A=A, lineax=lineax)
    assert_is(run(message, r"then (.*)\.", d=d, below=below), DENSE)


def test_a_lineax_operator_on_a_pytree():
    def matvec(u):
        return {"a": 2 * u["a"] + u["b"], "b": u["a"] + 3 * u["b"]}

    A = lineax.FunctionLinearOperator(matvec, {"a": jnp.zeros(2), "b": jnp.zeros(2)})
    messages = {
        refusal(jd.spectrum, A),
        refusal(jd.Stencil.from_matvec, A.mv, (2, 2)),
        refusal(jd.Banded([np.ones(4)]).congruence, A),
    }
    (message,) = messages
    assert "acts on a pytree" in message
    assert_is(run(message, r"the matrix (\S*) ", A=A), np.kron([[2, 1], [1, 3]], np.eye(2)))


@pytest.mark.slow
def test_other_sparse_arrays_of_jax():
    batched = sparse.BCOO.fromdense(DENSE, n_batch=1)
    for matrix in (batched, sparse.CSR.fromdense(jnp.asarray(DENSE))):
        message = refusal(jd.spectrum, matrix)
        assert_is(run(message, r"such as (.*)\.", matrix=matrix, BCOO=sparse.BCOO), DENSE)
    A = read(np.eye(N))
    B = run(refusal(A.congruence, batched), r"pass (.*)\.", B=batched, BCOO=sparse.BCOO)
    assert_is(A.congruence(B), DENSE @ DENSE)


@pytest.mark.slow
def test_a_stack_of_matrices():
    stack = np.stack([DENSE, 2 * DENSE])
    message = refusal(jd.spectrum, stack)
    found = run(message, r"them: (.*)\.", stack=stack, f=fn.exp(-1.0)).value
    np.testing.assert_allclose(found, scipy.linalg.expm(-stack)[:, 0], atol=1e-12)


@pytest.mark.parametrize("form", ["array", "csr_array"])
def test_a_cure_that_attaches_something_works_on_a_plain_matrix(form):
    Z = np.array([1.0, 2.0])
    A, f = FORMS[form]([[4.0, -2.0], [-2.0, 1.0]]), fn.inverse().on_range()
    message = refusal(jd.trace, f, A)
    A = run(message, r"first write A = (.*?\))\.", A=A)
    value, error = jd.trace(f, run(message, r"with (A.with_null_space\(Z\))", A=A, Z=Z))
    assert abs(value - 0.2) <= error < 1e-12


def test_a_degree_cures_the_traced_diagonal_of_a_large_grid():
    chain = jd.Banded.from_matrix(DENSE)

    def diagonal(t):
        return jd.diagonal(fn.exp(-t), jd.KroneckerSum(chain, chain), degree=24)

    value, error = jax.jit(diagonal)(0.5)
    exact = np.kron(*[scipy.linalg.expm(-0.5 * DENSE).diagonal()] * 2)
    assert abs(value - exact).max() <= error < 1e-10
