"""Sums, products, multiples and shifts of functions."""

import itertools
import math
from collections.abc import Callable

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import LOG_ZERO, eps, log_size, tiny
from jaxdecay._jax.slopes import logaddexp
from jaxdecay._jax.tracing import shown
from jaxdecay.functions import measures
from jaxdecay.functions.base import COMBINATIONS, MAX_CAUCHY_ORDER, Function, Moved
from jaxdecay.functions.measures import Mixture
from jaxdecay.functions.regions import Boxes, Region, Singularity


class Sum(Function):
    first: Function
    second: Function

    def __repr__(self) -> str:
        return f"({self.first!r} + {self.second!r})"

    def _value(self, x: Array) -> Array:
        return self.first._value(x) + self.second._value(x)

    def _rounded(self, x: Array, moved: Moved = lambda _: 0.0) -> tuple[Array, Array]:
        a, a_error = self.first._rounded(x, moved)
        b, b_error = self.second._rounded(x, moved)
        return a + b, a_error + b_error + eps(x) * _size(a + b)

    def _log_max(self, region: Region) -> Array:
        return logaddexp(self.first._log_max(region), self.second._log_max(region))

    def _singularities(self) -> list[Singularity]:
        return self.first._singularities() + self.second._singularities()

    def _laplace(self, like: Array) -> Mixture | None:
        first = self.first._laplace(like)
        second = self.second._laplace(like)
        return first and second and measures.added(first, second)

    def _cauchy(self, like: Array) -> Mixture | None:
        first = self.first._cauchy(like)
        second = self.second._cauchy(like)
        return first and second and measures.added(first, second)

    def _polynomial_degree(self) -> Array | float:
        return _of_degrees(xp.maximum, self.first, self.second)

    def _summands(self) -> list[tuple[Array | float, Function]]:
        return self.first._summands() + self.second._summands()


class Product(Function):
    first: Function
    second: Function

    def __repr__(self) -> str:
        return f"{self.first!r} * {self.second!r}"

    def _value(self, x: Array) -> Array:
        return self.first._value(x) * self.second._value(x)

    def _rounded(self, x: Array, moved: Moved = lambda _: 0.0) -> tuple[Array, Array]:
        return _rounded_product(self.first._rounded(x, moved), self.second._rounded(x, moved))

    def _log_max(self, region: Region) -> Array:
        return self.first._log_max(region) + self.second._log_max(region)

    def _singularities(self) -> list[Singularity]:
        return self.first._singularities() + self.second._singularities()

    def _laplace(self, like: Array) -> Mixture | None:
        first = self.first._laplace(like)
        second = self.second._laplace(like)
        return first and second and measures.convolved(first, second)

    def _polynomial_degree(self) -> Array | float:
        return _of_degrees(xp.add, self.first, self.second)

    def _cauchy(self, like: Array) -> Mixture | None:
        first = _times_polynomial(self.first, self.second, like)
        second = _times_polynomial(self.second, self.first, like)
        if not (first and second):
            return first or second
        # Only the values tell which factor is the polynomial.
        use_first = xp.asarray(first.valid)
        far = 2 * (xp.abs(like) + self._argument_shift())

        def unless(unused: Array, mixture: Mixture) -> Mixture:
            """With no weight, and out of the spectrum's way."""
            moved = measures.shifted_cauchy(mixture, xp.where(unused, far, 0))
            return measures.scaled(moved, xp.where(unused, LOG_ZERO, 0))

        mixed = measures.added(unless(~use_first, first), unless(use_first, second))
        order = xp.where(use_first, first.order, second.order)
        return mixed._replace(order=order, valid=use_first | second.valid)

    def _factors(self) -> list[Function | Array]:
        return self.first._factors() + self.second._factors()

    def _specialised(self) -> Function:
        factors = self._factors()
        functions = {k: g for k, g in enumerate(factors) if isinstance(g, Function)}
        for (i, first), (j, second) in itertools.permutations(functions.items(), 2):
            if (joined := first._joined(second)) is not None:
                for other in (g for k, g in enumerate(factors) if k not in (i, j)):
                    kind: Callable[..., Function] = (
                        Product if isinstance(other, Function) else Multiple
                    )
                    joined = kind(joined, other)
                return joined._specialised()
        return super()._specialised()


