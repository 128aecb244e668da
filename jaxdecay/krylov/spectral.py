"""f of a small dense matrix by its eigenvectors, with derivatives that allow equal eigenvalues."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._numerics import eps, norm
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle
from jaxdecay.krylov.residual import residual_error


def diagonalise(f: Function, matrix: Array, lo: Array, hi: Array) -> tuple[Array, Array]:
    """The eigenvalues, held within [lo, hi], and the eigenvectors. They have no derivatives."""
    f, matrix, lo, hi = lax.stop_gradient((f, matrix, lo, hi))
    values, vectors = jnp.linalg.eigh(matrix)
    # √x would turn the noise in a zero eigenvalue into its square root.
    noise = jnp.where(largest_angle(f, lo, hi) == 0, 8 * eps(lo) * (hi - lo), 0)
    return jnp.where(values <= lo + noise, lo, jnp.minimum(values, hi)), vectors


def apply_dense(f: Function, matrix: Array, v: Array, lo: Array, hi: Array) -> tuple[Array, Array]:
    """f(matrix) v for a block v, and its error for columns of norm 1.

    The result is the Taylor polynomial of degree 2 about the matrix's present value (Daleckii and
    Krein), so its first and second derivatives are exact.
    """
    values, vectors = diagonalise(f, matrix, lo, hi)
    fixed, lo, hi = lax.stop_gradient((matrix, lo, hi))
    change = vectors.conj().T @ (matrix - fixed) @ vectors

    def slope(x: Array) -> Array:
        return jax.jvp(f._value, (x,), (jnp.ones_like(x),))[1]

    at = f._value(values)
    inside = jnp.where(values > lo, values, lo + eps(lo) * (hi - lo))  # f′ may be infinite at lo
    first, second = jax.jvp(slope, (inside,), (jnp.ones_like(inside),))
    gaps, rises = values[:, None] - values, at[:, None] - at
    size, near = jnp.maximum(jnp.abs(lo), jnp.abs(hi)), eps(lo) ** (1 / 3)
    cancels = jnp.abs(rises) <= near * (jnp.abs(at[:, None]) + jnp.abs(at))
    smooth = jnp.full_like(values, size)  # the scale on which f may be taken for a parabola
    for s in lax.stop_gradient(f)._singularities():
        smooth = jnp.where(s.in_gap, jnp.minimum(smooth, jnp.abs(values - s.point)), smooth)
    nearby = jnp.abs(gaps) <= near * jnp.minimum(smooth[:, None], smooth)
    close = (jnp.abs(gaps) <= 16 * eps(lo) * size) | (cancels & nearby)
    gaps = jnp.where(close, 1, gaps)
    differences = jnp.where(close, (first[:, None] + first) / 2, rises / gaps)
    bends = jnp.where(close, second[:, None] / 2, (first[:, None] - differences) / gaps)
    linear, bends = _finite(differences) * change, _finite(bends)
    quadratic = jnp.where(
        close, (bends * change) @ change, (linear @ change - change @ linear) / gaps
    )
    result = vectors @ ((jnp.diag(at) + linear + quadratic) @ (vectors.conj().T @ v))

    residual = norm(fixed @ vectors - vectors * values)
    defect = norm(vectors.conj().T @ vectors - jnp.eye(values.size, dtype=vectors.dtype))
    return result, residual_error(f, values, residual, defect, lo, hi)


def _finite(x: Array) -> Array:
    """An overflowed derivative must not turn the value into NaN."""
    return jnp.where(jnp.isfinite(x), x, 0)
