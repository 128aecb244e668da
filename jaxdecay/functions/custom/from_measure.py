"""The caller's own functions, from a density and atoms."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxdecay._core.checks import as_scalar, as_scalars, require
from jaxdecay._core.kernels import NeedsJax, eagerly
from jaxdecay._core.numerics import LOG_ZERO, eps, is_single, log_abs, log_size, log_sum_exp, tiny
from jaxdecay._jax.batching import map_in_batches
from jaxdecay._jax.derivatives import poison, poison_derivatives
from jaxdecay._jax.extremes import greatest, min_or_nan
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen, is_traced, surely
from jaxdecay.functions.base import Function
from jaxdecay.functions.custom.hoisted import Hoisted
from jaxdecay.functions.custom.jumps import Pointwise
from jaxdecay.functions.custom.motion import Motion, traced_parameters
from jaxdecay.functions.custom.sampling import Sampled, sample
from jaxdecay.functions.measures import Atoms, Density, Mixture, rests_on_guess
from jaxdecay.functions.regions import Region, Singularity
from jaxdecay.functions.stieltjes import cut_majorant

HINT_SPACING = 24  # one node in so many marks the way to the density's features for other rules
DOUBT = (
    "The integral of its density diverges or does not converge, or the density is NaN, has a "
    "spike or a dip between its samples, or has a heavy tail that is no single power. Check the "
    "density, give its exact support, and give each spike and each power a term of its own. "
    "Write a table with jnp.interp, so that interval arithmetic can rule out a spike."
)


class Stieltjes(Function, NeedsJax):
    """∫ kernel(x, s) dμ(s), with μ a density on [start, end] plus atoms."""

    density: Hoisted | None
    start: Array
    end: Array | None
    positions: Array
    weights: Array
    is_laplace: bool = eqx.field(static=True)
    sampled: Sampled | None = None

    def __repr__(self) -> str:
        kind = "laplace" if self.is_laplace else "cauchy"
        return (
            f"{kind}_stieltjes({self.density and self.density.name}, {self.positions.size} atoms)"
        )

    def _value(self, x: Array) -> Array:
        terms = self._terms()

        def at(point: Array) -> Array:
            if self.is_laplace:
                exponents = terms.log_units - terms.positions * point
                negligible = exponents.real < LOG_ZERO / 2
                sizes = jnp.where(negligible, 0, jnp.exp(jnp.where(negligible, 0, exponents)))
            else:
                sizes = jnp.exp(terms.log_units) / (point + terms.positions)
            return jnp.sum(terms.amounts * sizes)

        return map_in_batches(jax.checkpoint(at), x.ravel(), batch=64).reshape(x.shape)

    def _log_max(self, region: Region) -> Array:
        terms = self._terms()
        if self.is_laplace:  # no position is negative, so the leftmost point is the worst
            logs = terms.log_weights - terms.positions * min_or_nan(region.boxes().left)
            log_factor = jnp.zeros_like(region.lo)
        else:
            first = terms.positions.min()
            points, log_factors = cut_majorant(region.shifted(first))
            logs = terms.log_weights - log_size(min_or_nan(points) + (terms.positions - first))
            log_factor = greatest(jnp.ravel(log_factors))
        total = log_sum_exp(logs) + log_factor + terms.error + 16 * eps(logs)
        return jnp.where(rests_on_guess(logs, terms.guessed), jnp.inf, total)

    def _singularities(self) -> list[Singularity]:
        if self.is_laplace:
            unbounded = self.density is not None and self.end is None
            return [Singularity(jnp.zeros_like(self.start), cut=True)] if unbounded else []
        first = jnp.min(self.positions, initial=jnp.inf)
        return [Singularity(-(jnp.minimum(first, self.start) if self.density else first), cut=True)]

    def _laplace(self, like: Array) -> Mixture:
        if self.is_laplace:
            return self._mixture()
        # The transform of the total variation: 1/(x + s) = ∫ e^(−τx) e^(−τs) dτ.
        terms = self._terms()
        first = jnp.min(terms.positions, initial=jnp.inf)  # empty, if it is not prepared yet
        log_gaps = log_abs(terms.positions - first)

        def log_mass(t: Array) -> Array:
            logs = terms.log_weights - jnp.exp(jnp.minimum(t + log_gaps, 60))
            return t + log_sum_exp(logs) + terms.error

        def log_masses(t: Array) -> Array:
            return map_in_batches(jax.checkpoint(log_mass), t.ravel(), batch=8).reshape(t.shape)

        return Mixture((Density(jnp.zeros_like(like), log_masses, rate=first),))

    def _cauchy(self, like: Array) -> Mixture | None:
        return None if self.is_laplace else self._mixture()._replace(sharpest=True)

    def _doubts(self) -> list[str]:
        return [DOUBT] if self.density else []

    def _needs_ellipse(self, lo: Array) -> bool:
        return False

    def _relative_error(self) -> Array | float:
        return 0.0 if self.sampled is None else self.sampled.error

    def _prepared(self, lo: Array, hi: Array) -> Function:
        if self.density is None:
            return self
        return _with_samples(dataclasses.replace(self, sampled=None), *frozen((lo, hi)))

    def _sampled(self, lo: Array, hi: Array, motion: Motion | None = None) -> "Stieltjes":
        assert self.density is not None
        sampled = sample(self.density, self._as_density, self.is_laplace, lo, hi, motion)
        return dataclasses.replace(self, sampled=sampled)

    def _weights(self) -> object:
        has_parameters = bool(jax.tree.leaves(self.density))
        amounts = self.sampled.amounts if self.sampled and has_parameters else self.density
        return amounts, self.weights if self.weights.size else None

    def _with_slopes(self) -> Function:
        motion = Motion(traced_parameters(self.density), is_traced(self.start, self.end))
        f = frozen(self)
        weights = f.weights
        if is_traced(self.weights):
            weights = eagerly(lambda weights: jnp.maximum(jnp.abs(weights), 1), weights)
        return _SlopeSizes(
            f.density, f.start, f.end, f.positions, weights, f.is_laplace, motion=motion
        )

    def _mixture(self) -> Mixture:
        atoms = (Atoms(self.positions, log_abs(self.weights)),) if self.positions.size else ()
        return Mixture(atoms if self.density is None else (*atoms, self._as_density(self.density)))

    def _as_density(self, density: Pointwise) -> Density:
        # Next to an end that is not 0, a point is too rounded to sample a singular density.
        nearest = math.log(eps(self.start)) / 2
        farthest = 40.0 if is_single(self.start) else 80.0
        left = jnp.maximum(log_abs(self.start) + nearest, -farthest)
        right = jnp.full_like(left, farthest)
        length = None
        if self.end is not None:
            length = self.end - self.start
            left = jnp.minimum(left, jnp.log(length) - 4)
            right = jnp.log(length) + jnp.maximum(jnp.log(length / self.end) - nearest, 4)

        def log_mass(t: Array) -> Array:
            # In units of a small value, whose logarithm's second derivative would overflow.
            values = density(self.start + jnp.exp(t))
            sizes = jnp.abs(frozen(values))
            units = jnp.where((sizes >= tiny(t)) & (sizes < 1), sizes, 1)
            return t + log_size(values * (1 / units).astype(values.dtype)) + jnp.log(units)

        ends = jnp.stack([self.start, 0 * left if self.end is None else self.end])
        log_gaps = jnp.stack([left, 0 * left if length is None else 2 * jnp.log(length) - right])
        jitter = eps(left) * jnp.exp(log_abs(ends) - log_gaps)
        hints = None
        if self.sampled is not None and self.sampled.spikes is not None:
            marks = self.sampled.positions[::HINT_SPACING], self.sampled.spikes
            hints = jnp.concatenate(marks) - self.start
        hints, trusted, jitter = jax.lax.stop_gradient((hints, (left, right), jitter))
        return Density(self.start, log_mass, length, kinks=hints, trusted=trusted, jitter=jitter)

    def _terms(self) -> Sampled:
        """The atoms and the sampled density together."""
        # A weight of 0 keeps its derivative, since its unit is never so small as to underflow.
        units = jnp.maximum(jnp.abs(frozen(self.weights)), tiny(self.start) ** 0.25)
        logs = log_size(self.weights), jnp.log(units)
        atoms = self.positions, *logs, self.weights / units, jnp.zeros(units.shape, bool)
        if self.sampled is None:
            return Sampled(*atoms, jnp.zeros_like(self.start))
        joined = (jnp.concatenate(pair) for pair in zip(atoms, self.sampled[:5], strict=True))
        return Sampled._make([*joined, self.sampled.error, None, None])


class _SlopeSizes(Stieltjes):
    """A function whose weights are as large as the density's slopes. It only plans a degree."""

    motion: Motion = eqx.field(static=True, kw_only=True)

    def _prepared(self, lo: Array, hi: Array) -> Function:
        if self.density is None:
            return self
        sampled = self._sampled(lo, hi, self.motion).sampled
        assert sampled is not None
        return dataclasses.replace(self, sampled=sampled._replace(log_weights=sampled.log_units))

    def _laplace(self, like: Array) -> Mixture | None:  # type: ignore[override]
        return None if self.density and self.is_laplace else super()._laplace(like)

    def _cauchy(self, like: Array) -> Mixture | None:
        return None if self.density else super()._cauchy(like)


