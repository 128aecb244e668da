"""Shifted solves by Jacobi-scaled conjugate gradients. Only their residual certifies them."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, namespace_of, xp
from jaxdecay._core import costs
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import Flag, SciPyMatrix, Values
from jaxdecay.factor.assembly import System, stored_entries
from jaxdecay.factor.superlu import HostSolver
from jaxdecay.factor.symbolic import pattern_of
from jaxdecay.factor.traced_solver import TracedSolver

MOST_STEPS = 2**16
CONJUGATE_STEPS = 200  # the most for a guess at the lowest mode
TRIAL_ACCURACY = 1e-4
TRIAL_SHARE = 1 / 4


def conjugate_gradients(
    multiply: Callable[[Values], Values],
    diagonal: Values,
    b: Values,
    most: int = MOST_STEPS,
    accuracy: float | None = None,
) -> tuple[Values, Values, Values]:
    """Return roughly M⁻¹b for a block, the steps taken, and the largest relative residual.

    It stops at that `accuracy`, by default the precision. M is definite, of either sign.
    """
    xp = namespace_of(b)
    scale = xp.abs(diagonal).max()
    peaks = xp.abs(b).max(axis=0) + tiny(b)
    weights = (scale / diagonal)[:, None]
    goal = (accuracy or eps(b)) ** 2

    def inner(x: Values, y: Values) -> Values:
        return (x.conj() * y).real.sum(axis=0)

    def step(state: tuple) -> tuple:
        x, r, p, size, count = state
        image = multiply(p) * (1 / scale)
        active = xp.abs(size) > goal * first
        length = xp.where(active, size / xp.where(active, inner(p, image), 1), 0)
        x = x + length * p
        r = r - length * image
        z = weights * r
        following = inner(r, z)
        return x, r, z + following / xp.where(size != 0, size, 1) * p, following, count + 1

    def unfinished(state: tuple) -> Values:
        return (xp.abs(state[3]) > goal * first).any() & (state[4] < most)

    r = b / peaks
    state = xp.zeros_like(r), r, weights * r, inner(r, weights * r), 0
    first = xp.abs(state[3])
    if isinstance(b, np.ndarray):
        while unfinished(state):
            state = step(state)
    else:
        state = lax.while_loop(unfinished, step, state)
    left = max_or_nan(xp.sqrt(xp.abs(state[3]) / (first + tiny(b))))
    return state[0] * peaks * (1 / scale), state[4], left


def trial_steps(matrix: SciPyMatrix, shift: float, most: int) -> float:
    """Estimate the steps to the precision from a trial of at most so many.

    The estimate is infinite if the trial gains little.
    """
    b = (
        np.random.default_rng(0)
        .uniform(0, 1, (matrix.shape[0], 1))
        .astype(np.result_type(matrix.dtype, float))
    )
    with np.errstate(all="ignore"):
        _, steps, left = conjugate_gradients(
            lambda x: matrix @ x + shift * x,
            matrix.diagonal().real + shift,
            b,
            most,
            TRIAL_ACCURACY,
        )
    return steps * math.log(eps(b)) / math.log(max(left, eps(b))) if left < 0.1 else math.inf


class IterativeSolver(HostSolver):
    """This solver iterates on the host. It orders nothing unless it is asked for a factor."""

    name = "conjugate gradients"
    iterates = True

    @classmethod
    def pole_seconds(cls, system: System, factorisations: int, columns: int) -> float:
        """Price it by a trial run, which may take a share of the time that ordering would."""
        matrix = system.on_host[0]
        step = costs.conjugate_step(matrix.shape[0], stored_entries(system.A))
        most = int(TRIAL_SHARE * pattern_of(matrix).ordering_seconds / step)
        return columns * trial_steps(matrix, system.least_shift(), most) * step

    def solve(self, shift: Values, v: Values, definite: Flag) -> Values:
        v = v.astype(np.result_type(v, self.matrix.dtype))
        return conjugate_gradients(
            lambda x: self.multiply(x) + shift * x, self.diagonal + shift, v
        )[0]


class TracedIterativeSolver(TracedSolver):
    """This solver iterates in traced code, on a matrix in any form."""

    name = "conjugate gradients in JAX"
    iterates = True

    @classmethod
    def pole_seconds(cls, system: System, factorisations: int, columns: int) -> float:
        """Nothing tells the speed of traced iterations, so they are a last resort."""
        step = costs.conjugate_step(system.A.shape[0], stored_entries(system.A))
        return columns * costs.UNKNOWN_STEPS * step

    def solve(self, shift: Array, v: Array, definite: Flag) -> Array:
        matrix, moved = lax.stop_gradient((self.matrix, shift))
        product = matrix._product()
        diagonal = matrix._diagonal() + moved

        def divide(_: object, b: Array) -> Array:
            x, _, left = conjugate_gradients(lambda x: product(x) + moved * x, diagonal, b)
            return poison(x, left <= eps(b) ** 0.5)  # no residual certifies a derivative

        return lax.custom_linear_solve(
            lambda x: self._varying_product(x) + shift * x,
            v.astype(xp.result_type(matrix.dtype, v)),
            divide,
            lambda _, b: divide(_, b.conj()).conj(),
        )
