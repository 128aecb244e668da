"""Running a verb plainly, under `jit`, or under `vmap`."""

import functools

import equinox as eqx
import jax
import numpy as np

from fuzzing.operators import entry_leaves


class GaveNaN(Exception):
    """A traced call's refusal."""


@functools.cache
def _program(verb, mode, static):
    def call(f, A, arguments, options):
        return verb(f, A, *arguments, **options, **dict(static))

    return jax.jit(call if mode == "jit" else jax.vmap(call, (None, 0, None, None)))


def run(mode, verb, f, A, *arguments, **options):
    """`verb(f, A, ...)`: "plain", under "jit", or under "vmap" beside a matrix that holds NaN."""
    if mode == "plain":
        return verb(f, A, *arguments, **options)
    traced = {name: options.pop(name) for name in ("tol", "rtol") if name in options}
    program = _program(verb, mode, tuple(options.items()))
    if mode == "jit":
        result = program(f, A, arguments, traced)
    else:
        first = entry_leaves(A)[0]
        bad = eqx.tree_at(lambda A: entry_leaves(A)[0], A, first.at[(0,) * first.ndim].set(np.nan))
        both = program(f, jax.tree.map(lambda *x: np.stack(x), A, bad), arguments, traced)
        assert all(np.isnan(x[1]).any() for x in jax.tree.leaves(both))
        result = jax.tree.map(lambda x: x[0], both)
    has_nan = [np.isnan(x).any() for x in jax.tree.leaves(result)]
    if any(has_nan):
        assert all(has_nan), "A value and its error are NaN together, or not at all."
        raise GaveNaN
    return result
