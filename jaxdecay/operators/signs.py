"""Whether the paths through a known operator can cancel."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxdecay._jax.tracing import host_value
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.lattice import Offset
from jaxdecay.operators.nonhermitian import NonHermitian
from jaxdecay.operators.sparse import Sparse
from jaxdecay.operators.stencil import Stencil


def never_cancels(A: Operator, direction: int) -> bool:
    """Return whether |e^(−τA)| is e^(−τC), for τ of this sign and C the comparison matrix.

    So it is if no entry off the diagonal has that sign, perhaps after negating every other point
    along some axes.
    """
    return all(_has_gauge(factor, direction) for factor in A._factors())


def _has_gauge(factor: Operator, direction: int) -> bool:
    if isinstance(factor, Banded) and factor.bandwidth <= 1:
        return True
    if not isinstance(factor, Banded | Stencil | Sparse | NonHermitian):
        return False
    parities = []
    for offset, values in _couplings(factor):
        has_right, has_wrong = ((sign * values.real < 0).any() for sign in (direction, -direction))
        if values.imag.any() or (has_right and has_wrong):
            return False
        if has_right or has_wrong:
            parities.append((offset, has_wrong))
    rings = getattr(factor, "periodic", (False,))
    choices = [
        (0,) if ring and n % 2 else (0, 1) for n, ring in zip(factor.grid, rings, strict=True)
    ]
    return any(
        all(np.dot(gauge, offset) % 2 == is_odd for offset, is_odd in parities)
        for gauge in itertools.product(*choices)
    )


def _couplings(
    factor: Banded | Stencil | Sparse | NonHermitian,
) -> Iterator[tuple[Offset, np.ndarray]]:
    if isinstance(factor, Stencil):
        yield from zip(factor._lattice.offsets, map(host_value, factor._couplings), strict=True)
    elif isinstance(factor, Banded):
        bands = host_value(factor._extremes().bands)
        yield from (((k,), band[:-k]) for k, band in enumerate(bands) if k)
    else:
        is_odd = (factor._graph.rows - factor._graph.columns) % 2
        values = host_value(factor._lower if isinstance(factor, Sparse) else factor._arcs)
        yield from (((k,), values[is_odd == k]) for k in (0, 1))
