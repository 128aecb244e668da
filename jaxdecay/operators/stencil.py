"""Hermitian operators on a grid, with coefficients that may vary from point to point."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxdecay._arrays import xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import MAX_SPARSE_ENTRIES, all_ok, as_inexact, check_size, require
from jaxdecay._core.kernels import kernel, on_device
from jaxdecay._core.numerics import real_dtype
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.tracing import host_value, is_traced, surely
from jaxdecay._types import Index, MatrixLike, Values
from jaxdecay.operators import stencil_input
from jaxdecay.operators.base import Operator
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.constants import Constants, constants_on
from jaxdecay.operators.convert import asymmetry_allowed
from jaxdecay.operators.lattice import Lattice, Offset, graph_on, is_forward, opposite
from jaxdecay.operators.listing import Coordinates, Triangle
from jaxdecay.operators.marks import mark_of
from jaxdecay.operators.probing import probed
from jaxdecay.operators.slabs import Slabs, slabs_of
from jaxdecay.operators.sparse import Sparse, as_given_operator, as_summand, joined, sparse_sum


class Stencil(Operator):
    """A Hermitian operator on a grid, which couples each point to those at a few fixed offsets.

    Its bounds and radii see each axis, as those of a `KroneckerSum` do. An index is flat, in the
    order of `numpy.ravel`, or a tuple with one part for each axis. Vectors are flat.

    Args:
        coefficients: A mapping from an offset o to a number, or to an array that broadcasts to
            `grid`, with `coefficients[o][k] = A[k + o, k]`. An offset is a tuple with one integer
            for each axis. Give one of each opposite pair; the other is its conjugate. Places where
            k + o leaves an open axis are ignored. The values may be traced.
        grid: The number of points along each axis.
        periodic: Whether the axes wrap around: one flag, or one for each axis.

    Raises:
        ValueError: If both of an opposite pair are given, a coefficient does not broadcast to the
            grid, the diagonal is not real, or an entry is not finite. Under `jit` or `vmap`, the
            last two give NaN.

    Examples:
        >>> A = jd.Stencil({(0, 0): 4.5, (1, 0): -1.0, (0, 1): -1.0}, grid=(64, 32))
        >>> A
        Stencil(grid=(64, 32), points=5, dtype=float64)
        >>> print(*(A @ jnp.ones(64 * 32))[:2])
        2.5 1.5
    """

    _centre: Array
    _couplings: tuple[Array, ...]
    _claims: dict[str, Claim]
    _pattern: Array  # the mark of the lattice
    _lattice: Lattice = eqx.field(static=True)

    _absorbs_summands = True
    _has_axes = True

    def __init__(
        self,
        coefficients: Mapping[Offset, ArrayLike],
        grid: Sequence[int],
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        bare = stencil_input.as_lattice(grid, periodic)
        given = stencil_input.checked_coefficients(coefficients, bare)
        diagonal = given.pop((0,) * len(bare.grid), as_inexact(0.0, "The diagonal"))
        if loops := [given.pop(offset) for offset in list(given) if bare.is_loop(offset)]:
            diagonal = _with_loops(diagonal, loops)
        offsets = tuple(sorted(offset for offset in given if bare.has_entries(offset)))
        self._lattice = dataclasses.replace(bare, offsets=offsets)
        arrays = [diagonal, *(given[offset] for offset in offsets)]
        with jax.numpy_dtype_promotion("standard"):
            dtype = xp.result_type(*arrays)
        centre, couplings, finite, real = _cleaned(arrays, lattice=self._lattice, dtype=dtype)
        ok = all_ok(
            require(finite, lambda: "The coefficients hold NaN or infinite values; replace them."),
            require(real, lambda: "The stencil is not Hermitian: make offset 0 real."),
        )
        self._centre = poison(centre, ok)
        self._couplings = tuple(couplings)
        self._claims = {}
        self._pattern = mark_of(self._lattice, centre.dtype)

    @classmethod
    @public
    def from_matrix(cls, matrix: MatrixLike, grid: Sequence[int]) -> Self:
        """Read a stencil from a matrix whose rows are the points of a grid.

        An axis is taken as periodic if that shortens the offsets along it.

        Args:
            matrix: Anything that `Sparse.from_matrix` takes, or a `KroneckerSum`.
            grid: The number of points along each axis. Their product is the number of rows.

        Returns:
            The stencil, with an array for each offset that holds an entry. If the values are
            traced, every stored entry counts.

        Raises:
            ValueError: If the sizes differ, or the entries lie at too many different offsets.

        Examples:
            >>> T = jd.Banded.toeplitz([2.0, -1.0], n=8)
            >>> jd.Stencil.from_matrix(jd.KroneckerSum(T, T).to_scipy(), (8, 8))
            Stencil(grid=(8, 8), points=5, dtype=float64)
        """
        grid = stencil_input.as_lattice(grid, False).grid
        given = as_given_operator(matrix)
        given._check_usable("Stencil.from_matrix")
        if (found := cls._fitted(given, grid)) is None:
            raise ValueError(
                f"The entries lie at too many different offsets on the grid {grid}. Check the "
                "order of its axes, or keep the matrix as a Sparse."
            )
        return found

    @classmethod
    @public
    def from_matvec(
        cls,
        matvec: Callable[[Array], Array],
        grid: Sequence[int],
        reach: int = 1,
        *,
        periodic: bool | Sequence[bool] = False,
        corners: bool = True,
        dtype: DTypeLike | None = None,
    ) -> Self:
        """Read a stencil from the function that multiplies by it.

        That takes about (2·reach + 1)^d products on d axes. One more checks that nothing lies
        farther out. The function may close over traced values, and the stencil has their
        derivatives. The derivative in such an array is NaN if a change of any of its entries would
        reach farther. So write `t * (M @ u)`, and do not close over the dense matrix `t * M`.

        Args:
            matvec: A linear JAX function on arrays of shape `grid`, or a lineax operator's `mv`.
            grid: The number of points along each axis.
            reach: The largest offset along any axis, in the function and in its derivatives.
            periodic: Whether the axes wrap around: one flag, or one for each axis.
            corners: Whether an offset may move along several axes at once. Known zeros are left
                out anyway. Under tracing, False makes a five- or seven-point stencil faster.
            dtype: That of the function's argument. By default it is that of its result.

        Returns:
            The stencil.

        Raises:
            ValueError: If the function is wider than `reach`, not linear, or not Hermitian. Under
                `jit` or `vmap`, the stencil holds NaN instead.

        Examples:
            >>> ring = lambda u: 3 * u - jnp.roll(u, 1, axis=0) - jnp.roll(u, -1, axis=0)
            >>> jd.Stencil.from_matvec(ring, (10, 4), periodic=True)
            Stencil(grid=(10, 4), points=3, periodic=(True, True), dtype=float64)
        """
        bare = stencil_input.as_lattice(grid, periodic)
        coefficients = probed(matvec, bare, reach, corners, dtype)
        return cls(coefficients, bare.grid, bare.periodic)

    @classmethod
    def _fitted(cls, given: Operator, grid: tuple[int, ...]) -> Self | None:
        """Return a Hermitian operator as a stencil, unless it needs too many offsets."""
        if isinstance(given, cls) and given.grid == grid:
            return given._bare()
        found = stencil_input.read(given, grid)
        return None if found is None else cls(found[0], grid, found[1])

    @property
    def grid(self) -> tuple[int, ...]:
        return self._lattice.grid

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._centre.shape[: -len(self.grid)]

    @property
    def periodic(self) -> tuple[bool, ...]:
        """These are the flags of the axes that wrap around."""
        return self._lattice.periodic

    @property
    def coefficients(self) -> dict[Offset, Array]:
        """These are the arrays by their offsets, as the constructor takes them."""
        couplings = zip(self._lattice.offsets, self._couplings, strict=True)
        return {(0,) * len(self.grid): self._centre, **dict(couplings)}

    @property
    def dtype(self) -> xp.dtype:
        return self._couplings[0].dtype if self._couplings else self._centre.dtype

    def _description(self) -> list[str]:
        rings = [f"periodic={self.periodic}"] if any(self.periodic) else []
        points = 2 * len(self._couplings) + 1
        return [f"grid={self.grid}", f"points={points}", *rings, f"dtype={self.dtype}"]

    def _factors(self) -> tuple[Self]:
        return (self,)

    def _diagonal(self) -> Array:
        return xp.broadcast_to(self._centre, self.grid).ravel()

    def _flattened(self) -> Sparse:
        """Return the same matrix as a `Sparse`, with all that is attached. Its product is this."""
        lattice = self._lattice
        check_size(lattice.size * (len(self._couplings) + 1), "The stencil", "Use a KroneckerSum.")
        if lattice.is_simple:
            graph = graph_on(lattice, self._centre.size == 1)
            flat = Sparse._on(graph, *_packed(self._centre, self._couplings, graph=graph))
        else:
            flat = Sparse.from_matrix(self._listed())
        claims = {name: claim.checked(self._with()) for name, claim in self._claims.items()}
        return flat._carrying(**claims)

    def _as_graph(self) -> Sparse:
        """Known zeros are no edges."""
        flat = self._flattened()
        if is_traced(flat._lower) or (is_edge := host_value(flat._lower) != 0).all():
            return flat
        diagonal, values, rows, columns = flat._triangle()
        kept = on_device(host_value(values)[is_edge])
        graph = Sparse(Triangle(diagonal, kept, rows[is_edge], columns[is_edge]))
        return graph._carrying(**flat._claims)

    def _slabs(self, together: bool) -> tuple[Slabs, ...]:
        return slabs_of(self._centre, self._couplings, self._lattice, together)

    def _is_tridiagonal(self) -> bool:
        return self._lattice.reach == (1,) and not self.periodic[0]

    def _constants(self) -> Constants | None:
        coefficients = [self._centre, *self._couplings]
        if is_traced(coefficients) and any(x.size > 1 for x in coefficients):
            return None
        found = constants_on(self._lattice, coefficients)
        return None if surely(np.logical_not, found.are_true) else found

    def _comparison(self, sign: Array) -> Self:
        return self._with(_couplings=tuple(-sign * xp.abs(x) for x in self._couplings))

    def _flat_index(self, index: Index) -> Index:
        flat: Values = 0
        for part, n in zip(index, self.grid, strict=True):
            flat = flat * n + part
        return (np.asarray(flat) if isinstance(flat, np.generic) else flat,)

    def _check_listable(self) -> None:
        stored = self.shape[0] * (len(self._couplings) + 1)
        check_size(stored, "The assembled stencil", "Work with the operator.", MAX_SPARSE_ENTRIES)

    def _listed(self) -> Coordinates:
        """Return all the entries. Around a short ring, several may fall on one position."""
        self._check_listable()
        lattice = self._lattice
        every = np.arange(lattice.size, dtype=np.int32)
        diagonal, sides = _unpacked(self._centre, self._couplings, lattice=lattice)
        pieces = [Coordinates(lattice.size, every, every, diagonal)]
        for offset, (below, above) in zip(lattice.offsets, sides, strict=True):
            rows, columns = lattice.ends(offset)
            pieces.append(Coordinates(lattice.size, rows, columns, below))
            pieces.append(Coordinates(lattice.size, columns, rows, above))
        return joined(pieces)

    def _triangle(self) -> Triangle:
        self._check_listable()
        return self._bare()._flattened()._triangle()

    def _product(self) -> Callable[[Array], Array]:
        return self._lattice.product(self._centre.astype(self.dtype), self._couplings)

    def _affine(self, shift: Array, scale: Array) -> Self:
        couplings = tuple(coupling / scale for coupling in self._couplings)
        return self._with(_centre=(self._centre - shift) / scale, _couplings=couplings)

    def _row_terms(self) -> int:
        return 2 * len(self._couplings) + 1

    def _row_sum(self) -> Array:
        moduli = jax.tree.map(xp.abs, self._bare())
        return max_or_nan(moduli._product()(xp.ones_like(self._diagonal())))

    def _plus(self, other: object, sign: int) -> Operator:
        second = as_summand(self, other, sign)
        fitted = self._fitted(second, self.grid) if second._is_hermitian else None
        if fitted is None:
            return sparse_sum(self, second)
        periodic = tuple(map(operator.or_, self.periodic, fitted.periodic))
        total = _summed([self._bare(), fitted], periodic=periodic)
        return Stencil(total, self.grid, periodic)

    def _forward(self, periodic: tuple[bool, ...]) -> dict[Offset, Values]:
        """Return the coefficients at forward offsets, for a grid with at least these rings."""
        lattice = self._lattice
        found = {(0,) * len(self.grid): self._centre}
        for offset, coupling in zip(lattice.offsets, self._couplings, strict=True):
            if periodic != lattice.periodic:
                coupling = lattice.masked(coupling, offset)
            if is_forward(offset):
                found[offset] = coupling
            else:
                found[opposite(offset)] = lattice.shifted(coupling, offset).conj()
        return found


@kernel()
def _with_loops(diagonal: Array, loops: list[Array]) -> Array:
    return diagonal + 2 * sum(loop.real for loop in loops)


@kernel("lattice", "dtype")
def _cleaned(
    arrays: list[Array], lattice: Lattice, dtype: np.dtype
) -> tuple[Array, list[Array], Array, Array]:
    """Bring the coefficients to one dtype and rank, and clear their unused places.

    Returns:
        The real diagonal.
        The other coefficients.
        Whether all are finite.
        Whether the diagonal was real.
    """
    rank = len(lattice.grid)
    diagonal, *couplings = (
        x.astype(dtype).reshape((1,) * (rank - x.ndim) + x.shape) for x in arrays
    )
    for k, offset in enumerate(lattice.offsets):
        varying = tuple(0 if n == 1 else o for o, n in zip(offset, couplings[k].shape, strict=True))
        couplings[k] = lattice.masked(couplings[k], varying)
    finite = xp.stack([xp.isfinite(x).all() for x in (diagonal, *couplings)]).all()
    sizes = functools.reduce(xp.maximum, map(xp.abs, (diagonal, *couplings)))
    real = ~(xp.abs(diagonal.imag) > asymmetry_allowed(dtype) * sizes).any()
    return diagonal.real.astype(real_dtype(dtype)), couplings, finite, real


@kernel("graph")
def _packed(centre: Array, couplings: Sequence[Array], graph: Any) -> tuple[Array, Array]:
    dtype = couplings[0].dtype if couplings else centre.dtype
    return xp.broadcast_to(centre, graph.lattice.grid).flatten(), graph.packed(couplings, dtype)


@kernel("lattice")
def _unpacked(
    centre: Array, couplings: Sequence[Array], lattice: Lattice
) -> tuple[Array, list[tuple[Array, Array]]]:
    entries = [
        xp.broadcast_to(coupling, lattice.grid)[lattice.used(offset)].flatten()
        for offset, coupling in zip(lattice.offsets, couplings, strict=True)
    ]
    return xp.broadcast_to(centre, lattice.grid).flatten(), [(x, x.conj()) for x in entries]


@kernel("periodic")
def _summed(stencils: list[Stencil], periodic: tuple[bool, ...]) -> dict[Offset, Array]:
    first, second = (stencil._forward(periodic) for stencil in stencils)
    return {offset: first.get(offset, 0) + second.get(offset, 0) for offset in first | second}
