"""f(A) v for a family of functions at once, by the chosen iteration."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxdecay._arrays import lax, on_host, vmap, xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, norm
from jaxdecay._core.rounding import with_flushing
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import Flag, Index, Tree
from jaxdecay.functions.base import Function
from jaxdecay.operators import KroneckerSum, Operator
from jaxdecay.values.eigen.kernels import decompose_in_jax, times_block
from jaxdecay.values.polynomial.lanczos import lanczos, project
from jaxdecay.values.polynomial.recurrence import recurrence
from jaxdecay.values.polynomial.rounding import Rounding, normalised, term_errors, underflow
from jaxdecay.values.polynomial.scheme import Expansion, Scheme
from jaxdecay.values.polynomial.series import Series
from jaxdecay.values.polynomial.timing import host_seconds, prefers_block
from jaxdecay.values.result import Approximation, as_operand, as_rows, finished
from jaxdecay.values.targets import unit_columns


def unit_in_window(
    A: Operator, j: tuple[Array, ...], reach: int | None
) -> tuple[Operator, Array, list[Array]]:
    """Return the part of A within `reach` steps of j, the unit vector there, and its corner.

    With no reach, that part is all of A.
    """
    factors = list(A._factors())
    corner = [xp.zeros_like(index) for index in j]
    if reach is not None:
        for axis, index in enumerate(j):
            factors[axis], corner[axis] = factors[axis]._window(index, reach)
    window = A._with(factors=tuple(factors)) if isinstance(A, KroneckerSum) else factors[0]
    centre = tuple(index - start for index, start in zip(j, corner, strict=True))
    return window, xp.zeros(window.grid, window.dtype).at[centre].set(1).ravel(), corner


class Family(NamedTuple):
    """A family is functions on one interval, with their series stacked along a first axis.

    `each(compute)` stacks `compute` of every function in the same way.
    """

    each: Callable[[Callable[[Function], Any]], Any]
    lo: Array
    hi: Array
    series: Series
    scheme: Scheme

    @classmethod
    def of_one(cls, expansion: Expansion, scheme: Scheme) -> "Family":
        f, lo, hi, series = expansion
        f = f and f._prepared(lo, hi)

        def each(compute: Callable[..., Tree]) -> Tree:
            return jax.tree.map(lambda x: x[None], compute(f))

        return cls(each, *lax.stop_gradient((lo, hi)), each(lambda _: series), scheme)

    @classmethod
    def of_stack(cls, stack: Function, lo: Array, hi: Array, scheme: Scheme) -> "Family":
        """The parameters of `stack`, which is prepared, have a first axis."""
        lo, hi = lax.stop_gradient((lo, hi))
        series = vmap(lambda f: scheme.series(f, lo, hi))(stack)
        return cls(lambda compute: vmap(compute)(stack), lo, hi, series, scheme)

    def within(self, capacity: int) -> "Family":
        """Return the family at a smaller capacity."""
        scheme = dataclasses.replace(self.scheme, capacity=capacity)
        return self._replace(series=self.series.cut(capacity), scheme=scheme)

    def apply(self, A: Operator, v: Array) -> tuple[Array, Array]:
        """Return a block's products, of shape (functions, n, columns), and each column's error."""
        v, lengths = v.astype(xp.result_type(A.dtype, v)), norm(v, axis=0)
        reaches = with_flushing(lengths, len(v) * A._row_terms(), v.dtype)
        method = self.scheme.method_for(A)
        if method == "dense":
            value, error = self._by_eigenvectors(A, v)
        else:
            value, error = self._by_chebyshev(A, v, reaches)
        if method == "lanczos":
            value, error = self._by_lanczos(A, v, lengths, value, error)
            error += eps(lengths) * self.series.size[:, None] * (reaches - lengths)
        if method == "both":
            exact, small = self._by_eigenvectors(A, v)
            better = (self.series.tail[:, None] * lengths > small) | xp.isinf(error)
            value = xp.where(better[:, None], exact, value)
            error = xp.where(better, small, error)
        error = xp.minimum(error, norm(value, axis=1) * 1.001 + self.series.size[:, None] * reaches)
        error += underflow(self.series, A.shape[0])[:, None] * (lengths > 0)
        return value, lax.stop_gradient(
            xp.where(lengths == 0, 0 * self.series.size[:, None], error)
        )

    def column(self, A: Operator, j: tuple[Array, ...]) -> tuple[Array, Array, list[Array]]:
        """Return column j on a window, shaped (functions, *window), its errors and its corner."""
        # Lanczos' residual looks one step further than its polynomial.
        reach = self.scheme.capacity + (self.scheme.method == "lanczos")
        whole = self.scheme.method_for(A) not in ("chebyshev", "lanczos")
        window, unit, corner = unit_in_window(A, j, None if whole else reach)
        value, error = self.apply(window, unit.reshape(-1, 1))
        return value.reshape(-1, *window.grid), error[:, 0], corner

    def _by_chebyshev(self, A: Operator, v: Array, lengths: Array) -> tuple[Array, Array]:
        B, rounding = normalised(A, self.lo, self.hi)
        vector = v.shape[1] == 1  # a trailing axis of length 1 defeats XLA's vectoriser
        value = recurrence(
            B._product(),
            v[:, 0] if vector else v,
            self.series.coefficients,
            degree=self.scheme.degree,
            horizon=rounding.horizon,
            tiny_entries=self.scheme.tiny_entries.flag,
        )
        error = in_chunks(_error_of)(*lax.stop_gradient((self.series, rounding)))
        return value[..., None] if vector else value, error[:, None] * lengths

    def _by_eigenvectors(self, A: Operator, v: Array) -> tuple[Array, Array]:
        eigens = [decompose_in_jax(factor) for factor in A._factors()]
        varied = A if is_traced(A) else None
        return self.each(lambda g: times_block(g, self.lo, self.hi, eigens, varied, v))

    def _by_lanczos(
        self, A: Operator, v: Array, lengths: Array, reference: Array, known_error: Array
    ) -> tuple[Array, Array]:
        """Return Lanczos' values, which Chebyshev's certify. They have no derivatives."""
        B, rounding = normalised(lax.stop_gradient(A), self.lo, self.hi)

        def one_column(start: Array, length: Array) -> tuple[Array, Array]:
            basis = lanczos(B, start / xp.where(length > 0, length, 1), self.scheme.capacity)
            basis = basis._replace(residual=basis.residual + rounding.step + rounding.mapping)
            value, error = self.each(
                lambda g: project(lax.stop_gradient(g), basis, self.lo, self.hi)
            )
            return value * length, error * length

        value, error = vmap(one_column, (1, 0), -1)(lax.stop_gradient(v), lengths)
        error = xp.minimum(error, known_error + 1.001 * norm(value - reference, axis=1))
        return value, error


def _error_of(series: Series, rounding: Rounding) -> Array:
    """Its arrays are as long as the capacity, which a whole batch should not hold."""
    return series.tail + (series.noise + term_errors(series, rounding)).sum(axis=1)


def placed(window: Array, corner: list[Array], grid: tuple[int, ...]) -> Array:
    """Return the flat column that is zero outside the window."""
    return lax.dynamic_update_slice(xp.zeros(grid, window.dtype), window, corner).ravel()


def _columns_seconds(_: Expansion, A: Operator, j: Index, ok: Flag, scheme: Scheme) -> float:
    return host_seconds(A, scheme.known_degree, j[0].size, True, scheme.method)


def _product_seconds(_: Expansion, A: Operator, v: Array, ok: Flag, scheme: Scheme) -> float:
    return host_seconds(A, scheme.known_degree, v.size // len(v), False, scheme.method)


@kernel(seconds=_columns_seconds)
def iterate_columns(
    expansion: Expansion, A: Operator, j: Index, ok: Flag, scheme: Scheme
) -> Approximation:
    family = Family.of_one(expansion, scheme)
    if on_host() and j[0].size != 1 and prefers_block(A, scheme.known_degree):
        value, error = family.apply(A, unit_columns(A, j))
        return as_rows(Approximation(value[0], error[0]), ok, shape=j[0].shape)

    def at_capacity(capacity: int) -> tuple[Array, Array]:
        def one(index: tuple[Any, ...]) -> tuple[Array, Array]:
            window, error, corner = family.within(capacity).column(A, index)
            return placed(window[0], corner, A.grid), error[0]

        for _ in j[0].shape:
            one = vmap(one)
        return one(j)

    return finished(*scheme.at_least_capacity(at_capacity, A), ok)


@kernel(seconds=_product_seconds)
def iterate_product(
    expansion: Expansion, A: Operator, v: Array, ok: Flag, scheme: Scheme
) -> Approximation:
    family = Family.of_one(expansion, scheme)
    return as_operand(
        Approximation(*family.apply(A, v if v.ndim == 2 else v[:, None])), ok, shape=v.shape
    )
