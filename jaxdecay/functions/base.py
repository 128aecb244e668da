"""What every function carries, and the ways to combine functions."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import jax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxdecay._arrays import lax, xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import as_inexact, as_scalar, require
from jaxdecay._core.kernels import NeedsJax, kernel
from jaxdecay._core.numerics import eps, in_precision, log_size, tiny
from jaxdecay._jax.batching import map_in_batches
from jaxdecay._jax.tracing import shown
from jaxdecay._types import AnyArray, Module, Numbers
from jaxdecay.functions.measures import Mixture
from jaxdecay.functions.regions import Region, Singularity

Moved = Callable[[Array], Array | float]

COMBINATIONS: dict[str, Callable[..., "Function"]] = {}  # subclasses, which enter themselves
VALUE_ULPS = 4  # a function's own rounding, besides that of its exponent
MAX_CAUCHY_ORDER = 32  # faster growth makes an integrand too sharp for the Cauchy rule
WORST_ERROR = 1e-4  # f(x) carries no error, so it refuses a sum that is less accurate


class Function(Module):
    """A scalar function with its measures and its domain; a pytree of its parameters.

    `f(x)` evaluates it entry by entry. `f + g`, `f - g`, `c * f`, `f * g` and `f.shift(c)` are
    functions too. Use this class in annotations; build your own with `laplace_stieltjes`,
    `cauchy_stieltjes` or `analytic`.

    Examples:
        >>> f = 2 * fn.power(-0.5) + fn.exp(-1.0).shift(-4.0)
        >>> float(f(4.0))
        2.0
    """

    __array_ufunc__ = None  # lets `numpy.float64(2) * f` reach __rmul__
    _has_isolated_singularity: ClassVar[bool] = False  # then a gap in the spectrum may serve it

    @public
    def __call__(self, x: Numbers) -> Array:
        """Evaluate the function, entry by entry.

        Args:
            x: Real or complex numbers, of any shape.

        Returns:
            An array of that shape.

        Examples:
            >>> fn.inverse()(jnp.array([2.0, 4.0])).tolist()
            [0.5, 0.25]
        """
        x = as_inexact(x, "x")
        values, converged = _evaluate(self._specialised(), x)
        require(converged, self._divergence_message)
        return values

    def shift(self, c: ArrayLike) -> "Function":
        """Shift the argument, so that the result at A is f(A + cI).

        Args:
            c: One real or complex number, which may be traced.

        Returns:
            The function x ↦ f(x + c).

        Examples:
            >>> float(fn.inverse().shift(3.0)(1.0))
            0.25
        """
        return COMBINATIONS["Shifted"](self, as_scalar(c, "The shift"))

    def on_range(self) -> "Function":
        """Restrict f to the range of a semidefinite matrix, as for a pseudo-inverse.

        The result serves `column`, `apply`, `entry`, `diagonal` and `trace`. The null space is that
        of `A.with_null_space(Z)`, or else the constants on each component whose rows sum to 0.

        Returns:
            The function that is f on the positive eigenvalues, and 0 on the null space.

        Examples:
            >>> L = jd.Banded([[1.0, 2.0, 1.0], [-1.0, -1.0, 0.0]])
            >>> print(*(f"{9 * x:.6f}" for x in jd.diagonal(fn.inverse().on_range(), L).value))
            5.000000 2.000000 5.000000
        """
        return COMBINATIONS["OnRange"](self)

    def __add__(self, other: "Function") -> "Function":
        if not isinstance(other, Function):
            raise TypeError("Only functions can be added; write a constant c as c * fn.exp(0.0).")
        return COMBINATIONS["Sum"](self, other)

    def __mul__(self, other: object) -> "Function":
        if isinstance(other, Function):
            return COMBINATIONS["Product"](self, other)
        return COMBINATIONS["Multiple"](self, as_scalar(other, "The multiplier"))

    def __rmul__(self, other: object) -> "Function":
        return self * other

    def __neg__(self) -> "Function":
        return self * -1.0

    def __sub__(self, other: "Function") -> "Function":
        return self + -other

    def __repr__(self) -> str:
        values = (shown(getattr(self, field.name)) for field in dataclasses.fields(self))
        name = "".join(f"_{c.lower()}" if c.isupper() else c for c in type(self).__name__)
        return f"{name[1:]}({', '.join(values)})"

    @abc.abstractmethod
    def _value(self, x: Array) -> Array:
        """The values, with the parameters already in the precision of x."""

    @abc.abstractmethod
    def _log_max(self, region: Region) -> Array:
        """Upper bounds on log |f| over each of the region's boxes, or one for them all.

        A box in which f is unbounded must give `LOG_HUGE` or more: the search for the best ellipse
        would settle on a lower plateau.
        """

    def _rounded(self, x: Array, moved: Moved = lambda _: 0.0) -> tuple[Array, Array]:
        """The values, and bounds on their rounding and underflow.

        `moved` tells, from the values of one term, how far the rounding of x can move them. It
        is asked of each term apart, since their errors do not cancel as their values may.
        """
        values = self._value(x)
        fixed = lax.stop_gradient(values)
        ulps = VALUE_ULPS + xp.abs(log_size(fixed))
        return values, eps(x) * ulps * xp.abs(fixed) + moved(fixed) + tiny(x)

    def _singularities(self) -> list[Singularity]:
        return []

    def _laplace(self, like: Array) -> Mixture | None:
        """The Laplace mixture, if there is one, in the precision of `like`."""
        return None

    def _cauchy(self, like: Array) -> Mixture | None:
        """The Cauchy mixture, if there is one, for a spectrum that starts about |like| from 0."""
        return None

    def _direction(self, centre: Array) -> Array | None:
        """The sign of the times in a real Laplace measure whose masses all have one sign.

        That is for a spectrum around `centre`, and the entries off the diagonal. It is 0 if the
        values rule such a measure out, and None if the type does.
        """
        return None

    def _needs_ellipse(self, lo: Array) -> Array | bool:
        """False if the mixtures always beat the ellipse bound, on a spectrum that starts at lo."""
        return True

    def _polynomial_degree(self) -> Array | float:
        """Infinite if it is no polynomial; a plain float if its type alone says so."""
        return math.inf

    def _weights(self) -> object:
        """Return the parameters p at which f can be 0 while ∂f/∂p is not, such as p in sin(px)."""
        return ()

    def _with_slopes(self) -> "Function":
        """A function as hard to approximate as f and its slopes in the traced `_weights`."""
        return self

    def _argument_shift(self, real: bool = False) -> Array | float:
        """The size of what is added to x, or to Re x; its rounding acts like a change of x."""
        return sum((part._argument_shift(real) for part in self._parts()), 0.0)

    def _centred(self, height: Array | None = None) -> "Function":
        """The same function, with any row of poles counted from Im x = `height`, or from 0."""
        return self._map_parts(lambda part: part._centred(height))

    def _prepared(self, lo: Array, hi: Array) -> "Function":
        """The function with any integral in it replaced by a sum that is good from lo to hi.

        Under a complex shift both ends are complex, with one imaginary part.
        """
        return self._map_parts(lambda part: part._prepared(lo, hi))

    def _relative_error(self) -> Array | float:
        """The error of that sum, as a share of `_log_max`; NaN if it did not converge."""
        return sum((part._relative_error() for part in self._parts()), 0.0)

    def _summands(self) -> list[tuple[Array | float, "Function"]]:
        """Pairs (log |c|, g) with f = Σ c g. Each g can have its own best method."""
        return [(0.0, self)]

    def _in_precision(self, dtype: DTypeLike) -> "Function":
        def cast(field: object) -> object:
            if isinstance(field, Function):
                return field._in_precision(dtype)
            return in_precision(field, dtype) if isinstance(field, AnyArray) else field

        return self._map_fields(cast)

    def _specialised(self) -> "Function":
        """The same function, of a simpler type if its parameters are known to allow it."""
        return self._map_parts(lambda part: part._specialised())

    def _factors(self) -> list["Function | Array"]:
        """Functions and numbers whose product this is."""
        return [self]

    def _joined(self, other: "Function") -> "Function | None":
        """The product with `other` as one function, if that is tamer than its factors."""
        return None

    def _is_finite(self) -> Array:
        flags = [xp.isfinite(leaf).all() for leaf in jax.tree.leaves(self)]
        return xp.stack([xp.array(True), *flags]).all()

    def _divergence_message(self) -> str:
        causes = dict.fromkeys(self._doubts()) or ["Its integral diverges or does not converge."]
        return f"{self!r} cannot be certified here. {' '.join(causes)}"

    def _failure_message(self, error: AnyArray) -> str:
        """Why a result has this error, which is not finite."""
        if self._doubts():
            return self._divergence_message()
        return (
            f"{self!r} overflows {error.dtype} on the spectrum. Scale the matrix down, or shift "
            "the function with f.shift(c)."
        )

    def _mentions_range(self) -> bool:
        """Whether `on_range` stands anywhere in it."""
        return any(part._mentions_range() for part in self._parts())

    def _is_callers_own(self) -> bool:
        """Whether a part of it is. Such a part runs in JAX alone, on one region at a time."""
        return isinstance(self, NeedsJax) or any(part._is_callers_own() for part in self._parts())

    def _doubts(self) -> list[str]:
        """What can be wrong with the caller's own functions in it, with the cures."""
        return [doubt for part in self._parts() for doubt in part._doubts()]

    def _parts(self) -> list["Function"]:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        return [value for value in values if isinstance(value, Function)]

    def _map_parts(self, change: Callable[..., object]) -> "Function":
        if not self._parts():
            return self
        return self._map_fields(lambda part: change(part) if isinstance(part, Function) else part)

    def _map_fields(self, change: Callable[..., object]) -> "Function":
        return jax.tree.map(change, self, is_leaf=lambda node: node is not self)


