"""Hölder's inequality on the product of the paper's Laplace kernels."""

from typing import Self

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._types import Module
from jaxdecay.bounds.flags import all_of
from jaxdecay.bounds.integrals import each_entry, laplace_integral
from jaxdecay.bounds.kernels.base import Detail
from jaxdecay.bounds.nodes import OWN_NODES
from jaxdecay.bounds.paper.hochbruck_lubich import HochbruckLubich
from jaxdecay.bounds.pieces import laplace_converges
from jaxdecay.bounds.points import Frame, Time
from jaxdecay.bounds.reduction import sum_of
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Mixture


class CauchySchwarz(Module):
    """For k ≥ 2 factors, Πₗ (∫ (‖e^(−τ[aₗ, bₗ])‖ Φₗ)^k |dα|)^(1/k), with Φ `HochbruckLubich`.

    Each factor has a frame of its own, around k times its interval.
    """

    f: Function
    frames: tuple[Frame, ...]
    kernels: tuple[HochbruckLubich, ...]

    detail = Detail.OFFSET
    complete = True

    @classmethod
    def read(cls, f: Function, view: View) -> Self:
        count = len(view.factors)
        frames = []
        kernels = []
        for k, factor in enumerate(view.factors):
            lo, hi = view.ends_of(k)
            frames.append(frame := Frame.around(count * lo, count * hi))
            kernels.append(HochbruckLubich(Axis((hi - lo) / 2 * frame.per_unit, k, factor._stride)))
        return cls(f, tuple(frames), tuple(kernels))

    def work(self) -> float:
        return 3.0 * OWN_NODES * len(self.frames)

    def holds(self) -> Array:
        return all_of(laplace_converges(self._mixture(), frame) for frame in self.frames)

    def log_bound(self, *places: Place) -> Array:
        """Return its logarithm. The places of the factors broadcast against one another."""
        count = len(self.frames)
        mixture = self._mixture()

        def of_factor(frame: Frame, kernel: HochbruckLubich, place: Place) -> Array:
            def integral(place: Place) -> Array:
                def log_power(time: Time) -> Array:
                    return count * kernel.log_bound(time, place)

                far = count * kernel.axis.steps(place.offset)
                jumps = xp.stack(kernel.jumps(place.offset))
                return laplace_integral(mixture, frame, log_power, far, jumps) / count

            return each_entry(self.f, integral, place)

        d = sum_of(
            k.axis.steps(place.offset) for k, place in zip(self.kernels, places, strict=True)
        )
        total = sum_of(map(of_factor, self.frames, self.kernels, places))
        return xp.where(d > mixture.order, total, xp.inf)

    def _mixture(self) -> Mixture:
        mixture = self.f._laplace(self.frames[0].lo)
        assert mixture
        return mixture
