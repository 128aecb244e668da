"""The bounds that integrate the least of some kernels against a measure of f.

Each takes nodes, a table of the kernels at those nodes for each axis, and one reduction.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import LOG_INFINITY, eps, tiny
from jaxdecay._core.rounding import ROUNDING_ULPS
from jaxdecay._jax.forward import in_forward_mode
from jaxdecay._jax.fusion import stored
from jaxdecay._jax.loops import when
from jaxdecay._types import Flag, Module, Values
from jaxdecay.bounds.flags import all_of, any_of, where_holds
from jaxdecay.bounds.integrals import cauchy_integral, laplace_integral, total_of
from jaxdecay.bounds.kernels.base import CauchyKernel, Detail, LaplaceKernel
from jaxdecay.bounds.kernels.walk import ChainWalk
from jaxdecay.bounds.nodes import (
    LONG_REACH,
    MOST_SHARED_NODES,
    OWN_NODES,
    SHARED_NODES,
    Nodes,
    shared_nodes,
)
from jaxdecay.bounds.pieces import cauchy_converges, laplace_converges, laplace_pieces
from jaxdecay.bounds.points import Frame, Pole, Time
from jaxdecay.bounds.reduction import contract, least_of, log_sum_over, sum_of
from jaxdecay.bounds.tables import by_rows
from jaxdecay.bounds.views import Place
from jaxdecay.functions.base import Function
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.measures import Atoms, Mixture
from jaxdecay.operators.kronecker import outer_sum

PROBE_FRACTIONS = (0, 1 / 1024, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1)  # of the way along each axis


class CauchyBound(Module):
    """∫ k(s) |dγ(s)|, where k is the least of the `kernels` that hold.

    If another bound is the lesser for most values, this one is computed only where it `may_win`.
    """

    f: Function
    frame: Frame
    kernels: tuple[CauchyKernel, ...]
    nodes_each: int = eqx.field(static=True)
    may_win: Array | None = None

    complete = True

    @property
    def detail(self) -> Detail:
        return max(kernel.detail for kernel in self.kernels)

    def without_indices(self) -> Self | None:
        """Return the bound from those kernels that look at no index, if there are any."""
        kernels = tuple(kernel for kernel in self.kernels if kernel.detail < Detail.ENTRY)
        return dataclasses.replace(self, kernels=kernels) if kernels else None

    def work(self) -> float:
        return self.nodes_each * sum(kernel.work() for kernel in self.kernels)

    def holds(self) -> Array:
        mixture = self._mixture()
        flags = [self._allows(kernel, mixture) for kernel in self.kernels]
        return any_of(flags) & cauchy_converges(mixture, self.frame)

    def log_bound(self, place: Place) -> Array:
        mixture = self._mixture()
        flags = [self._allows(kernel, mixture) for kernel in self.kernels]

        def log_kernel(pole: Pole) -> Array:
            logs = (kernel.log_bound(pole, place) for kernel in self.kernels)
            return least_of(map(where_holds, flags, logs, itertools.repeat(LOG_INFINITY)))

        first, *others = self.kernels
        d = first.axis.steps(place.offset)
        is_smooth = first.smooth and not others and mixture.is_real
        integral = functools.partial(cauchy_integral, mixture, self.frame, log_kernel, d, is_smooth)
        total = when(
            True if self.may_win is None else self.may_win, integral, xp.full_like(d, xp.inf)
        )
        return _beyond_order(mixture, d, total)

    def _mixture(self) -> Mixture:
        mixture = self.f._cauchy(self.frame.lo)
        assert mixture
        return mixture

    def _allows(self, kernel: CauchyKernel, mixture: Mixture) -> Flag:
        """Most kernels allow no pole on [a, b], which only a gap makes possible."""
        points = [-piece.positions for piece in mixture.pieces if isinstance(piece, Atoms)]
        if kernel.allows_pole_in_gap or not (isinstance(self.f, Gapped) and points):
            return kernel.holds(mixture)
        z = xp.concatenate(points)
        is_clear = (z.imag != 0) | (z.real < self.frame.lo) | (z.real > self.frame.hi)
        return is_clear.all() & kernel.holds(mixture)


class LaplaceBound(Module):
    """∫ ‖e^(−τ[a, b])‖ Πₗ kₗ(τ) |dα(τ)|, where kₗ is the least of the `kernels` along axis l.

    Each entry gets nodes of its own, unless `nodes` holds shared ones for each piece of α.
    """

    f: Function
    frame: Frame
    kernels: tuple[tuple[LaplaceKernel, ...], ...]
    nodes_each: int = eqx.field(static=True)
    nodes: list[Nodes] | None = None

    complete = True

    @property
    def detail(self) -> Detail:
        return max(kernel.detail for kernel in self._all_kernels)

    @property
    def _all_kernels(self) -> list[LaplaceKernel]:
        return [kernel for along_axis in self.kernels for kernel in along_axis]

    def without_indices(self) -> Self | None:
        """Return the bound from those kernels that look at no index, if each axis has one."""
        kernels = tuple(tuple(k for k in each if k.detail < Detail.ENTRY) for each in self.kernels)
        return dataclasses.replace(self, kernels=kernels) if all(kernels) else None

    def work(self) -> float:
        return self.nodes_each * sum(kernel.work() for kernel in self._all_kernels)

    def holds(self) -> Array:
        return laplace_converges(self.mixture(), self.frame)

    def mixture(self) -> Mixture:
        """Return the measure. The kernels of one axis all adapt it in the same way."""
        mixture = self.f._laplace(self.frame.lo)
        assert mixture
        for along_axis in self.kernels:
            mixture = along_axis[0].adapted(mixture, self.frame)
        return mixture

    def table(self, axis: int, place: Place) -> Callable[[Time], Array]:
        """Return the least log kernel along one axis, as a function of the time."""
        kernels = [kernel.at(place) for kernel in self.kernels[axis]]
        return lambda time: least_of(kernel(time) for kernel in kernels)

    def log_bound(self, *places: Place) -> Array:
        """Return the log of the bound at listed entries, whose places have one shape."""
        mixture = self.mixture()
        offsets = [place.offset for place in places]
        log_kernel = self.product(places)
        if self.nodes is None:
            far = sum_of(offset.astype(self.frame.lo.dtype) for offset in offsets)
            jumps = self._jumps(offsets, xp.stack)
            total = laplace_integral(
                mixture, self.frame, log_kernel, far, jumps, self._smoothness()
            )
        else:
            total = self.on_shared_nodes(log_kernel, offsets[0].ndim)
        return _beyond_order(mixture, sum_of(self._steps(offsets)), total)

    def product(self, places: Sequence[Place]) -> Callable[[Time], Array]:
        """Return the log of the product of the axes' tables, as a function of the time."""
        tables = [self.table(axis, place) for axis, place in enumerate(places)]
        return lambda time: sum_of(table(time) for table in tables)

    def on_shared_nodes(self, log_kernel: Callable[[Time], Array], ndim: int) -> Array:
        """Return the log of the integral of a kernel, for entries with so many axes."""
        assert self.nodes
        spread = (nodes.for_entries(ndim) for nodes in self.nodes)
        return total_of((log_sum_over(n, log_kernel(n.points)) for n in spread), self.holds())

    def serves(self, places: Sequence[Place]) -> Array:
        """Return where the entries lie far enough out for the mixture."""
        return sum_of(self._steps([place.offset for place in places])) > self.mixture().order

    def sharing_nodes(self, sizes: Sequence[int], floor: Values) -> Self:
        """Return the bound on nodes that serve all offsets below `sizes`, down to e^floor."""
        kernels = self._all_kernels
        is_fine = any(kernel.kinked for kernel in kernels) or max(sizes) > LONG_REACH
        options: dict[str, Any] = {
            "count": MOST_SHARED_NODES if is_fine else SHARED_NODES,
            "rising": all(kernel.rising for kernel in kernels),
        }

        def probes(time: Time) -> Array:
            index_free = self.without_indices() or self
            fractions = np.array(PROBE_FRACTIONS)[:, None]
            places = [Place(xp.asarray(np.ceil(fractions * (n - 1)), xp.int32)) for n in sizes]
            return sum_of(index_free.table(k, place)(time) for k, place in enumerate(places))

        def nodes() -> list[Nodes]:
            mixture = self.mixture()
            jumps = self._jumps([xp.arange(n) for n in sizes], xp.concatenate)
            reach = xp.full_like(self.frame.lo, max(sizes))
            pieces = laplace_pieces(mixture, self.frame, reach, jumps)
            return [shared_nodes(p, mixture, self.frame, floor, probes, **options) for p in pieces]

        return dataclasses.replace(self, nodes=in_forward_mode(nodes))

    def on_grid(
        self, places: Sequence[Place], spans: Sequence[int], log_size: Values
    ) -> tuple[Array, Array]:
        """Return e^log_size times the bound on the grid of the places, and whether it converged.

        Each place is a vector, with offsets below its span. The nodes must be shared.
        """
        assert self.nodes
        mixture = self.mixture()
        offsets = [place.offset for place in places]

        def log_tables(time: Time) -> list[Array]:
            return list(map(functools.partial(_rows_by_nodes, time), self.kernels, places, spans))

        pieces = [nodes._replace(log_weights=nodes.log_weights + log_size) for nodes in self.nodes]
        total, least_power = contract(pieces, log_tables, tuple(x.size for x in offsets))
        grows = mixture.order >= 0
        nearest = xp.where(self.holds(), mixture.order + xp.where(grows, least_power, 0), xp.inf)
        distances = outer_sum(self._steps(offsets))
        total = xp.where(distances > nearest, xp.maximum(total, tiny(total)), xp.inf)
        suffice = all_of(nodes.suffice for nodes in pieces)
        return total, suffice & (nearest < 0)

    def _steps(self, offsets: Sequence[Array]) -> list[Array]:
        pairs = zip(self.kernels, offsets, strict=True)
        return [kernels[0].axis.whole_steps(offset) for kernels, offset in pairs]

    def _jumps(self, offsets: Sequence[Array], join: Callable[..., Array]) -> Array | None:
        pairs = zip(self.kernels, offsets, strict=True)
        times = [x for kernels, offset in pairs for kernel in kernels for x in kernel.jumps(offset)]
        return join(times) if times else None

    def _smoothness(self) -> Callable[[Time], Array] | None:
        """Only a product of walks along chains can tell where it has no kink."""
        walks = [kernel for kernel in self._all_kernels if isinstance(kernel, ChainWalk)]
        if len(walks) < len(self._all_kernels):
            return None
        return lambda time: all_of(walk.is_smooth_until(time) for walk in walks)


