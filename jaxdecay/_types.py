"""Names for the kinds of data that pass between the layers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

AnyArray: TypeAlias = Array | np.ndarray  # NumPy's on the host, JAX's otherwise
Values: TypeAlias = Any  # either of those, in arithmetic that is written once for both
SciPyMatrix: TypeAlias = scipy.sparse.sparray
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]  # as a caller may write them
MatrixLike: TypeAlias = (
    object  # an operator, or any dense or sparse matrix; checked when it is read
)
Indices: TypeAlias = Numbers | tuple[Numbers, ...]  # flat, or one for each Kronecker factor
Tol: TypeAlias = float | Array | None  # an absolute error or a share; None asks for the precision
Index: TypeAlias = tuple[AnyArray, ...]  # one part for each Kronecker factor
Pairs: TypeAlias = tuple[np.ndarray, np.ndarray]  # the flat rows and columns of some entries
Tree = TypeVar("Tree")  # any pytree
Result = TypeVar("Result")
Params = ParamSpec("Params")
Flag: TypeAlias = Array | bool  # whether a check passed; plain True if it did outright


class Interval(NamedTuple):
    """This is a closed interval of the real line. It unpacks as `lo, hi`."""

    lo: Array
    hi: Array


class Module(eqx.Module):
    """Equinox slowly makes a pytree of each method that is looked up; private ones skip that."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            return (object if name[0] == "_" else eqx.Module).__getattribute__(self, name)
