"""The verb `sample`."""

import math
from collections.abc import Sequence

from jax import Array

from jaxdecay._core.boundary import public
from jaxdecay._core.checks import as_count, check_size
from jaxdecay._types import MatrixLike
from jaxdecay.operators.sparse import as_operator
from jaxdecay.values.rational.factored import draws
from jaxdecay.values.sampled.signs import spent


@public
def sample(key: Array, A: MatrixLike, shape: int | Sequence[int] = ()) -> Array:
    """Draw from the Gaussian distribution with mean 0 and precision A, so with covariance A⁻¹.

    Each draw is one triangular solve with A's Cholesky factor. That is the factor of
    `A.with_cholesky()` if A carries one, and is otherwise computed now. For a fixed key, a draw is
    a smooth function of A, with derivatives.

    Args:
        key: One JAX random key.
        A: A positive definite operator, or a NumPy or SciPy matrix.
        shape: The shape of the batch of draws.

    Returns:
        An array of shape `shape + (n,)`. If A is complex, the draws are circularly symmetric.

    Raises:
        ValueError: If A is not positive definite, or its factor is past the size limit. Under
            `jit` or `vmap` the first gives NaN.

    Examples:
        >>> import jax
        >>> x = jd.sample(jax.random.key(0), jd.Banded.toeplitz([4.0, -1.0], n=100), shape=(2000,))
        >>> print(x.shape, f"{x.var():.2f}")  # about 1/√12
        (2000, 100) 0.29
    """
    keys = spent(key)
    if keys.size > 1:
        raise ValueError("sample takes one key. Pass shape=... for several draws, or use jax.vmap.")
    sizes = tuple(as_count(n, "shape") for n in (shape if isinstance(shape, Sequence) else [shape]))
    A = as_operator(A, "sample")
    A._refuse_pencil("jd.sample")
    check_size(math.prod(sizes) * A.shape[0], "The draws", "Ask for fewer at a time.")
    return draws(keys, A, sizes)
