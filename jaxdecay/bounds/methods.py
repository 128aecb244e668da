"""The a-priori methods: which kernels each uses, and the bounds that they give for one entry."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdecay import inequalities, quadrature
from jaxdecay._numerics import when
from jaxdecay.bounds.tables import per_distance
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle, log_max_on
from jaxdecay.functions.powers import Power
from jaxdecay.inequalities import Axis, Pole, Scaling, Time
from jaxdecay.quadrature import Frame, round_up
from jaxdecay.quadrature.measures import Mixture

LaplaceKernel = Callable[[Time, Array, Axis], Array]
CauchyKernel = Callable[[Pole, Array, Axis], Array]


class Method(NamedTuple):
    """A set of inequalities. Kernels that share a measure are minimised under its integral."""

    laplace: tuple[LaplaceKernel, ...] = ()
    cauchy: tuple[CauchyKernel, ...] = ()
    jumps: Callable[[Array, Axis], Array] | None = None  # where a Laplace kernel is discontinuous
    real_only: bool = False  # its kernels need a measure on the real axis
    fractional: bool = False  # it uses the paper's real distance m, not d
    hoelder: bool = False  # the factors of a Kronecker sum are integrated apart
    scaled: bool = False
    ellipse: bool = False
    closed_form: bool = False


_PAPER_LAPLACE = Method(
    (inequalities.hochbruck_lubich,),
    jumps=inequalities.hochbruck_lubich_jumps,
    real_only=True,
    fractional=True,
)
_CHEBYSHEV = Method((inequalities.chebyshev_heat,), (inequalities.chebyshev_resolvent,))

METHODS = {
    # "best" leaves out the paper's kernels, since Chebyshev's lie below them everywhere.
    "best": _CHEBYSHEV._replace(
        laplace=(inequalities.chebyshev_heat, inequalities.hopping), scaled=True, ellipse=True
    ),
    "chebyshev": _CHEBYSHEV,
    "hopping": Method((inequalities.hopping,)),
    "scaled": Method(scaled=True, real_only=True),
    "ellipse": Method(ellipse=True),
    "hochbruck-lubich": _PAPER_LAPLACE,
    "cauchy-schwarz": _PAPER_LAPLACE._replace(hoelder=True),
    "demko": Method(cauchy=(inequalities.demko,), real_only=True, fractional=True),
    "freund": Method(cauchy=(inequalities.freund,), fractional=True),
    "closed-form": Method(closed_form=True, fractional=True),
}


class Setting(NamedTuple):
    """What is known of a matrix: its interval, and each Kronecker factor's in `frame.unit`s.

    `scaling` holds Dᵢ and Dⱼ for all the entries at once.
    """

    frame: Frame
    axes: tuple[Axis, ...]
    factor_frames: tuple[Frame, ...]
    scaling: Scaling | None

    def steps(self, offsets: Sequence[Array]) -> list[Array]:
        """The distance in each factor."""
        return [-(-offset // axis.stride) for offset, axis in zip(offsets, self.axes, strict=True)]

    def span(self, sizes: Sequence[int]) -> int:
        """One more than the greatest distance, if each factor's offsets are below its size."""
        return 1 + sum(-(-(n - 1) // axis.stride) for n, axis in zip(sizes, self.axes, strict=True))

    def whole(self, stride: int = 1) -> Axis:
        """The matrix taken as one, blind to its entries."""
        return Axis((self.frame.hi - self.frame.lo) / (2 * self.frame.unit), stride)


class Plan:
    """One method applied to one summand of f: the bounds that exist, each for a single entry.

    A bound is +inf where its conditions fail on the values at hand.
    """

    def __init__(self, f: Function, setting: Setting, method: Method) -> None:
        frame, single = setting.frame, len(setting.axes) == 1
        self.f, self.setting, self.method = f, setting, method
        self.infinity = jnp.full_like(frame.lo, jnp.inf)
        self.log_max = round_up(log_max_on(f, frame.lo, frame.hi))

        def usable(mixture: Mixture | None) -> Mixture | None:
            return (
                mixture
                if mixture and (quadrature.is_real(mixture) or not method.real_only)
                else None
            )

        self.laplace = usable(f._laplace(frame.lo)) if method.laplace else None
        self.cauchy = usable(f._cauchy(frame.lo)) if method.cauchy or method.scaled else None
        blind = setting.axes[0].hopping is None
        self.heat_kernels = [k for k in method.laplace if not (blind and k is inequalities.hopping)]
        if not self.heat_kernels or (method.hoelder and single):
            self.laplace = None
        self.has_scaled = bool(
            method.scaled and setting.scaling and self.cauchy and quadrature.is_real(self.cauchy)
        )
        if not (method.cauchy or self.has_scaled):
            self.cauchy = None
        self.has_closed_form = method.closed_form and isinstance(f, Power)
        # A single matrix needs no product of kernels, unless one of them looks at the entries.
        self.has_product = self.laplace is not None and (
            not single or self.heat_kernels != [inequalities.chebyshev_heat]
        )

    def applies(self) -> Array | bool:
        """Whether the method gives a bound; plain False if that is clear from the types alone."""
        frame, flags = self.setting.frame, []
        if self.laplace:
            frames = self._hoelder_frames() if self.method.hoelder else [frame]
            in_each = [quadrature.laplace_converges(self.laplace, each) for each in frames]
            flags.append(jnp.stack(in_each).all())
        if self.cauchy:
            converges = quadrature.cauchy_converges(self.cauchy, frame)
            flags.append(converges if self.method.cauchy else converges & self._can_scale())
        if self.method.ellipse:
            flags.append(
                (largest_angle(self.f, frame.lo, frame.hi) > 0) | bool(self.method.laplace)
            )
        if self.has_closed_form:
            flags.append(self.f.p == -0.5)  # type: ignore[attr-defined]
        return jnp.stack(flags).any() if flags else False

    def by_distance(self, offset: Array, stride: int) -> Array:
        """The least of the bounds that know only the whole interval and the distance."""
        axis, frame = self.setting.whole(stride), self.setting.frame
        d, least = axis.steps(offset), self.infinity
        dominated: Array | bool = False
        if self.cauchy and self.method.cauchy:
            least = self._cauchy_bound(offset, axis, None)
            if self.cauchy.sharpest:
                dominated = self.cauchy.valid is True or quadrature.cauchy_converges(
                    self.cauchy, frame
                )
        covered = self.has_product and len(self.setting.axes) == 1
        if self.laplace and inequalities.chebyshev_heat in self.heat_kernels and not covered:
            laplace = self.laplace

            def plain() -> Array:
                def kernel(time: Time) -> Array:
                    return inequalities.chebyshev_heat(time, offset, axis)

                total = quadrature.laplace_integral(laplace, frame, kernel, d)
                return self.beyond_order(laplace, total, d)

            least = jnp.minimum(least, when(_negate(dominated), plain, self.infinity))
        if self.method.ellipse:
            needed = self.f._needs_ellipse(frame.lo) if self.method.laplace else True
            least = jnp.minimum(least, when(needed, lambda: self._on_ellipse(d), self.infinity))
        if self.has_closed_form:
            in_own_units = Axis((frame.hi - frame.lo) / 2, stride)
            least = round_up(inequalities.inverse_sqrt(frame.lo, offset, in_own_units))
        if self.method.ellipse and self.method.laplace:
            least = jnp.minimum(least, self.log_max)
        elif self.method.ellipse or inequalities.chebyshev_heat in self.method.laplace:
            least = jnp.where(offset == 0, self.log_max, least)
        return jnp.where(d > self.f._polynomial_degree(), -jnp.inf, least)

    def heat_kernel(self, time: Time, offset: Array, axis: Axis) -> Array:
        """The least of the Laplace kernels, for one factor."""
        values = [kernel(time, offset, axis) for kernel in self.heat_kernels]
        return values[0] if len(values) == 1 else jnp.minimum(*values)

    def jumps(self, offsets: list[Array], axes: tuple[Axis, ...]) -> Array | None:
        """The times at which some factor's kernel jumps."""
        if self.method.jumps is None:
            return None
        return jnp.concatenate(
            [self.method.jumps(*pair) for pair in zip(offsets, axes, strict=True)]
        )

    def by_offsets(self, offsets: Array) -> Array:
        """The product of the factors' Laplace kernels, under one integral."""
        assert self.laplace
        axes = self.setting.axes
        d = jnp.stack(
            [axis.steps(offset) for axis, offset in zip(axes, offsets, strict=True)]
        ).sum()

        def kernel(time: Time) -> Array:
            logs = [self.heat_kernel(time, *pair) for pair in zip(offsets, axes, strict=True)]
            return sum(logs[1:], logs[0])

        far = offsets.astype(d.dtype).sum()
        jumps = self.jumps(list(offsets), axes)
        total = quadrature.laplace_integral(self.laplace, self.setting.frame, kernel, far, jumps)
        return self.beyond_order(self.laplace, total, d)

    def by_hoelder(
        self,
        offsets: list[Array],
        spans: Sequence[int | None],
        combine: Callable[[list[Array]], Array],
    ) -> Array:
        """Hölder's inequality on the product, for arrays of offsets that `combine` adds up."""
        assert self.laplace
        parts = [
            per_distance(functools.partial(self._hoelder_factor, which), offset, span, None)
            for which, (offset, span) in enumerate(zip(offsets, spans, strict=True))
        ]
        return self.beyond_order(self.laplace, combine(parts), combine(self.setting.steps(offsets)))

    def _hoelder_factor(self, which: int, offset: Array) -> Array:
        """(1/k) log ∫ (‖e^(−τ[aₗ, bₗ])‖ kernelₗ)^k |dα|, for factor l of k."""
        assert self.laplace
        count, frame = len(self.setting.axes), self._hoelder_frames()[which]
        axis = self.setting.axes[which]
        axis = Axis(axis.half_width * (self.setting.frame.unit / frame.unit), axis.stride)

        def kernel(time: Time) -> Array:
            return count * self.heat_kernel(time, offset, axis)

        far, jumps = count * axis.steps(offset), self.jumps([offset], (axis,))
        return quadrature.laplace_integral(self.laplace, frame, kernel, far, jumps) / count

    def by_entry(self, offset: Array, at_row: Array, at_column: Array) -> Array:
        """The Cauchy mixture with the Jacobi-scaled kernel, which depends on Dᵢ and Dⱼ."""
        scaling = self.setting.scaling
        assert scaling
        local = scaling._replace(at_row=at_row, at_column=at_column)
        total = self._cauchy_bound(offset, self.setting.axes[0], local)
        return jnp.where(self._can_scale(), total, jnp.inf)

    def beyond_order(self, mixture: Mixture, log_bound: Array, d: Array) -> Array:
        """Fall back on max |f| near the diagonal of a function that grows, like log x or √x."""
        if isinstance(mixture.order, float) and mixture.order < 0:
            return log_bound
        capped = jnp.minimum(jnp.where(d > mixture.order, log_bound, jnp.inf), self.log_max)
        return jnp.where((mixture.order >= 0) & mixture.valid, capped, log_bound)

    def _cauchy_bound(self, offset: Array, axis: Axis, scaling: Scaling | None) -> Array:
        assert self.cauchy

        def kernel(pole: Pole, log_s: Array | None) -> Array:
            values = [plain(pole, offset, axis) for plain in self.method.cauchy]
            if scaling and log_s is not None:
                values.append(inequalities.jacobi_scaled(log_s, offset, axis, scaling))
            return values[0] if len(values) == 1 else jnp.minimum(*values)

        smooth = self.method.cauchy == (inequalities.chebyshev_resolvent,) and scaling is None
        d = axis.steps(offset)
        smooth = smooth and quadrature.is_real(self.cauchy)
        total = quadrature.cauchy_integral(self.cauchy, self.setting.frame, kernel, d, smooth)
        return self.beyond_order(self.cauchy, total, d)

    def _can_scale(self) -> Array:
        scaling = self.setting.scaling
        assert scaling and self.cauchy
        return (scaling.lo >= 0) & quadrature.is_nonnegative(self.cauchy)

    def _on_ellipse(self, d: Array) -> Array:
        frame = self.setting.frame
        widest = largest_angle(self.f, frame.lo, frame.hi)
        least, angle = inequalities.ellipse(
            lambda a: round_up(log_max_on(self.f, frame.lo, frame.hi, a)), widest, d
        )
        return round_up(least + d * angle, -d * angle)

    def _hoelder_frames(self) -> list[Frame]:
        count = len(self.setting.axes)
        return [
            Frame.around(count * each.lo, count * each.hi) for each in self.setting.factor_frames
        ]


def _negate(flag: Array | bool) -> Array | bool:
    return not flag if isinstance(flag, bool) else ~flag
