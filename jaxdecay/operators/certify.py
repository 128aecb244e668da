"""Certifying the spectrum of one matrix, as it is and after Jacobi scaling."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxdecay._numerics import eps
from jaxdecay._tracing import compiled
from jaxdecay.linalg.enclosure import Interval

if TYPE_CHECKING:
    from jaxdecay.operators.base import Matrix


def certify(matrix: Matrix, suffices: object = None) -> Interval:
    """An interval that holds the spectrum of a matrix that carries none."""
    return _enclose_entries(matrix)


def certify_scaled(matrix: Matrix) -> Interval:
    """An interval for D^(−1/2) M D^(−1/2), with D the diagonal of M."""
    if matrix._has_constant_diagonal():
        return _widen(_divide_by_diagonal(matrix._bare(), matrix._spectrum()), matrix._row_terms())
    return _widen(certify(_jacobi_scaled(matrix._bare())), matrix._row_terms())


@compiled()
def _enclose_entries(matrix: Matrix) -> Interval:
    return matrix._enclose_entries()


@compiled()
def _jacobi_scaled(matrix: Matrix) -> Matrix:
    diagonal = matrix._diagonal()
    return matrix._congruence(jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)))


@compiled()
def _divide_by_diagonal(matrix: Matrix, interval: Interval) -> Interval:
    diagonal = matrix._diagonal()
    sizes = jnp.where(diagonal > 0, diagonal, 1)
    return Interval(jnp.min(interval.lo / sizes), jnp.max(interval.hi / sizes))


@compiled("terms")
def _widen(interval: Interval, terms: int) -> Interval:
    """Allow for a few roundings in every entry; ‖|M|‖ is at most √terms ‖M‖."""
    margin = 4 * eps(interval.hi) * terms**0.5 * jnp.maximum(-interval.lo, interval.hi)
    return Interval(interval.lo - margin, interval.hi + margin)
