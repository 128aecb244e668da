"""From results for a grounded or a singular matrix to those on its range, with their errors."""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._core.rounding import (
    product_of,
    summing_error,
    tree_sum,
    unit_roundoff,
    with_flushing,
)
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Pairs, Values
from jaxdecay.operators import Matrix
from jaxdecay.operators.subspace import Subspace
from jaxdecay.spectra.null_space import Grounding
from jaxdecay.values.result import Approximation, lengths


@kernel()
def projected(space: Subspace, v: Array) -> Array:
    return v - space.part_of(v)


@kernel()
def on_range(
    space: Subspace, v: Array, image: Approximation, log_size: Array, share: Values
) -> Approximation:
    """Return P f(M) P v, from the `image` of Pv under f(M).

    The norm of f(M) is at most e^log_size, and a `share` of it is added to the error.
    """
    given, found = (
        with_flushing(lengths(frozen(x), 0), space.basis.size, x.dtype) for x in (v, image.value)
    )
    error = (
        image.error + space.rounding * found + (space.rounding + share) * xp.exp(log_size) * given
    )
    return Approximation(
        projected(space, image.value), frozen(1.001 * error).astype(image.error.dtype)
    )


@kernel("cancels")
def keeps_derivative(
    result: Approximation, shifts: list[tuple], matrix: Matrix, cancels: bool
) -> Array:
    """Estimate whether rounding leaves anything of a derivative of solves at these shifts.

    A projected product loses (ε‖M‖/s)² of it. Where 1/s `cancels`, it loses the error over s.
    """
    size = 2 * xp.abs(matrix._diagonal()).max()
    nearest = xp.stack([xp.abs(sum(parts)) for parts in shifts]).min()
    if cancels:
        error = (
            max_or_nan(result.error) - tiny(size) / eps(size) ** 2
        )  # a zero multiple has that much
        return error * size <= nearest * max_or_nan(xp.abs(result.value))
    return nearest >= eps(size) ** (2 / 3) * size


@kernel()
def least_eigenvalue(diagonal: Approximation) -> Array:
    """Bound the least eigenvalue from below by the inverse's diagonal.

    The bound is negative for a negative definite matrix.
    """
    value, error = frozen(diagonal)
    return 0.99 / (value + error).sum()


@kernel()
def pseudo_inverse(
    space: Subspace, pairs: Pairs, inverse: Approximation, solved: Approximation
) -> Approximation:
    """Return entries of P X P, from those of X and the `solved` W = XZ.

    That is X − Z W* − W Z* + Z (Z*W) Z*.
    """
    i, j = pairs
    Z = space.basis
    W = solved.value
    core = space.part_of(W)
    together = space.labels[i] == space.labels[j]
    change = ((core[i] - W[i]) * Z[j].conj() - Z[i] * W[j].conj()).sum(axis=1)
    rows = xp.abs(frozen(Z)).sum(axis=1)
    count = Z.shape[1]
    solve_error = (solved.error + 2 * space.rounding * lengths(frozen(W), 0)).sum()
    error = solve_error * (rows[i] + rows[j] + count * rows[i] * rows[j]) * together
    error = inverse.error + error + 2 * unit_roundoff(W) * xp.abs(frozen(inverse.value))
    # A row that lies in the null space by itself, as an isolated node's does, is exactly 0.
    support = space.coefficients(xp.abs(frozen(Z[:, :1])) > 0)[space.labels, 0, 0]
    alone = (count == 1) & (rows == 1) & (support == 1)
    kept = ~(alone[i] | alone[j])
    value = (inverse.value + change * together) * kept
    return Approximation(value, frozen(error * kept).astype(inverse.error.dtype))


@kernel()
def pseudo_determinant(grounding: Grounding, logs: Approximation) -> Approximation:
    value = logs.value - grounding.log_factor
    error = logs.error + grounding.log_error + unit_roundoff(value) * xp.abs(frozen(value))
    return Approximation(value, 1.001 * error)


@kernel()
def null_weights(space: Subspace) -> Approximation:
    """Return the diagonal of the projection on the null space, with each entry's error."""
    weights = (space.basis * space.basis.conj()).real.sum(axis=1)
    share = 2 * space.defect + (space.basis.shape[1] + 1) * unit_roundoff(space.basis)
    return Approximation(weights, frozen(share * weights))


@kernel()
def less_null_part(
    space: Subspace, diagonal: Approximation, at_zero: Array, moved: Array
) -> Approximation:
    """Return the diagonal of f(M) − f(0) ZZ*.

    Between M and P M P, f(M) has `moved` by at most so much.
    """
    value = diagonal.value - at_zero * null_weights(space).value
    rounding = (space.rounding + 64 * unit_roundoff(value)) * xp.abs(at_zero) + unit_roundoff(
        value
    ) * xp.abs(value).max()
    return Approximation(value, frozen(1.001 * (diagonal.error + rounding + moved)))


@kernel("summed")
def as_diagonal(entries: Approximation, summed: bool) -> Approximation:
    """Return the diagonal or its sum, from entries with one error or one for each."""
    value = entries.value
    errors = xp.broadcast_to(entries.error, value.shape)
    if not summed:
        return Approximation(value, max_or_nan(errors))
    rounding = summing_error(value) * xp.abs(frozen(value)).sum()
    return Approximation(tree_sum(value), 1.001 * (errors.sum() + rounding))


@kernel()
def multiplied(result: Approximation, multipliers: tuple[Array, ...]) -> Approximation:
    """Return the result times the multipliers, for entries or a scalar."""
    if not multipliers:
        return result
    real = result.error.dtype
    factors = (
        c.astype(xp.result_type(real, xp.complex64) if c.dtype.kind == "c" else real)
        for c in multipliers
    )
    factor, vanished = product_of(factors, xp.ones((), real))
    value = factor * result.value
    error = xp.abs(factor) * result.error + vanished * (xp.abs(result.value) + result.error)
    error += 4 * len(multipliers) * unit_roundoff(value) * xp.abs(value) + 2 * tiny(error)
    return Approximation(value, frozen(1.001 * error))


@kernel()
def real_part(result: Approximation) -> Approximation:
    return result._replace(value=result.value.real)
