"""Sums of shifted solves, with their errors. The same code runs on the host and when traced."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxdecay._arrays import namespace_of
from jaxdecay._core.rounding import product_of, summing_error, tree_sum, unit_roundoff
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._types import Pairs, Values
from jaxdecay.factor.interface import Solver
from jaxdecay.values.rational.decay import decayed_errors
from jaxdecay.values.rational.fractions import Fit

NULL_ROUNDING = 2  # the sum at 0 rounds like the others, and so does each of its quotients


class PartialFractions(eqx.Module):
    """This is the product of `multipliers` times g(x + the sum of `shifts`).

    g is the `fit`; with none, it is 1/x, or log x if it `is_log`. The solves of 1/x may bound
    their errors so that tiny entries keep their digits.
    """

    multipliers: tuple[Values, ...]
    shifts: tuple[Values, ...]
    fit: Fit | None
    is_log: bool = eqx.field(static=True)
    keeps_digits: bool = eqx.field(static=True, default=False)


class Spectrum(NamedTuple):
    """This holds the ends of the eigenvalues, gaps among them, and an α with M ≥ α diag M."""

    lo: Values
    hi: Values
    gaps: tuple[tuple[Values, Values], ...] = ()
    scaled_lo: Values | None = None


class Selection(NamedTuple):
    """A selection is entries on the pattern. With no `pairs` it is the diagonal, or its sum.

    A log-determinant's error is made small only if it is above `enough`. The fractions' value at 0
    is taken off with the weights `null`, if there are any; those come with their errors.
    """

    pairs: Pairs | None
    summed: bool
    enough: Values
    may_be_indefinite: bool = False
    null: Values | None = None


class _Expanded(NamedTuple):
    multiplier: Values
    vanished: Values  # of the multiplier, by underflow
    origin: Values
    shifts: Values
    weights: Values
    scale: Values  # the weights are those of scale/(x + shift)
    used: Values
    shift_error: Values  # of the origin, by rounding
    rounding: float  # relative, in adding up the terms


def _expand(solver: Solver, part: PartialFractions, count: int) -> _Expanded:
    xp = namespace_of(solver.diagonal)
    real = solver.diagonal.dtype

    def cast(x: Values) -> Values:
        return xp.asarray(x, np.result_type(real, np.complex64) if np.iscomplexobj(x) else real)

    zero = xp.zeros((), real)
    fit = part.fit
    origin = sum(map(cast, part.shifts), zero)
    multiplier, vanished = product_of(map(cast, part.multipliers), zero + 1)
    eps = float(np.finfo(real).eps)
    shift_error = (
        eps * len(part.shifts) * sum(map(xp.abs, solver.fixed([*map(cast, part.shifts)])), zero)
    )
    shift_error = shift_error + solver.shift_error
    used: Values
    if fit is None:
        shifts = origin[None]
        weights = (zero + 1)[None]
        scale = zero + 1
        used = np.ones(1, bool)
    else:
        origin = origin.real
        shifts = origin - cast(fit.poles)
        weights = cast(fit.weights)
        scale = cast(fit.unit)
        used = fit.used
    operations = shifts.size + count + 3 * len(part.multipliers) + 4
    vanished = solver.fixed(vanished)
    rounding = operations * eps / 2
    return _Expanded(
        multiplier, vanished, origin, shifts, weights, scale, used, shift_error, rounding
    )


def times_block(
    solver: Solver,
    parts: list[PartialFractions],
    spectrum: Spectrum,
    v: Values,
    hops: Values | None = None,
) -> tuple[Values, Values, Values]:
    """Return f(M) v for a block, the error of each column in the 2-norm, and that of each entry.

    With r a solve's residual and W = α diag M + s ≤ M + s, it errs by at most
    ‖r‖/dist(−s, spectrum), and its entry i by at most ‖W^(−1/2) r‖/√Wᵢ. With the `hops` of
    a `Block`, the errors at an exact pole decay as the entries do.
    """
    xp = namespace_of(solver.diagonal)
    fixed = solver.fixed
    lo, hi, gaps, alpha = fixed(spectrum)
    diagonal = fixed(solver.diagonal)
    unit = unit_roundoff(diagonal)
    moduli = xp.abs(fixed(v))
    lost = 4 * np.finfo(diagonal.dtype).tiny  # to underflow, in each entry

    def one_part(part: PartialFractions) -> tuple[Values, Values, Values]:
        multiplier, vanished, origin, shifts, weights, scale, used, shift_error, rounding = _expand(
            solver, part, len(parts)
        )
        is_real = not np.iscomplexobj(shifts)

        def one_pole(shift: Values, weight: Values) -> tuple[Values, ...]:
            s, w = fixed((shift, xp.abs(weight)))
            beside = xp.maximum(lo + s.real, -hi - s.real)
            x = solver.solve(shift, v, is_real and (not gaps or beside > 0))
            slack = shift_error + 2 * unit * xp.abs(s)
            r = solver.residual(shift, slack, x, v)
            x = scale * x
            sizes = rounding * xp.abs(fixed(x)) + lost
            for gap in gaps:
                beside = xp.maximum(beside, xp.minimum(-s.real - gap[0], gap[1] + s.real))
            distance = xp.hypot(xp.maximum(beside, 0), s.imag) * (1 - 16 * unit) - slack
            distance = xp.where(distance > 0, distance * (1 / scale), xp.nan)
            whole = column_norms(r) / distance
            inverse = xp.ones_like(diagonal) / distance
            each = whole + 0 * r
            if alpha is not None and is_real:
                below = alpha * diagonal * (1 - 4 * unit) + s * (1 - 4 * unit * xp.sign(s)) - slack
                holds = (alpha > 0) & (min_or_nan(diagonal) > 0) & (min_or_nan(below) > 0)
                roots = xp.sqrt(xp.where(holds, below * (1 / scale), distance))[:, None]
                energy = column_norms(r / roots)
                whole = xp.minimum(whole, energy / xp.sqrt(distance))
                each = xp.minimum(whole, energy / roots)
                inverse = xp.minimum(inverse, roots[:, 0] ** -2)
            if part.keeps_digits:
                each = xp.minimum(each, solver.errors_in_entries(shift, slack, r))
            if hops is not None and part.fit is None:
                each = xp.minimum(each, decayed_errors(r, hops, (lo, hi), s, slack))
            return weight * x, w * (whole + column_norms(sizes)), w * (each + sizes), w * inverse

        value, whole, each, majorant = solver.total(one_pole, shifts, weights, used)
        if part.fit is not None:
            fit = part.fit
            per = 1 / scale
            origin = origin * (1 / scale)
            value = value + (fit.constant + fit.slope * origin) * v
            value = value + fit.slope * (solver.multiply(v) * per)
            level, slope, origin = (xp.abs(fixed(x)) for x in (fit.constant, fit.slope, origin))
            product = xp.abs(diagonal)[:, None] * moduli + fixed(solver.edges_times(moduli))
            linear = (rounding + solver.terms * 3 * unit) * product + shift_error * moduli
            linear = (linear + solver.terms * lost) * per + rounding * origin * moduli
            sizes = rounding * level * moduli + slope * (linear + lost)
            missed = fit.uniform * column_norms(moduli)
            whole = whole + column_norms(sizes) + missed
            if is_real:  # |f − fit| ≤ εh makes the error at most ε √(h(M)ᵢᵢ h(M)ⱼⱼ)
                farthest = origin + xp.maximum(hi, -lo) * per
                roots = xp.sqrt(majorant + level + slope * farthest)[:, None]
                missed = xp.minimum(missed, fit.relative * roots * (roots * moduli).sum(axis=0))
            each = each + sizes + missed
        size = (xp.abs(fixed(multiplier)) + vanished) * 1.001
        flushed = lost * (1 + size * (shifts.size + 2)) + vanished * xp.abs(fixed(value)).max(
            axis=0
        )
        return multiplier * value, size * whole + flushed * len(v) ** 0.5, size * each + flushed

    value, whole, each = map(sum, zip(*map(one_part, parts), strict=True))
    return value, xp.where(max_or_nan(moduli, axis=0) > 0, whole, 0 * lo), each


def selected(
    solver: Solver, parts: list[PartialFractions], spectrum: Spectrum, wanted: Selection
) -> tuple[Values, Values]:
    """Return entries of f(M) with an error each, or its diagonal or its trace with one."""
    pairs, summed, enough, _, null = wanted
    xp = namespace_of(solver.diagonal)
    fixed = solver.fixed
    ends = (spectrum.lo, spectrum.hi)
    unit = unit_roundoff(solver.diagonal)
    lost = 4 * np.finfo(solver.diagonal.dtype).tiny

    def one_part(part: PartialFractions) -> tuple[Values, Values]:
        multiplier, vanished, origin, shifts, weights, scale, used, shift_error, rounding = _expand(
            solver, part, len(parts)
        )
        size = (xp.abs(fixed(multiplier)) + vanished) * (1 + rounding)
        if part.is_log:
            value, error = solver.log_determinant(origin, shift_error, ends, enough / size)
            return multiplier * value, size * error + (size * rounding + vanished) * abs(
                fixed(value)
            )

        def one_pole(shift: Values, weight: Values) -> tuple[Values, Values]:
            slack = shift_error + unit * xp.abs(fixed(shift))
            inverse, errors = solver.inverse(shift, slack, ends, pairs)
            inverse = scale * inverse
            errors = scale * (errors + lost) + lost
            return weight * inverse, fixed(xp.abs(weight) * (errors + rounding * xp.abs(inverse)))

        values, errors = solver.total(one_pole, shifts, weights, used)
        if part.fit is not None:
            fit = part.fit
            entries = solver.diagonal if pairs is None else solver.at(pairs)
            ones = 1 if pairs is None else (pairs[0] == pairs[1]).astype(solver.diagonal.dtype)
            line = fit.slope * ((entries + origin * ones) * (1 / scale))
            values = values + fit.constant * ones + line
            linear = xp.abs(entries) + xp.abs(origin) + shift_error / rounding
            linear = xp.abs(fit.slope) * (linear * (1 / scale))
            errors = errors + fixed(rounding * (xp.abs(fit.constant) + linear)) + fit.uniform
        if null is not None:
            at_zero = xp.where(used, weights * (scale / xp.where(used, shifts, 1)), 0)
            if part.fit is not None:
                at_zero = xp.append(
                    at_zero, xp.stack([fit.constant, fit.slope * origin * (1 / scale)])
                )
            shares, share_errors = null
            values = values - at_zero.sum() * shares
            inexact = NULL_ROUNDING * rounding * shares + share_errors
            errors = errors + fixed(xp.abs(at_zero).sum() * inexact)
        errors = errors + lost * (shifts.size + 2)
        moduli = xp.abs(fixed(values))
        if not summed:
            errors = size * errors + vanished * moduli
            return multiplier * values, errors if pairs else max_or_nan(errors)
        errors = size * tree_sum(errors + summing_error(values) * moduli)
        return multiplier * tree_sum(values), 1.001 * (errors + (vanished * moduli).sum())

    value, error = map(sum, zip(*map(one_part, parts), strict=True))
    return value, error + lost * solver.diagonal.size


def column_norms(moduli: Values) -> Values:
    """Return the 2-norm of each column, free of underflow."""
    xp = namespace_of(moduli)
    peak = xp.maximum(moduli.max(axis=0), np.finfo(moduli.dtype).tiny)
    return peak * xp.sqrt(((moduli / peak) ** 2).sum(axis=0))
