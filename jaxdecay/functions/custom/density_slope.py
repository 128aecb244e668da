"""What a rule must know of a density's slope, so that the derivative of its sum is right."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxdecay._core.numerics import eps, log_abs, tiny
from jaxdecay._jax.slopes import logaddexp
from jaxdecay._jax.tracing import frozen
from jaxdecay.functions.custom.hoisted import Hoisted
from jaxdecay.functions.custom.jumps import Pointwise
from jaxdecay.functions.custom.motion import Motion, slope_of
from jaxdecay.functions.measures import Density

LOG_DOMINANT = 7.0  # a slope this far above the density follows a power law of its own


class DensitySlope:
    """The slope of a density in its moving parameters, which has no derivative itself."""

    def __init__(
        self, function: Hoisted, as_density: Callable[[Pointwise], Density], motion: Motion
    ) -> None:
        self.first = slope_of(function, motion.parameters)
        self.second = slope_of(self.first, motion.parameters)
        self.density = as_density(self.leading)
        self.support_moves = motion.support

    def leading(self, points: Array) -> Array:
        """The first derivative, or the second where that is 0."""
        first = self.first(points)
        values = jnp.where(first == 0, self.second(points), first)
        return jnp.where(jnp.isfinite(values), values, 0)

    def log_measure_to_fit(self, w: Array) -> Array:
        """Where an end of the support moves with a singularity, the slope alone may diverge."""
        log_measure = self.density.continued(w)[0]
        if not self.support_moves:
            return log_measure
        t = self.density.log_offset(w)
        log_room = t - logaddexp(log_abs(self.density.start), t) + (t - w)
        return log_measure + 2 * log_room

    def as_units(
        self, w: Array, values: Array, log_measure: Array, signs: Array
    ) -> tuple[Array, Array, Array]:
        """The logs of the units, the amounts, and how far each log of a slope's unit may err.

        A logarithm has no derivative at 0, so where the slope is larger an amount carries it.
        """
        density = self.density
        assert density.trusted is not None
        clipped = jnp.clip(w, *density.trusted)
        log_slope, doubt, _ = frozen(density.continued(w))
        size = jnp.abs(frozen(self.leading(density.start + jnp.exp(density.log_offset(clipped)))))
        # In a tail, only the density's own law follows a moving exponent or a moving end.
        log_ratio = -2 * math.log(eps(w)) if self.support_moves else LOG_DOMINANT
        is_larger = log_abs(size) > log_abs(frozen(values)) + jnp.where(w == clipped, 0, log_ratio)
        is_larger &= size > tiny(size) / eps(size)
        log_length = dataclasses.replace(density, log_mass=lambda t: t).continued(clipped)[0]
        log_units = log_slope + (log_length - frozen(log_length))
        amounts = values * (1 / jnp.where(is_larger, size, 1))
        return (
            jnp.where(is_larger, log_units, log_measure),
            jnp.where(is_larger, amounts, signs),
            jnp.where(is_larger, doubt, 0),
        )