@custom_jvp
def _with_samples(f: Stieltjes, lo: Array, hi: Array) -> Stieltjes:
    """Only a derivative pays for a rule that serves the density's slope."""
    return f._sampled(lo, hi)


@functools.partial(_with_samples.defjvp, symbolic_zeros=True)
@standard_numerics()
def _with_samples_jvp(primals: tuple, tangents: tuple) -> tuple[Stieltjes, Stieltjes]:
    f, lo, hi = primals
    change = tangents[0]
    leaves, structure = jax.tree.flatten(f)
    changes = {k: t for k, t in enumerate(jax.tree.leaves(change)) if _moves(t)}
    support = any(map(_moves, jax.tree.leaves((change.start, change.end))))
    motion = Motion(tuple(map(_moves, jax.tree.leaves(change.density))), support)

    def of_moving(moving: dict[int, Array]) -> Stieltjes:
        given = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | moving).values())
        return given._sampled(lo, hi, motion if support or any(motion.parameters) else None)

    result, slopes = jax.jvp(of_moving, ({k: leaves[k] for k in changes},), (changes,))
    # This 0 is NaN, or has NaN derivatives, where those of the sum would be wrong.
    smoothness = result.sampled.smoothness
    zero = 0 * jnp.nan_to_num(_total(f))
    flaw = poison(poison_derivatives(zero, smoothness > 1), smoothness > 0) * _total(change)
    return result, jax.tree.map(lambda t: t + flaw.astype(t.dtype) if _moves(t) else t, slopes)


