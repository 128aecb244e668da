"""Factorisations of a band matrix in traced code, by cyclic reduction, with their errors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._numerics import binary_scale
from jaxdecay._tracing import detached
from jaxdecay._types import Flag, Tree
from jaxdecay.factor import cholesky
from jaxdecay.factor.interface import Cholesky, Solver
from jaxdecay.operators.bands import as_blocks, band_product, without_tails

MAX_BAND = 2**26  # rows times bandwidth; the factorisation holds about a dozen such arrays


class BandSolver(Solver):
    """Block Cholesky factorisations. Row k of M is row `position[k]` of the bands, if given.

    `multiply` and `edges_times` may come from a sparser form of M, with at most `terms` in a row.
    """

    xp = jnp

    def __init__(
        self,
        bands: Array,
        position: np.ndarray | None,
        multiply: Callable[[Array], Array],
        edges_times: Callable[[Array], Array],
        terms: int,
    ) -> None:
        self.bands, self.position, self.terms = without_tails(bands), position, terms
        self.diagonal = self._from_band(bands[0].real)
        self._multiply, self._edges_times = multiply, edges_times

    def multiply(self, x: Array) -> Array:
        return self._multiply(x)

    def edges_times(self, x: Array) -> Array:
        return self._edges_times(x)

    def solve(self, shift: Array, v: Array, definite: Flag) -> Array:
        moved = self.bands.at[0].add(shift.real)
        scale = binary_scale(moved) + jnp.abs(lax.stop_gradient(shift.imag))
        unit, lift = lax.stop_gradient((moved / scale, shift.imag / scale))
        product, turn = band_product(unit), 1j * lift if jnp.iscomplexobj(shift) else 0
        sign, n = jnp.sign(unit[0, 0].real), unit.shape[1]

        def divider(squared: bool) -> Callable[[Array, Array | int], Array]:
            inverse = _inverse(_squared_blocks(unit, lift) if squared else _blocks(sign * unit), n)

            def divide(b: Array, turn: Array | int) -> Array:
                def refine(x: Array, _: None) -> tuple[Array, None]:
                    y = inverse(b - product(x) - turn * x)
                    # (M + s)⁻¹ is (M + s̄) times the inverse of a definite matrix, twice as wide.
                    return x + (product(y) - turn * y if squared else sign * y), None

                return lax.scan(refine, jnp.zeros_like(b), length=2 + squared)[0] / scale

            return divide

        first = divider(squared=definite is False)

        def divide(b: Array, turn: Array | int) -> Array:
            if isinstance(definite, bool):
                return first(b, turn)
            # Unlike a branch, a loop is skipped under `vmap` too, unless some matrix needs it.
            return lax.while_loop(
                lambda state: ~state[0],
                lambda _: (jnp.array(True), divider(squared=True)(b, turn)),
                (definite, first(b, turn)),
            )[1]

        x = lax.custom_linear_solve(
            lambda x: band_product(self.bands)(x) + shift * x,
            self._to_band(v.astype(jnp.result_type(self.bands, shift, v))),
            lambda _, b: divide(b, turn),
            lambda _, b: divide(b.conj(), -turn).conj(),
        )
        return self._from_band(x)

    def cholesky(self, shift: Array, weights: Array, sign: Array) -> Cholesky:
        n = weights.size
        diagonal, below = as_blocks(self.bands.at[0].add(shift))
        count, size = diagonal.shape[:2]
        rows = jnp.pad(self._to_band(weights), (0, (count + 1) * size - n)).reshape(-1, size, 1)
        columns = sign * rows[:-1].mT
        factors = cholesky.factorise(
            _filled(rows[:-1] * diagonal * columns, n), rows[1:] * below * columns
        )

        def invert(top: Array) -> tuple[Array, Array]:
            inverse, rounding = cholesky.inverse_diagonal(factors, lax.stop_gradient(top))
            return self._from_band(inverse[:n]), lax.stop_gradient(rounding)

        slack = cholesky.measured_error(lax.stop_gradient(factors))
        pivots = cholesky.pivots(factors) * jnp.where(factors.definite, 1, jnp.nan)
        return Cholesky(pivots, jnp.full(n, jnp.where(factors.definite, slack, jnp.nan)), invert)

    def total(
        self, term: Callable[[Array, Array], tuple], shifts: Array, weights: Array, used: Array
    ) -> tuple:
        if shifts.size == 1:
            return term(shifts[0], weights[0])
        term = jax.jit(term)  # traced once, for its shape and for the loop
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, shifts[0], weights[0]))

        @jax.checkpoint  # the gradient then holds one factorisation at a time
        def unless_unused(shift: Array, weight: Array, is_used: Array) -> tuple:
            return lax.cond(is_used, term, lambda *_: zeros, shift, weight)

        def add(sums: tuple, pole: tuple[Array, ...]) -> tuple[tuple, None]:
            return jax.tree.map(jnp.add, sums, unless_unused(*pole)), None

        return lax.scan(add, zeros, (shifts, weights, used))[0]

    def fixed(self, x: Tree) -> Tree:
        return lax.stop_gradient(x)

    def when(self, needed: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
        return detached(lambda: lax.cond(needed, compute, lambda: otherwise))

    def _to_band(self, x: Array) -> Array:
        return x if self.position is None else x[np.argsort(self.position)]

    def _from_band(self, x: Array) -> Array:
        return x if self.position is None else x[self.position]


def _filled(diagonal: Array, n: int) -> Array:
    """The diagonal blocks, with ones on the diagonal past row n."""
    count, size = diagonal.shape[:2]
    past = (jnp.arange(count * size) >= n).reshape(count, size, 1)
    return jnp.where(past & jnp.eye(size, dtype=bool), 1, diagonal)


def _blocks(bands: Array) -> tuple[Array, Array]:
    diagonal, below = as_blocks(bands)
    return _filled(diagonal, bands.shape[1]), below


def _squared_blocks(bands: Array, lift: Array) -> tuple[Array, Array]:
    """The blocks of M² + lift². At twice the bandwidth, it is block tridiagonal too."""
    width, n = bands.shape[0] - 1, bands.shape[1]
    diagonal, below = as_blocks(jnp.pad(bands, ((0, min(width, n - 1 - width)), (0, 0))))
    above = jnp.pad(below[:-1], ((1, 0), (0, 0), (0, 0)))
    following = jnp.pad(diagonal[1:], ((0, 1), (0, 0), (0, 0)))
    square = diagonal @ diagonal + below.mT.conj() @ below + above @ above.mT.conj()
    square += lift**2 * jnp.eye(square.shape[-1], dtype=lift.dtype)
    return _filled(square, n), below @ diagonal + following @ below


def _inverse(blocks: tuple[Array, Array], n: int) -> Callable[[Array], Array]:
    """b ↦ M⁻¹ b, for a block of shape (n, k) and M positive definite."""
    factors = cholesky.inverted(cholesky.factorise(*blocks))
    count, size = blocks[0].shape[:2]

    def divide(b: Array) -> Array:
        if jnp.iscomplexobj(b) and not jnp.iscomplexobj(blocks[0]):
            return lax.complex(*jnp.split(divide(jnp.hstack([b.real, b.imag])), 2, axis=1))
        padded = jnp.pad(b, ((0, count * size - n), (0, 0))).reshape(count, size, -1)
        return cholesky.solve(factors, padded).reshape(count * size, -1)[:n]

    return divide
