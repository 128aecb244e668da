"""Copies of an operator's leaves, with or without what is attached to them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdecay._core.boundary import public
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import converted
from jaxdecay._types import Interval, Module
from jaxdecay.operators.claims import Claim

Method = TypeVar("Method", bound=Callable[..., "Carrier"])


def attaching(method: Method) -> Method:
    """Make `public` a method that returns the same entries, with a claim attached.

    `public` rebuilds its result from the leaves, which would forget that a band is Toeplitz.
    """
    checked = public(method)

    @functools.wraps(method)
    def call(self: "Carrier", *args: object, **kwargs: object) -> "Carrier":
        return checked(self, *args, **kwargs)._built_like(self)

    return cast(Method, call)


class Carrier(Module):
    """A pytree of entries, with claims that are sealed to them. It is the base of `Operator`."""

    _claims: eqx.AbstractVar[dict[str, Claim]]  # "spectrum", "scaled", "gap", "null", "cholesky"

    def _with(self, **fields: object) -> Self:
        """A copy with these fields replaced, unchecked, and with nothing attached."""
        fields = {"_claims": {}} | fields
        changed = object.__new__(type(self))
        for field in dataclasses.fields(self):
            object.__setattr__(
                changed, field.name, fields.get(field.name, getattr(self, field.name))
            )
        return changed

    def _built_like(self, original: Self) -> Self:
        """Restore to a new copy what `original` knows beside its leaves."""
        return self

    def _bare(self) -> Self:
        """The entries alone, with nothing attached."""
        return self._with()

    def _times(self, c: Array) -> Self:
        leaves, structure = jax.tree.flatten(self._with())
        return jax.tree.unflatten(structure, _multiples(leaves, c))

    def _carrying(self, **claims: Claim | None) -> Self:
        """A copy with these claims added, or for None removed."""
        merged = self._claims | claims
        return self._with(_claims={name: c for name, c in merged.items() if c is not None})

    def _claimed(self, name: str) -> Interval | None:
        """The interval of that name. If an edit has voided it: None, or under tracing NaN."""
        return self._claims[name].read(self._bare()) if name in self._claims else None

    def _in_precision(self, dtype: np.dtype) -> Self:
        """The operator in another precision. Its intervals stay true only if that is no lower."""

        def cast(node: Any) -> Any:
            is_factor = isinstance(node, Carrier)
            return node._in_precision(dtype) if is_factor else converted(node, dtype)

        bare = self._with()
        claims = {}
        entries = jax.tree.map(
            cast, bare, is_leaf=lambda node: node is not bare and isinstance(node, Carrier)
        )
        for name, claim in self._claims.items():
            if claim.vectors is not None:
                claims[name] = claim
            elif claim.factor is None and (ends := self._claimed(name)) is not None:
                claims[name] = Claim.sealed(
                    name, jax.tree.map(cast, ends), entries._bare(), is_certified=claim.is_certified
                )
        return entries._with(_claims=claims)


@kernel()
def _multiples(leaves: list[Array], c: Array) -> list[Array]:
    return [(leaf * c).astype(leaf.dtype) for leaf in leaves]