class Multiple(Function):
    function: Function
    factor: Array  # it may have underflowed, so 0 counts as the smallest normal number

    def __repr__(self) -> str:
        return f"{shown(self.factor)} * {self.function!r}"

    def _value(self, x: Array) -> Array:
        return self.factor * self.function._value(x)

    def _rounded(self, x: Array, moved: Moved = lambda _: 0.0) -> tuple[Array, Array]:
        return _rounded_product((self.factor, tiny(x)), self.function._rounded(x, moved))

    def _factors(self) -> list[Function | Array]:
        return [self.factor, *self.function._factors()]

    def _log_max(self, region: Region) -> Array:
        return log_size(self.factor) + self.function._log_max(region)

    def _singularities(self) -> list[Singularity]:
        return self.function._singularities()

    def _laplace(self, like: Array) -> Mixture | None:
        mixture = self.function._laplace(like)
        return mixture and measures.scaled(mixture, log_size(self.factor))

    def _cauchy(self, like: Array) -> Mixture | None:
        mixture = self.function._cauchy(like)
        return mixture and measures.scaled(mixture, log_size(self.factor))

    def _polynomial_degree(self) -> Array | float:
        return self.function._polynomial_degree()

    def _summands(self) -> list[tuple[Array | float, Function]]:
        return [(log + log_size(self.factor), g) for log, g in self.function._summands()]


class Shifted(Function):
    function: Function
    amount: Array

    def __repr__(self) -> str:
        inner = repr(self.function)
        grouped = f"({inner})" if isinstance(self.function, Product | Multiple) else inner
        return f"{grouped}.shift({shown(self.amount)})"

    def _value(self, x: Array) -> Array:
        return self.function._value(x + self.amount)

    def _rounded(self, x: Array, moved: Moved = lambda _: 0.0) -> tuple[Array, Array]:
        return self.function._rounded(x + self.amount, moved)

    def _log_max(self, region: Region) -> Array:
        return self.function._log_max(region.shifted(self.amount))

    def _singularities(self) -> list[Singularity]:
        return [s._replace(point=s.point - self.amount) for s in self.function._singularities()]

    def _laplace(self, like: Array) -> Mixture | None:
        mixture = self.function._laplace(like)
        return mixture and measures.shifted_laplace(mixture, self.amount)

    def _cauchy(self, like: Array) -> Mixture | None:
        mixture = self.function._cauchy(xp.abs(like + self.amount).astype(like.dtype))
        return mixture and measures.shifted_cauchy(mixture, self.amount)

    def _direction(self, centre: Array) -> Array | None:
        is_real = not xp.iscomplexobj(self.amount)
        return self.function._direction(centre + self.amount) if is_real else None

    def _needs_ellipse(self, lo: Array) -> Array | bool:
        return xp.iscomplexobj(self.amount) or self.function._needs_ellipse(lo + self.amount)

    def _polynomial_degree(self) -> Array | float:
        return self.function._polynomial_degree()

    def _argument_shift(self, real: bool = False) -> Array | float:
        own = xp.abs(self.amount.real if real else self.amount)
        return own + self.function._argument_shift(real)

    def _centred(self, height: Array | None = None) -> Function:
        if xp.iscomplexobj(self.amount):
            height = self.amount.imag if height is None else height + self.amount.imag
        return Shifted(self.function._centred(height), self.amount)

    def _prepared(self, lo: Array, hi: Array) -> Function:
        return Shifted(self.function._prepared(lo + self.amount, hi + self.amount), self.amount)

    def _summands(self) -> list[tuple[Array | float, Function]]:
        return [(log, Shifted(g, self.amount)) for log, g in self.function._summands()]


def _size(values: Array) -> Array:
    return xp.abs(lax.stop_gradient(values))


def _rounded_product(
    first: tuple[Array, Array | float], second: tuple[Array, Array]
) -> tuple[Array, Array]:
    a, a_error = first
    b, b_error = second
    inherited = a_error * _size(b) + (_size(a) + a_error) * b_error
    return a * b, inherited + 2 * eps(b) * _size(a * b) + tiny(b)


def _of_degrees(combine: Callable[..., Array], first: Function, second: Function) -> Array | float:
    degrees = first._polynomial_degree(), second._polynomial_degree()
    return math.inf if any(degree is math.inf for degree in degrees) else combine(*degrees)


def _times_polynomial(polynomial: Function, other: Function, like: Array) -> Mixture | None:
    """The Cauchy mixture of a product, valid where its first factor is a polynomial."""
    degree = polynomial._polynomial_degree()
    mixture = None if degree is math.inf else other._cauchy(like)
    if mixture is None or not mixture.in_place:
        return None
    valid = mixture.valid & (degree + mixture.order < MAX_CAUCHY_ORDER)

    def log_weight(s: Array) -> Array:
        blur = 2 * eps(s) * xp.abs(s)
        return polynomial._log_max(Boxes(-s.real - blur, -s.real + blur, -s.imag, -s.imag))

    weighted = measures.weighted_cauchy(mixture, log_weight, xp.where(valid, degree, 0))
    return weighted._replace(valid=valid)


COMBINATIONS.update(Sum=Sum, Product=Product, Multiple=Multiple, Shifted=Shifted)
