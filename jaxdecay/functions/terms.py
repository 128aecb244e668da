"""Taking a combination of functions apart."""

from types import UnionType
from typing import Any

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Multiple, Product, Shifted, Sum
from jaxdecay.functions.powers import Inverse


def terms_of(
    f: Function, through: tuple[type, ...] = (Multiple, Shifted, Product)
) -> list[Function]:
    """Functions whose sum is f. A sum inside one of the kinds `through` is multiplied out too."""
    if isinstance(f, Sum):
        return terms_of(f.first, through) + terms_of(f.second, through)
    if isinstance(f, Multiple) and Multiple in through:
        return [Multiple(term, f.factor) for term in terms_of(f.function, through)]
    if isinstance(f, Shifted) and Shifted in through:
        return [Shifted(term, f.amount) for term in terms_of(f.function, through)]
    if isinstance(f, Product) and Product in through:
        firsts = terms_of(f.first, through)
        seconds = terms_of(f.second, through)
        return [Product(a, b) for a in firsts for b in seconds]
    return [f]


def parts_of_kind(f: Function, kind: type | UnionType) -> list[Any]:
    """Those among f and its parts, at any depth, that are of this kind."""
    own = [f] if isinstance(f, kind) else []
    return own + [g for p in f._parts() for g in parts_of_kind(p, kind)]


def single_pole(f: Function) -> Array | None:
    """Return z, if f is a multiple of 1/(x − z) for a real z; and else None."""
    if isinstance(f, Multiple):
        return single_pole(f.function)
    if isinstance(f, Shifted) and not xp.iscomplexobj(f.amount):
        inner = single_pole(f.function)
        return None if inner is None else inner - f.amount.astype(inner.dtype)
    return xp.zeros((), float) if type(f) is Inverse else None


def complex_poles(f: Function) -> list[Array]:
    """Return the shifts s, if f is a sum of multiples of 1/(x + s) for complex s; and else none."""
    shifts = []
    for term in terms_of(f, through=(Multiple,)):
        while isinstance(term, Multiple):
            term = term.function
        if not isinstance(term, Shifted) or type(term.function) is not Inverse:
            return []
        shifts.append(term.amount)
    return shifts if all(map(xp.iscomplexobj, shifts)) else []
