"""Rules of differentiation that also hold inside a loop.

When JAX 0.10 takes a reverse derivative of a `scan`, it puts the plain body of each `custom_jvp` in
that call's place. A further derivative then differentiates the body, and not the rule. So here the
body is one opaque call, which holds the rule again.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxdecay._arrays import on_host
from jaxdecay._jax.calls import as_one_call, replaced
from jaxdecay._types import Result

FORGETS_RULES = jax.__version_info__ < (0, 12)


def keeping_rules(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a function, so that no loop drops the rules that it holds."""

    @functools.wraps(function)
    def call(*args: Any) -> Result:
        if on_host():
            return function(*args)
        leaves, structure = jax.tree.flatten(args)
        traced = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
        if not traced:
            return function(*args)

        def of_traced(*given: Any) -> Result:
            return function(*jax.tree.unflatten(structure, replaced(leaves, traced, given)))

        return as_one_call(of_traced, *(leaves[k] for k in traced))

    return call if FORGETS_RULES else function


class HostSafeJVP(jax.custom_jvp):
    """A `jax.custom_jvp` that leaves JAX out on the host.

    Use it by itself only where the body has the same slopes as the rule.
    """

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.fun(*args, **kwargs) if on_host() else super().__call__(*args, **kwargs)


class LoopSafeJVP(HostSafeJVP):
    """A `custom_jvp` whose body holds the rule again, for when a loop drops the outer one."""

    def __init__(self, function: Callable, nondiff_argnums: tuple[int, ...] = ()) -> None:
        self._inner = HostSafeJVP(function, nondiff_argnums)
        body = keeping_rules(functools.wraps(function)(lambda *args: self._inner(*args)))
        super().__init__(body, nondiff_argnums)

    def defjvp(self, jvp: Callable, symbolic_zeros: bool = False) -> Callable:
        self._inner.defjvp(jvp, symbolic_zeros)
        return super().defjvp(jvp, symbolic_zeros)


custom_jvp = LoopSafeJVP if FORGETS_RULES else HostSafeJVP