def as_function(f: object, on_range: bool = False) -> Function:
    """`f`, if it is one of the library's functions; `on_range` only if the caller serves that."""
    if not isinstance(f, Function):
        raise TypeError(
            f"f must come from jaxdecay.functions, like fn.exp(-1.0); got {f!r}. "
            "Wrap a callable of your own with fn.analytic."
        )
    if not on_range and f._mentions_range():
        raise ValueError(
            f"This verb cannot serve {f!r}: on_range() is for column, apply, entry, diagonal and "
            "trace. Its entries do not decay, since the projection on the null space is dense."
        )
    return f


@kernel()
def _evaluate(f: Function, x: Array) -> tuple[Array, Array]:
    f = f._in_precision(x.dtype)

    def between(lo: Array, hi: Array, x: Array) -> tuple[Array, Array]:
        g = f._prepared(lo, hi)
        converged = xp.asarray(g._relative_error()) < max(WORST_ERROR, 10 * eps(x) ** 0.5)
        return xp.where(converged, g._value(x), xp.nan), converged

    if not (x.size and f._is_callers_own()):
        return f._value(x), xp.array(True)
    if not xp.iscomplexobj(x):
        return between(x.min(), x.max(), x)
    # Off the axis, each point needs a sum of its own.
    values, converged = map_in_batches(lambda z: between(z, z, z), x.ravel(), batch=8)
    return values.reshape(x.shape), converged.all()
