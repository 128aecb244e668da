"""Running those sums: by SuperLU in double precision, or compiled."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import eps, on_host_in_double, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.loops import BLOCK_STEPS, bounded_loop
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import AnyArray, Interval, Tree, Values
from jaxdecay.factor.host_pair import HostPair
from jaxdecay.factor.traced import divider, for_factoring
from jaxdecay.factor.traced_solver import TracedSolver
from jaxdecay.operators.pencil import ScaledPair
from jaxdecay.values.pencil.sums import Combination, Fraction, by_series, by_solve
from jaxdecay.values.polynomial.series import Series
from jaxdecay.values.rational.running import rounded
from jaxdecay.values.result import BlockResult

Times = Callable[[AnyArray], BlockResult]  # f of the pencil, times a block


class Polynomial(NamedTuple):
    """A series in x, or with an `offset` g in 1/(x + g), on the `ends` of that variable."""

    series: Series
    ends: Interval
    offset: Array | None
    degree: int | Array

    def parts(self, mass: Interval) -> tuple[tuple, tuple, Values]:
        """Return the (a, b) of P and of Q, and a number below P's spectrum."""
        if self.offset is None:
            return (0, 1), (1, 0), mass.lo
        return (1, self.offset), (0, 1), mass.lo / self.ends.hi


def on_host(
    pair: HostPair, mass: Interval, f: Polynomial | list[Fraction], dtype: np.dtype
) -> Times:
    """Factor once, for all blocks. The result has this dtype, or a complex one if it must."""
    mass, f = on_host_in_double((mass, f))
    weights = pair.weights[:, None]

    def combination(a: complex, b: complex, is_definite: bool | None = None) -> Combination:
        divide = None if is_definite is None else pair.divider(a, b, is_definite)
        sizes = _combined(pair.local_sizes, a, b)
        return Combination((a * pair.K + b * pair.M).dot, sizes, pair.terms, divide)

    if isinstance(f, Polynomial):
        of_P, of_Q, least = f.parts(mass)
        P, Q, steps = combination(of_P[0], of_P[1], True), combination(*of_Q), range(int(f.degree))

        def loop(step: Callable, state: Tree) -> Tree:
            return functools.reduce(lambda state, k: step(k, state), steps, state)

        terms = [functools.partial(by_series, P, Q, least, f.ends, f.series, loop=loop)]
    else:
        terms = [
            functools.partial(by_solve, combination(1, x.shift, _is_definite(x)), mass, x)
            for x in f
        ]

    @np.errstate(all="ignore")
    def times(v: AnyArray) -> BlockResult:
        scaled = weights * np.asarray(v)
        value, error = map(sum, zip(*(term(scaled) for term in terms), strict=True))
        value, each = weights * value, weights * np.where(scaled.any(axis=0), error, 0)
        own = np.result_type(dtype, v.dtype, *[np.complex64] * np.iscomplexobj(value))
        lengths = np.hypot.reduce(abs(value), initial=0)
        return BlockResult(*rounded(value, own, (each.max(axis=0), lengths), (each, abs(value))))

    return times


def _combined(sizes: list, a: Values, b: Values) -> Values:
    return abs(frozen(a)) * sizes[0] + abs(frozen(b)) * sizes[1]


def _is_definite(fraction: Fraction) -> bool:
    return bool(fraction.is_definite) and np.isrealobj(fraction.shift)


@compiled()
def in_jax(
    pair: ScaledPair, mass: Interval, f: Polynomial | list[Fraction], v: Array
) -> BlockResult:
    """Return the product, with derivatives in both matrices."""
    (K, position), (M, _) = map(for_factoring, pair[:2])
    ordered = pair._replace(K=K, M=M)
    sizes, weights = ordered.local_sizes(), pair.weights[:, None]
    scaled = (weights * v).astype(xp.result_type(K.dtype, v))
    scaled = scaled if position is None else scaled[np.argsort(position)]

    def combination(a: Values, b: Values) -> Combination:
        return Combination(
            ordered.combined(a, b)._product(), _combined(sizes, a, b), K._row_terms()
        )

    if isinstance(f, Polynomial):
        of_P, of_Q, least = f.parts(mass)
        P = combination(*of_P)
        fixed = lax.stop_gradient(ordered.combined(*of_P))
        scale = fixed._scale()
        divide = divider(fixed._divided(scale))
        solves = (lambda _, b: divide(b) / scale), (lambda _, b: divide(b.conj()).conj() / scale)
        P = P._replace(divide=lambda b: lax.custom_linear_solve(P.multiply, b, *solves))
        capacity = f.series.coefficients.size - 1
        series = f.series._replace(coefficients=xp.pad(f.series.coefficients, (0, BLOCK_STEPS + 1)))

        def loop(step: Callable, state: Tree) -> Tree:
            def unless_done(k: Array, state: Tree) -> Tree:
                return jax.tree.map(
                    functools.partial(xp.where, k < f.degree), step(k, state), state
                )

            return bounded_loop(unless_done, f.degree, capacity, state)

        value, error = by_series(P, combination(*of_Q), least, f.ends, series, scaled, loop)
    else:
        found = []
        for fraction in f:
            shift, is_definite = fraction.shift, fraction.is_definite
            solver = TracedSolver(ordered.combined(1, shift), 0.0)
            solve = functools.partial(solver.solve, xp.zeros_like(shift), definite=is_definite)
            N = combination(1, shift)._replace(divide=solve)
            found.append(by_solve(N, mass, fraction, scaled))
        value, error = map(sum, zip(*found, strict=True))
    value = weights * (value if position is None else value[position])
    flushed = len(v) ** 0.5 * tiny(error) / eps(error)
    each = lax.stop_gradient(xp.where((v != 0).any(axis=0), weights * error + flushed, 0 * error))
    ok = xp.isfinite(error) & xp.isfinite(value).all(axis=0)
    return BlockResult(*(poison(x, ok) for x in (value, each.max(axis=0), each)))
