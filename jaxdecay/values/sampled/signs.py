"""The random vectors, and their error bars. docs/certificates.md has the proofs."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array
from jax.typing import DTypeLike

from jaxdecay._arrays import vmap, xp
from jaxdecay._core.checks import as_keys
from jaxdecay._core.kernels import eagerly
from jaxdecay._types import Values

WORD = 32  # random bits come in words of this size


def spent(key: Array) -> Array:
    """Return `as_keys(key)`, and under `jax.debug_key_reuse` use up the caller's key.

    JAX sees no use in `fold_in`, nor in a draw from a reshaped copy.
    """
    keys = as_keys(key)
    if not jax.debug_key_reuse.value or key.dtype == xp.uint32:
        return keys
    copies = eagerly(jax.random.clone, keys)
    (vmap(jax.random.bits) if key.ndim else jax.random.bits)(key)
    return copies


class Keys(eqx.Module):
    """These are random keys, held as their raw `words`.

    A gradient draws the same signs again, which `jax.debug_key_reuse` would take for a mistake.
    """

    words: Array
    kind: Any = eqx.field(static=True)

    @classmethod
    def of(cls, keys: Array) -> "Keys":
        return cls(eagerly(jax.random.key_data, keys), jax.random.key_impl(keys))

    @property
    def size(self) -> int:
        return len(self.words)

    def folded(self, number: int | Array) -> Array:
        """Return a new key for this number, from a single key."""
        return jax.random.fold_in(jax.random.wrap_key_data(self.words, impl=self.kind), number)


def sign_block(
    key: Keys, colouring: Array, colours: Array, probes: Array, total: Array, dtype: DTypeLike
) -> Array:
    """Return one column for each of the numbers in `probes`.

    Probe j holds random signs on the colour j mod `colours`. From the `total` on, it is 0.
    """

    def signs_of(probe: Array) -> Array:
        shape = -(-colouring.size // WORD), 1
        words = jax.random.bits(key.folded(probe), shape, xp.uint32)
        bits = ((words >> xp.arange(WORD, dtype=xp.uint32)) & 1).ravel()[: colouring.size]
        return xp.where(bits == 0, 1, -1)

    signs = vmap(signs_of, out_axes=1)(probes)
    wanted = xp.where(probes < total, probes % colours, -1)
    return xp.where(colouring[:, None] == wanted, signs, 0).astype(dtype)


class Bar(NamedTuple):
    """This is the bar for the trace, or for all of the diagonal, of a matrix R with n rows.

    It holds for the mean over some draws, each of which has one probe for each colour.

    Attributes:
        n: The number of rows.
        summed: Whether it is for the trace.
        failure: The probability with which it may fail.
        parts: The number of Hermitian matrices in R, which is 2 if R is their complex combination.
    """

    n: int
    summed: bool
    failure: Values
    parts: int

    @property
    def _exponent(self) -> Array:
        """Each side of each estimate takes an equal share of the probability."""
        return math.log(2 * self.parts * (1 if self.summed else self.n)) - xp.log(self.failure)

    def width(self, norm: Array, draws: Values) -> Array:
        """Return the bar, if R has this 2-norm.

        For the trace it is the root ε of Cortinovis and Kressner's N ε² = L (8n‖R‖² + 16ε‖R‖). For
        the diagonal it is Hoeffding's ‖R‖ √(2L/N). Neither passes what holds for all signs.
        """
        share = (self._exponent / draws).astype(norm.dtype)
        if not self.summed:
            return norm * xp.sqrt(xp.minimum(2 * share, float(self.n)))
        return norm * xp.minimum(
            8 * share + xp.sqrt(8 * share * (8 * share + self.n)), 2.0 * self.n
        )

    def draws(self, norm: Array, width: Array) -> Array:
        """Return the least number of draws whose bar is within this width, as a float."""
        ratio = xp.where(norm > 0, norm / xp.maximum(width, 0), 0)
        needed = 8 * ratio * (self.n * ratio + 2) if self.summed else 2 * ratio * ratio
        return xp.maximum(xp.ceil(needed * self._exponent), 1).astype(norm.dtype)
