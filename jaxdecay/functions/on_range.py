"""A function that acts on the range of a semidefinite matrix alone."""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay.functions.base import COMBINATIONS, Function
from jaxdecay.functions.combinations import Multiple, Product, Sum
from jaxdecay.functions.regions import Region


class OnRange(Function):
    """`function` of a positive eigenvalue, and 0 of a zero one."""

    function: Function

    def __repr__(self) -> str:
        inner = repr(self.function)
        return (
            f"{f'({inner})' if isinstance(self.function, Product | Multiple) else inner}.on_range()"
        )

    def _value(self, x: Array) -> Array:
        return xp.where(x == 0, 0, self.function._value(xp.where(x == 0, 1, x)))

    def _log_max(self, region: Region) -> Array:
        return self.function._log_max(region)

    def _mentions_range(self) -> bool:
        return True


def range_part(f: Function) -> Function:
    """The g with f = g.on_range(), for an f that mentions a range."""
    if isinstance(f, OnRange):
        return _stripped(f.function)
    if isinstance(f, Multiple | Product):
        return f._map_parts(_stripped)
    if isinstance(f, Sum) and f.first._mentions_range() and f.second._mentions_range():
        return f._map_parts(range_part)
    raise ValueError(
        f"{f!r} is not 0 on the null space. Write .on_range() last, as in f.shift(c).on_range(); "
        "for a sum with a term that acts on the whole space, call the verb for each term."
    )


def _stripped(f: Function) -> Function:
    return range_part(f) if f._mentions_range() else f


COMBINATIONS.update(OnRange=OnRange)
