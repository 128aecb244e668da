"""What the types of a function tell of its measures."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxdecay._core.kernels import by_types
from jaxdecay._core.numerics import real_dtype
from jaxdecay.bounds.kernels.base import CauchyKernel, LaplaceKernel
from jaxdecay.bounds.nodes import ADAPTIVE_NODES, OWN_NODES
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Atoms, Mixture


def has_measure(f: Function, dtype: np.dtype, kind: type, real_only: bool = True) -> bool:
    """Return whether some summand of f has the measure of this kind of kernel."""
    return by_types(_MEASURE_TESTS[kind, real_only], f, _one(dtype))


def cauchy_nodes(f: Function, dtype: np.dtype) -> int:
    """Return about how many nodes the real Cauchy measures of f's summands take."""
    return by_types(_cauchy_nodes, f, _one(dtype))


def is_stieltjes(f: Function, dtype: np.dtype) -> bool:
    """Return whether f is a multiple of ∫ dγ(s)/(x + s), for a positive γ on the real axis."""
    return not f._is_callers_own() and by_types(_is_stieltjes, f, _one(dtype))


def _one(dtype: np.dtype) -> np.ndarray:
    return np.ones((), real_dtype(dtype))


def _mixtures(f: Function, like: Array, kind: type) -> list[Mixture | None]:
    parts = [g for _, g in f._in_precision(like.dtype)._summands()]
    return [g._laplace(like) if kind is LaplaceKernel else g._cauchy(like) for g in parts]


def _has_measure(kind: type, real_only: bool, f: Function, like: Array) -> bool:
    return any(m and (m.is_real or not real_only) for m in _mixtures(f, like, kind))


# Each test is one object, so that JAX traces it once for a caller's own function.
_MEASURE_TESTS: dict[tuple[type, bool], Callable[..., bool]] = {
    key: functools.partial(_has_measure, *key)
    for key in itertools.product((LaplaceKernel, CauchyKernel), (True, False))
}


def _cauchy_nodes(f: Function, like: Array) -> int:
    real = [m for m in _mixtures(f, like, CauchyKernel) if m and m.is_real]
    return sum(
        p.positions.size if isinstance(p, Atoms) else ADAPTIVE_NODES if p.trusted else OWN_NODES
        for mixture in real
        for p in mixture.pieces
    )


def _is_stieltjes(f: Function, like: Array) -> bool:
    first, *others = _mixtures(f, like, CauchyKernel)
    if others or not first:
        return False
    return first.is_real and first.is_always_sharpest and first.never_grows
