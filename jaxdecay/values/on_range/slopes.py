"""The derivatives of P M P, for the diagonal of a polynomial that was computed from M itself."""

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import compiled
from jaxdecay._jax.derivatives import with_derivatives_of
from jaxdecay.functions.base import Function
from jaxdecay.operators import Matrix
from jaxdecay.operators.projection import Projection
from jaxdecay.values.polynomial.series import expand


@compiled("degree")
def with_projected_slopes(
    diagonal: Array,
    f: Function,
    lo: Array,
    hi: Array,
    matrix: Matrix,
    projection: Projection,
    degree: int,
) -> Array:
    """Return the `diagonal` of f(M), with the derivatives of that of f(PMP).

    Let B and C be M and PMP mapped to [−1, 1], and b_k = c_k + 2C b_(k+1) − b_(k+2) be Clenshaw's
    matrices for f's series. Then

        f(PMP) − f(M) = b₁ (C − B) + 2 Σ_(k≥1) b_(k+1) (C − B) T_k(B),

    and C − B has low rank, so both recurrences run on a few vectors.
    """
    lo, hi = lax.stop_gradient((lo, hi))
    centre = (lo + hi) / 2
    per_half_width = 2 / (hi - lo)
    coefficients = expand(f._prepared(lo, hi), lo, hi, degree, relative=False).coefficients
    Z = projection.space.basis
    Y = projection.coupling(matrix) * per_half_width
    plain = matrix._product()
    projected = projection.product(matrix)

    def times_b(x: Array) -> Array:
        return (plain(x) - centre * x) * per_half_width

    def rise(terms: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        current, following = terms
        return (following, 2 * times_b(following) - current), current

    right = xp.hstack([Y, Z])
    terms = lax.scan(rise, (right, times_b(right)), length=degree)[1].at[0].multiply(0.5)
    left = xp.hstack([Z, Y]).astype(xp.result_type(Z, coefficients))

    def fall(sums: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, Array]:
        following, after = sums
        coefficient, term = step
        image = (projected(following) - centre * following) * per_half_width
        current = coefficient * left + 2 * image - after
        return (current, following), (current * term.conj()).sum(axis=1)

    zeros = xp.zeros_like(left)
    products = lax.scan(fall, (zeros, zeros), (coefficients[1:], terms), reverse=True)[1]
    change = -2 * products.sum(axis=0)
    change = change if xp.iscomplexobj(diagonal) else change.real
    return with_derivatives_of(diagonal, diagonal + change)
