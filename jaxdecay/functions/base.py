"""What every function carries, and the ways to combine functions."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdecay._checks import as_inexact, as_scalar, require
from jaxdecay._numerics import in_precision, log_abs
from jaxdecay._tracing import compiled, known
from jaxdecay.functions.regions import Ellipse, Singularity
from jaxdecay.quadrature import measures
from jaxdecay.quadrature.measures import Mixture


class Function(eqx.Module):
    """A scalar function with its measures and its domain; a pytree of its parameters.

    `f(x)` evaluates it entry by entry. `f + g`, `f - g`, `c * f`, `f * g` and `f.shift(c)` are
    functions too. Use this class in annotations; build your own with `laplace_stieltjes`,
    `cauchy_stieltjes` or `analytic`.

    >>> f = 2 * fn.power(-0.5) + fn.exp(-1.0).shift(-4.0)
    >>> float(f(4.0))
    2.0
    """

    __array_ufunc__ = None  # lets `numpy.float64(2) * f` reach __rmul__

    def __call__(self, x: Any) -> Array:
        """The values at real or complex `x`, of any shape."""
        x = as_inexact(x, "x")
        values, converged = _evaluate(self, x)
        require(converged, self._divergence_message)
        return values

    def shift(self, c: Any) -> "Function":
        """x ↦ f(x + c), for real or complex c.

        >>> float(fn.inverse().shift(3.0)(1.0))
        0.25
        """
        return Shifted(self, as_scalar(c, "The shift"))

    def __add__(self, other: "Function") -> "Function":
        if not isinstance(other, Function):
            raise TypeError("Only functions can be added; write a constant c as c * fn.exp(0.0).")
        return Sum(self, other)

    def __mul__(self, other: Any) -> "Function":
        if isinstance(other, Function):
            return Product(self, other)
        return Multiple(self, as_scalar(other, "The multiplier"))

    def __rmul__(self, other: Any) -> "Function":
        return self * other

    def __neg__(self) -> "Function":
        return self * -1.0

    def __sub__(self, other: "Function") -> "Function":
        return self + -other

    def __repr__(self) -> str:
        values = (_show(getattr(self, field.name)) for field in dataclasses.fields(self))
        name = "".join(f"_{c.lower()}" if c.isupper() else c for c in type(self).__name__)
        return f"{name[1:]}({', '.join(values)})"

    @abc.abstractmethod
    def _value(self, x: Array) -> Array:
        """The values, with the parameters already in the precision of x."""

    @abc.abstractmethod
    def _log_max(self, ellipse: Ellipse) -> Array:
        """Upper bounds on log |f| over each of the ellipse's boxes, or one for them all.

        A box in which f is unbounded must give 1e29 or more: the search for the best ellipse
        would settle on a lower plateau.
        """

    def _singularities(self) -> list[Singularity]:
        return []

    def _laplace(self, like: Array) -> Mixture | None:
        """The Laplace mixture, if there is one, in the precision of `like`."""
        return None

    def _cauchy(self, like: Array) -> Mixture | None:
        """The Cauchy mixture, if there is one."""
        return None

    def _needs_ellipse(self, lo: Array) -> Array | bool:
        """False if the mixtures always beat the ellipse bound, on a spectrum that starts at lo."""
        return True

    def _polynomial_degree(self) -> Array | float:
        return float("inf")

    def _argument_shift(self, real: bool = False) -> Array | float:
        """The size of what is added to x, or to Re x; its rounding acts like a change of x."""
        return sum((part._argument_shift(real) for part in self._parts()), 0.0)

    def _centred(self, height: Array | None = None) -> "Function":
        """The same function, with any row of poles counted from Im x = `height`, or from 0."""
        return self._map_parts(lambda part: part._centred(height))

    def _prepared(self, lo: Array, hi: Array) -> "Function":
        """The function with any integral in it replaced by a sum that is good on [lo, hi]."""
        return self._map_parts(lambda part: part._prepared(lo, hi))

    def _relative_error(self) -> Array | float:
        """The error of that sum, as a share of `_log_max`; NaN if it did not converge."""
        return sum((part._relative_error() for part in self._parts()), 0.0)

    def _summands(self) -> list[tuple[Array | float, "Function"]]:
        """Pairs (log |c|, g) with f = Σ c g. Each g can have its own best method."""
        return [(0.0, self)]

    def _in_precision(self, dtype: Any) -> "Function":
        def cast(field: Any) -> Any:
            if isinstance(field, Function):
                return field._in_precision(dtype)
            return in_precision(field, dtype) if isinstance(field, jax.Array) else field

        return self._map_fields(cast)

    def _specialised(self) -> "Function":
        """The same function, of a simpler type if its parameters are known to allow it."""
        return self._map_parts(lambda part: part._specialised())

    def _is_finite(self) -> Array:
        flags = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(self)]
        return jnp.stack([jnp.array(True), *flags]).all()

    def _divergence_message(self) -> str:
        return (
            f"An integral for {self!r} diverges or does not converge, or its density is NaN. "
            "Check the density, and give its exact support."
        )

    def _parts(self) -> list["Function"]:
        return [part for part in self._children() if isinstance(part, Function)]

    def _map_parts(self, change: Any) -> "Function":
        return self._map_fields(lambda part: change(part) if isinstance(part, Function) else part)

    def _children(self) -> list[Any]:
        return jax.tree.leaves(self, is_leaf=lambda node: node is not self)

    def _map_fields(self, change: Any) -> "Function":
        return jax.tree.map(change, self, is_leaf=lambda node: node is not self)


class Sum(Function):
    first: Function
    second: Function

    def __repr__(self) -> str:
        return f"({self.first!r} + {self.second!r})"

    def _value(self, x: Array) -> Array:
        return self.first._value(x) + self.second._value(x)

    def _log_max(self, ellipse: Ellipse) -> Array:
        return jnp.logaddexp(self.first._log_max(ellipse), self.second._log_max(ellipse))

    def _singularities(self) -> list[Singularity]:
        return self.first._singularities() + self.second._singularities()

    def _laplace(self, like: Array) -> Mixture | None:
        first, second = self.first._laplace(like), self.second._laplace(like)
        return first and second and measures.added(first, second)

    def _cauchy(self, like: Array) -> Mixture | None:
        first, second = self.first._cauchy(like), self.second._cauchy(like)
        return first and second and measures.added(first, second)

    def _polynomial_degree(self) -> Array | float:
        return jnp.maximum(self.first._polynomial_degree(), self.second._polynomial_degree())

    def _summands(self) -> list[tuple[Array | float, Function]]:
        return self.first._summands() + self.second._summands()


class Product(Function):
    first: Function
    second: Function

    def __repr__(self) -> str:
        return f"{self.first!r} * {self.second!r}"

    def _value(self, x: Array) -> Array:
        return self.first._value(x) * self.second._value(x)

    def _log_max(self, ellipse: Ellipse) -> Array:
        return self.first._log_max(ellipse) + self.second._log_max(ellipse)

    def _singularities(self) -> list[Singularity]:
        return self.first._singularities() + self.second._singularities()

    def _laplace(self, like: Array) -> Mixture | None:
        first, second = self.first._laplace(like), self.second._laplace(like)
        return first and second and measures.convolved(first, second)

    def _polynomial_degree(self) -> Array | float:
        return self.first._polynomial_degree() + self.second._polynomial_degree()


class Multiple(Function):
    function: Function
    factor: Array

    def __repr__(self) -> str:
        return f"{_show(self.factor)} * {self.function!r}"

    def _value(self, x: Array) -> Array:
        return self.factor * self.function._value(x)

    def _log_max(self, ellipse: Ellipse) -> Array:
        return log_abs(self.factor) + self.function._log_max(ellipse)

    def _singularities(self) -> list[Singularity]:
        return self.function._singularities()

    def _laplace(self, like: Array) -> Mixture | None:
        mixture = self.function._laplace(like)
        return mixture and measures.scaled(mixture, log_abs(self.factor))

    def _cauchy(self, like: Array) -> Mixture | None:
        mixture = self.function._cauchy(like)
        return mixture and measures.scaled(mixture, log_abs(self.factor))

    def _polynomial_degree(self) -> Array | float:
        return self.function._polynomial_degree()

    def _summands(self) -> list[tuple[Array | float, Function]]:
        return [(log_size + log_abs(self.factor), g) for log_size, g in self.function._summands()]


class Shifted(Function):
    function: Function
    amount: Array

    def __repr__(self) -> str:
        inner = repr(self.function)
        grouped = f"({inner})" if isinstance(self.function, Product | Multiple) else inner
        return f"{grouped}.shift({_show(self.amount)})"

    def _value(self, x: Array) -> Array:
        return self.function._value(x + self.amount)

    def _log_max(self, ellipse: Ellipse) -> Array:
        return self.function._log_max(ellipse.shifted(self.amount))

    def _singularities(self) -> list[Singularity]:
        return [s._replace(point=s.point - self.amount) for s in self.function._singularities()]

    def _laplace(self, like: Array) -> Mixture | None:
        mixture = self.function._laplace(like)
        return mixture and measures.shifted_laplace(mixture, self.amount)

    def _cauchy(self, like: Array) -> Mixture | None:
        mixture = self.function._cauchy(like)
        return mixture and measures.shifted_cauchy(mixture, self.amount)

    def _needs_ellipse(self, lo: Array) -> Array | bool:
        return jnp.iscomplexobj(self.amount) or self.function._needs_ellipse(lo + self.amount)

    def _polynomial_degree(self) -> Array | float:
        return self.function._polynomial_degree()

    def _argument_shift(self, real: bool = False) -> Array | float:
        own = jnp.abs(self.amount.real if real else self.amount)
        return own + self.function._argument_shift(real)

    def _centred(self, height: Array | None = None) -> Function:
        if jnp.iscomplexobj(self.amount):
            height = self.amount.imag if height is None else height + self.amount.imag
        return Shifted(self.function._centred(height), self.amount)

    def _prepared(self, lo: Array, hi: Array) -> Function:
        real = self.amount.real
        return Shifted(self.function._prepared(lo + real, hi + real), self.amount)

    def _summands(self) -> list[tuple[Array | float, Function]]:
        return [(log_size, Shifted(g, self.amount)) for log_size, g in self.function._summands()]


def as_function(f: Any) -> Function:
    """`f`, if it is one of the library's functions."""
    if not isinstance(f, Function):
        raise TypeError(
            f"f must come from jaxdecay.functions, like fn.exp(-1.0); got {f!r}. "
            "Wrap a callable of your own with fn.analytic."
        )
    return f


def _show(parameter: Any) -> str:
    value = known(parameter) if isinstance(parameter, jax.Array) else None
    return repr(parameter) if value is None else str(value)


@compiled()
def _evaluate(f: Function, x: Array) -> tuple[Array, Array]:
    f = f._in_precision(x.dtype)
    if x.size:
        f = f._prepared(x.real.min(), x.real.max())
    converged = jnp.isfinite(jnp.asarray(f._relative_error()))
    return jnp.where(converged, f._value(x), jnp.nan), converged