def nodes_for_each_entry(mixture: Mixture) -> int:
    """Return about how many times a kernel is evaluated for one entry."""
    sizes = (p.positions.size if isinstance(p, Atoms) else OWN_NODES for p in mixture.pieces)
    return sum(sizes)


def _beyond_order(mixture: Mixture, d: Array, log_bound: Array) -> Array:
    """The mixture of a function that grows, like log x or √x, says nothing near the diagonal."""
    return log_bound if mixture.never_grows else xp.where(d > mixture.order, log_bound, xp.inf)


def _rows_by_nodes(time: Time, kernels: Sequence[LaplaceKernel], place: Place, span: int) -> Array:
    """Return the least log kernel at each row and node, evaluated once for each distinct offset."""

    def least_at(chosen: list[LaplaceKernel], place: Place) -> Array:
        least = least_of(kernel.log_bound(time, place) for kernel in chosen)
        return least * (1 - ROUNDING_ULPS * eps(least))

    logs = []
    if by_entry := [kernel for kernel in kernels if kernel.detail == Detail.ENTRY]:
        logs.append(least_at(by_entry, jax.tree.map(lambda x: x[:, None], place)))
    if by_offset := [kernel for kernel in kernels if kernel.detail < Detail.ENTRY]:
        table = functools.partial(by_rows, lambda offset: least_at(by_offset, Place(offset)))
        if span >= place.offset.size:
            logs.append(table(place.offset))
        else:
            witness = kernels[0].axis.half_width
            distinct = stored(table(xp.arange(span, dtype=xp.int32)), witness)
            logs.append(stored(xp.take(distinct, place.offset, axis=0, mode="clip"), witness))
    return least_of(logs)
