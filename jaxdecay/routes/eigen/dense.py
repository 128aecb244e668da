"""f of a small dense matrix by its eigenvectors, with derivatives that allow equal eigenvalues."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._numerics import binary_scale, eps, norm, tiny
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle
from jaxdecay.routes.eigen.residual import residual_error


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
    unit = binary_scale(fixed)
    change = vectors.conj().T @ ((matrix - fixed) * (1 / unit)) @ vectors

    def slope(x: Array) -> Array:  # in the matrix's own units, where nothing underflows
        return jax.jvp(f._value, (x,), (jnp.full_like(x, unit),))[1]

    at = f._value(values)
    inside = jnp.where(values > lo, values, lo + eps(lo) * (hi - lo))  # f′ may be infinite at lo
    inside = jnp.where(largest_angle(lax.stop_gradient(f), lo, hi) > 0, values, inside)
    first, second = map(_finite, jax.jvp(slope, (inside,), (jnp.full_like(inside, unit),)))
    gaps, rises = (values[:, None] - values) * (1 / unit), at[:, None] - at
    close = _are_close(*lax.stop_gradient((f, values, unit, at, first, second)))
    inverse_gaps = 1 / jnp.where(close, 1, gaps)
    differences = jnp.where(close, (first[:, None] + first) / 2, rises * inverse_gaps)
    bends = jnp.where(
        close, (2 * second[:, None] + second) / 6, (first[:, None] - differences) * inverse_gaps
    )
    linear, bends = _finite(differences) * change, _finite(bends)
    quadratic = jnp.where(
        close,
        ((bends * change) @ change + change @ (bends.T * change)) / 2,
        (linear @ change - change @ linear) * inverse_gaps,
    )
    result = vectors @ ((jnp.diag(at) + linear + quadratic) @ (vectors.conj().T @ v))

    residual = norm(fixed @ vectors - vectors * values)
    defect = norm(vectors.conj().T @ vectors - jnp.eye(values.size, dtype=vectors.dtype))
    return result, residual_error(f, values, residual, defect, lo, hi)


def _are_close(
    f: Function, values: Array, unit: Array, at: Array, first: Array, second: Array
) -> Array:
    """Which pairs of eigenvalues take their divided differences from f's derivatives.

    Equal values of f do not show that: the derivatives must also agree with the quotients, to
    within the rounding of those.
    """
    apart, near = values[:, None] - values, eps(unit) ** (1 / 4)
    room = jnp.full_like(values, jnp.inf)
    for s in f._singularities():
        room = jnp.minimum(room, jnp.abs(values - s.point))
    gaps, reach = apart * (1 / unit), jnp.abs(first) * (1 + f._argument_shift() / unit)

    def summed(x: Array) -> Array:
        return x[:, None] + x

    noise = 64 * eps(unit) * summed(jnp.abs(at) + reach) + tiny(unit)
    rises, bends = at[:, None] - at, first[:, None] - first
    smooth = jnp.abs(rises - gaps * summed(first) / 2) <= noise
    smooth &= jnp.abs(gaps * (bends - gaps * summed(second) / 2)) <= noise
    smooth &= jnp.abs(apart) <= near * jnp.minimum(room[:, None], room)
    # Far pairs agree too where f is flat. That counts only if the whole spectrum is tiny for f.
    narrow = smooth.all() & (first != 0).any()
    return (jnp.abs(gaps) <= 16 * eps(unit)) | (smooth & (jnp.abs(gaps) <= near)) | narrow


def _finite(x: Array) -> Array:
    """An overflowed derivative must not turn the value into NaN."""
    return jnp.where(jnp.isfinite(x), x, 0)
