"""Intervals attached to an operator, sealed so that an edit of its leaves cannot go unseen.

A seal is a checksum of the bits of the interval and of the entries. It is a float leaf, so
operators still stack, and `jax.grad` still takes them.
"""

import dataclasses
import functools
import operator
import weakref
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, namespace_of, xp
from jaxdecay._core.kernels import compiled, on_device
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.tracing import frozen, known
from jaxdecay._types import AnyArray, Flag, Interval, Values
from jaxdecay.operators.marks import mark_of

PIECE = 16  # bits of the checksum in each float of a seal
# The odd multipliers of MurmurHash3's finalisers, by the bytes in a word.
MULTIPLIERS = {4: (0x85EBCA6B, 0xC2B2AE35), 8: (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53)}

_checksums: dict[int, np.ndarray] = {}  # of living JAX arrays, which cannot change


class Claim(eqx.Module):
    """An interval and its seal.

    With no seal it has been checked already; such a claim never leaves the package. One that
    holds the `vectors` of its eigenvalues needs no seal either, since every use checks them.
    One that `is_certified` by the library has the derivatives of the matrix's ends. One that holds
    a `factor` seals that too. The `kind` is the mark of its name, and comes first among the leaves.
    """

    kind: Array | None = eqx.field(default=None, kw_only=True)
    interval: Interval
    seal: Array | None = None
    vectors: Array | None = None
    is_certified: bool = eqx.field(static=True, default=False)
    factor: Any = None

    @classmethod
    def sealed(
        cls,
        name: str,
        interval: Interval,
        entries: object,
        ok: Flag = True,
        *,
        is_certified: bool = True,
        factor: Any = None,
    ) -> "Claim":
        """Return the claim of this name about these entries. It is broken unless `ok`."""
        leaves = _summarised((interval, entries, factor))
        dtype = interval.lo.dtype
        seal = _traced_seal(leaves, dtype) if _needs_jax(leaves) else _known_seal(leaves, dtype)
        kind = mark_of(name, dtype)
        return cls(interval, poison(seal, ok), None, is_certified, factor, kind=kind)

    def checked(self, entries: object) -> "Claim | None":
        """Return the claim with no seal, for another form of these entries; None if it is void."""
        interval = self.read(entries)
        return interval and dataclasses.replace(self, interval=interval, seal=None)

    def read(self, entries: object) -> Interval | None:
        """The interval if the seal is whole. If it is broken: None, or under tracing NaN."""
        if self.seal is None:
            return self.interval
        seal = frozen(self.seal)
        sealed = self.interval, entries, self.factor
        if seal.dtype not in (np.float32, np.float64) or any(
            leaf.dtype.kind not in "fc" or np.finfo(leaf.dtype).dtype != seal.dtype
            for leaf in jax.tree.leaves(sealed)
        ):
            return None
        leaves = _summarised(sealed)
        if _needs_jax(leaves) or known(seal) is None:
            return _checked(self.interval, seal, leaves)
        return self.interval if np.array_equal(seal, _as_floats(leaves, seal.dtype)) else None


def _summarised(tree: object) -> list[AnyArray]:
    """Return the leaves, with its checksum in place of each known one. It has the same checksum."""

    def summary(leaf: AnyArray) -> AnyArray:
        if not isinstance(leaf, Array):
            return _checksum(np.asarray(leaf))
        if id(leaf) not in _checksums:
            if (seen := known(leaf)) is None:
                return leaf
            _checksums[id(leaf)] = _checksum(seen)
            weakref.finalize(leaf, _checksums.pop, id(leaf), None)
        return _checksums[id(leaf)]

    return [summary(leaf) for leaf in frozen(jax.tree.leaves(tree)) if leaf.size]


def _needs_jax(leaves: list[AnyArray]) -> bool:
    return any(isinstance(leaf, Array) for leaf in leaves)


def _known_seal(checksums: list[AnyArray], dtype: np.dtype) -> Array:
    return on_device(_as_floats(checksums, dtype))


@compiled("dtype")
def _traced_seal(leaves: list[AnyArray], dtype: np.dtype) -> Array:
    return _as_floats([_checksum(leaf) for leaf in leaves], dtype)


@compiled()
def _checked(interval: Interval, seal: Array, leaves: list[AnyArray]) -> Interval:
    # On a GPU the reduction is a launch. On the CPU it keeps the hash out of the loops that follow.
    whole = lax.platform_dependent(
        seal == _traced_seal(leaves, seal.dtype),
        cpu=xp.all,
        default=lambda agrees: functools.reduce(operator.and_, agrees),
    )
    return Interval(poison(interval.lo, whole), poison(interval.hi, whole))


def _checksum(x: Values) -> Values:
    """One word, of shape (1,). Its sums wrap around, so their order does not matter."""
    arrays = namespace_of(x)
    x = arrays.stack([x.real, x.imag]).ravel() if x.dtype.kind == "c" else x.ravel()
    words = x.view(f"uint{8 * x.dtype.itemsize}")
    if words.size == 1:
        return words
    places = _mix(arrays.arange(words.size, dtype=words.dtype))
    return _mix(words + places).sum(dtype=words.dtype, keepdims=True)


def _as_floats(checksums: list[AnyArray], dtype: np.dtype) -> Values:
    """The checksums chained into one, in pieces that any float holds exactly."""
    total = checksums[0]
    for checksum in checksums[1:]:
        total = _mix(~total) + checksum
    shifts = np.arange(0, 64, PIECE, dtype=total.dtype) % (8 * total.itemsize)
    return ((_mix(total) >> shifts) & (2**PIECE - 1)).astype(dtype) * 2.0**-PIECE


def _mix(words: Values) -> Values:
    """A bijection in which every bit of a word changes about half of the bits of its image."""
    half = 4 * words.itemsize
    for multiplier in MULTIPLIERS[words.itemsize]:
        words = (words ^ (words >> half)) * words.dtype.type(multiplier)
    return words ^ (words >> half)
