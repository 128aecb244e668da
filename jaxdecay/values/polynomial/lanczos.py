"""Lanczos iteration, with full reorthogonalisation."""

from typing import NamedTuple

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import eps, norm
from jaxdecay._jax.batching import unbatched_on_cpu
from jaxdecay.functions.base import Function
from jaxdecay.operators import Operator
from jaxdecay.operators.bands import band_product
from jaxdecay.values.eigen.kernels import held_within
from jaxdecay.values.eigen.residual import residual_error
from jaxdecay.values.polynomial.recurrence import recurrence
from jaxdecay.values.polynomial.series import expand


class Basis(NamedTuple):
    """A basis has orthonormal rows V, the bands of T = V* B V, ‖BV − VT‖ and ‖V*V − I‖."""

    vectors: Array
    bands: Array
    residual: Array
    defect: Array


def lanczos(B: Operator, start: Array, degree: int) -> Basis:
    """Return degree + 1 basis vectors from a unit vector, for ‖B‖ ≤ 1.

    After a breakdown they are 0.
    """
    multiply = B._product()
    negligible = 16 * eps(start) * B._row_terms() ** 0.5

    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        vectors, current = state
        vectors = vectors.at[k].set(current)
        image = multiply(current)
        alpha = xp.vdot(current, image).real
        for _ in range(2):
            image = image - (vectors.conj() @ image) @ vectors
        beta = norm(image)
        beta = xp.where(beta > negligible, beta, 0)
        return (vectors, xp.where(beta > 0, image / beta, 0)), xp.stack([alpha, beta])

    empty = xp.zeros((degree + 1, start.size), start.dtype)
    (vectors, _), entries = lax.scan(step, (empty, start), xp.arange(degree + 1))
    residual = norm(multiply(vectors.T).T - band_product(entries.T)(vectors))
    gram = vectors.conj() @ vectors.T
    return Basis(vectors, entries.T, residual, norm(gram - xp.diag(xp.round(gram.diagonal().real))))


def project(f: Function, basis: Basis, lo: Array, hi: Array) -> tuple[Array, Array]:
    """Return V f(T) e₁, and an error that is small if the basis spans an invariant subspace."""
    alphas, betas = basis.bands
    half_width = (hi - lo) / 2
    small = xp.diag(alphas) + xp.diag(betas[:-1], 1) + xp.diag(betas[:-1], -1)
    shifted = half_width * small + (lo + hi) / 2 * xp.eye(alphas.size, dtype=alphas.dtype)
    values, vectors = unbatched_on_cpu(xp.linalg.eigh)(shifted)
    values = held_within(f, values, lo, hi)
    by_eigenvectors = vectors @ (f._value(values) * vectors[0])
    residual = half_width * basis.residual + norm(shifted @ vectors - vectors * values)
    error = residual_error(f, values, residual, basis.defect, lo, hi, complete=False)
    # Eigenvectors leave noise in the tiny entries. A series on T does not, if it converges.
    series = expand(f, lo, hi, 2 * alphas.size + 16)
    first = xp.zeros_like(alphas).at[0].set(1)
    by_series = recurrence(band_product(basis.bands), first, series.coefficients[None])[0]
    weights = xp.where(series.tail <= 16 * eps(lo) * series.size, by_series, by_eigenvectors)
    return weights @ basis.vectors, error + norm(weights - by_eigenvectors)