def _total(f: Stieltjes) -> Array:
    """A number that depends on the density's parameters and its support, or on their tangents."""
    leaves = jax.tree.leaves((f.density, f.start, f.end))
    return sum((jnp.sum(jnp.real(x)) for x in leaves if _moves(x)), jnp.zeros(()))


def _moves(tangent: Array) -> bool:
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)


def laplace_stieltjes(
    density: Callable[[Array], Array] | None = None,
    support: tuple[ArrayLike, ArrayLike] = (0.0, math.inf),
    atoms: Iterable[tuple[ArrayLike, ArrayLike]] = (),
) -> Function:
    """Return the function ∫ e^(−τx) density(τ) dτ + Σ weight · e^(−position·x).

    Args:
        density: A JAX function from one τ ≥ 0 to one number of either sign. It may close over
            traced parameters. Leave it out for atoms alone.
        support: The pair `(lo, hi)` outside which the density is 0. Give a narrow density its exact
            support. A derivative that moves a jump is NaN, unless the jump is one of these ends.
        atoms: Pairs `(position, weight)`.

    Returns:
        A `Function`. If the support is unbounded, the matrix must be positive definite.

    Raises:
        ValueError: If the density is not integrable, or a cross-check doubts its integral. That may
            show only when the function is used.

    Examples:
        >>> f = fn.laplace_stieltjes(lambda tau: tau)  # 1/x²
        >>> print(f"{f(2.0):.10f}")
        0.2500000000
    """
    return _from_measure(density, support, atoms, is_laplace=True)


def cauchy_stieltjes(
    density: Callable[[Array], Array] | None = None,
    support: tuple[ArrayLike, ArrayLike] = (0.0, math.inf),
    atoms: Iterable[tuple[ArrayLike, ArrayLike]] = (),
) -> Function:
    """Return the function ∫ density(s)/(x + s) ds + Σ weight/(x + position).

    Args:
        density: A JAX function from one s to one number of either sign. It may close over traced
            parameters. Leave it out for atoms alone.
        support: The pair `(lo, hi)` outside which the density is 0. Give a narrow density its exact
            support. A derivative that moves a jump is NaN, unless the jump is one of these ends.
        atoms: Pairs `(position, weight)`.

    Returns:
        A `Function`. The spectrum must lie above −s for every s in the support and among the
        positions.

    Raises:
        ValueError: If the density is not integrable, or a cross-check doubts its integral. That may
            show only when the function is used.

    Examples:
        >>> f = fn.cauchy_stieltjes(lambda s: 1 / (jnp.pi * jnp.sqrt(s)))  # 1/√x
        >>> print(f"{f(4.0):.10f}")
        0.5000000000
    """
    return _from_measure(density, support, atoms, is_laplace=False)


def _from_measure(
    density: Callable[[Array], Array] | None,
    support: tuple[ArrayLike, ArrayLike],
    atoms: Iterable[tuple[ArrayLike, ArrayLike]],
    is_laplace: bool,
) -> Function:
    pairs = list(atoms)
    if density is None and not pairs:
        raise ValueError("The measure is empty; give a density, atoms or both.")
    positions = as_scalars([position for position, _ in pairs], "An atom's position", real=True)
    weights = as_scalars([weight for _, weight in pairs], "An atom's weight")
    start = as_scalar(support[0], "The start of the support", real=True)
    unbounded = surely(lambda end: end == math.inf, support[1])
    end = None if unbounded else as_scalar(support[1], "The end of the support", real=True)

    @standard_numerics()
    def in_order(start: Array, end: Array | None, positions: Array) -> Array:
        return (start >= 0) & (positions >= 0).all() & (end is None or end > start)

    ok = require(
        eagerly(in_order, start, end, positions),
        lambda: "The support must be (start, end) with 0 ≤ start < end, and no atom below 0.",
    )
    hoisted = None if density is None else Hoisted(density, float, "density")
    return Stieltjes(hoisted, poison(start, ok), end, positions, weights, is_laplace)
