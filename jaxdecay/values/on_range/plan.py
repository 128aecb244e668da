"""The routes to f on a range: each makes a request of another route, and corrects its result."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.checks import require
from jaxdecay._core.kernels import kernel, on_device
from jaxdecay._jax.derivatives import poison, poison_derivatives
from jaxdecay._jax.extremes import min_or_nan
from jaxdecay._jax.tracing import frozen, is_traced, surely
from jaxdecay._types import Interval, Pairs
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import log_max_on
from jaxdecay.functions.powers import Inverse, Log
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.operators import Matrix, Operator
from jaxdecay.operators.deflated import deflated
from jaxdecay.operators.projection import Projection
from jaxdecay.spectra.null_space import refusal
from jaxdecay.values.eigen import plan as eigen
from jaxdecay.values.on_range import corrections
from jaxdecay.values.on_range.slopes import with_projected_slopes
from jaxdecay.values.polynomial import plan as polynomial
from jaxdecay.values.polynomial.degrees import Approximand, least_degree
from jaxdecay.values.rational import plan as rational
from jaxdecay.values.rational.terms import as_terms
from jaxdecay.values.request import RATIONAL, Request
from jaxdecay.values.result import Approximation, lengths
from jaxdecay.values.route import Route, cheapest
from jaxdecay.values.targets import Block, Diagonal, Entries, Multiplied, Target
from jaxdecay.values.tolerance import OutOfReachError, Tolerance

Finish = Callable[[Approximation], Approximation]
EXACTLY = Tolerance(None, None, abs)
NEAR_POLE = (
    "A pole this near the null space swamps the derivative of shifted solves. Move it away, use "
    'fn.inverse().on_range() for a pole at 0, or pass method="chebyshev".'
)


def by_solves(request: Request, target: Target) -> Iterator[Route]:
    """Offer the factors of the grounded matrix, and shifted solves."""
    ranged = _OnRange(request)
    yield from ranged.by_factors(target)
    if block := target.block(request):
        yield from ranged.block_by_solves(block)


def by_polynomials(request: Request, target: Target) -> Iterator[Route]:
    """Offer a polynomial of the matrix, with its null space moved away if f needs that."""
    if block := target.block(request):
        yield from _OnRange(request).block_by_polynomial(block)
    elif isinstance(target, Diagonal):
        yield from _OnRange(request).for_entire_diagonal(target.summed)


def by_eigenvectors(request: Request, target: Target) -> Iterator[Route]:
    """Offer the eigenvectors, less those of the null space."""
    return eigen.routes(request, target, request.null_space)


class _OnRange:
    """A multiple of 1/x, or the trace of one of log x, needs only the grounded matrix."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.null = request.null_space
        self.space = self.null.space
        self.f = request.f._specialised()
        self.terms = as_terms(self.f)
        is_single = len(self.terms) == 1 and not self.terms[0].shifts
        self.bare = self.terms[0].leaf if is_single else None
        self.has_pole = any(isinstance(t.leaf, Inverse) and not t.shifts for t in self.terms)

    def ends(self) -> Interval:
        return self.request.ends_on_range

    def by_factors(self, target: Target) -> Iterator[Route]:
        """Offer the routes to the trace, the diagonal, or entries on the pattern."""
        grounded = self.null.grounded
        n = self.request.A.shape[0]
        summed = isinstance(target, Diagonal) and target.summed
        if summed and isinstance(self.bare, Log):
            inner = self._request(self.bare, grounded, self._absolute(1))
            finish = functools.partial(corrections.pseudo_determinant, self.null.grounding)
            yield from self._wrapped(rational.routes(inner, target), finish, self._multiplied)
        elif isinstance(target, Diagonal) and isinstance(self.bare, Inverse):
            as_diagonal = functools.partial(corrections.as_diagonal, summed=summed)
            yield from self._pseudo_inverse(None, as_diagonal)
        elif isinstance(target, Diagonal) and not self.has_pole:
            inner = self._request(self.f, self.null.matrix, self._absolute(n if summed else 1))
            found = rational.routes(inner, Diagonal(False, corrections.null_weights(self.space)))
            checked = functools.partial(self._checked_diagonal, summed)
            yield from self._wrapped(self._beside_null_space(found, cancels=True), checked)
        elif (
            isinstance(target, Entries)
            and isinstance(self.bare, Inverse)
            and (pairs := target.on_pattern(self.request))
        ):
            yield from self._pseudo_inverse(pairs, target.shaped)

    def block_by_solves(self, block: Block) -> Iterator[Route]:
        """Solves on the range have the range's distance from the pole."""
        is_inverse = isinstance(self.bare, Inverse)
        if self.has_pole and not is_inverse:
            if self.request.method == RATIONAL:
                raise ValueError(
                    'On a range, method="rational" takes 1/x only by itself. Apply the terms one '
                    "at a time, or leave out method=."
                )
            return
        matrix = self.null.grounded if is_inverse else self.null.matrix
        inner, target, finish = self._projected_block(block, matrix, is_inverse)
        found = self._beside_null_space(rational.routes(inner, target), cancels=False)
        yield from self._wrapped(found, finish)

    def block_by_polynomial(self, block: Block) -> Iterator[Route]:
        """The polynomial sees no eigenvalue at 0 at all."""
        matrix = deflated(self.null.matrix, self.space, self.null.grounded)
        inner, target, finish = self._projected_block(block, matrix, is_exact=False)
        return self._wrapped(polynomial.routes(inner, target), finish)

    def _projected_block(
        self, block: Block, matrix: Operator, is_exact: bool
    ) -> tuple[Request, Multiplied, Finish]:
        """Return the request and the target for f(matrix) P v, and what finishes its result."""
        v = block.build()
        start = corrections.projected(self.space, v)
        target = Multiplied(start, 0.0 if block.length is None else float(np.log(block.length)))
        tol, rtol, _ = self.request.tolerance
        tolerance = Tolerance(tol, rtol, lambda value: lengths(value, 0))
        if is_exact or (block.by_entry and rtol is not None) or block.length is None:
            tolerance = EXACTLY
        inner = self._request(self.f, matrix, tolerance, start)
        if not self.request.is_known:
            inner.certify()

        def finish(image: Approximation) -> Approximation:
            share = _share(self.null.distance, self.ends().lo)  # the true null space may be turned
            return block.finish(corrections.on_range(self.space, v, image, inner.log_size, share))

        return inner, target, finish

    def for_entire_diagonal(self, summed: bool) -> Iterator[Route]:
        """An entire function acts on the whole matrix, and its value at 0 is taken off."""
        request = self.request
        matrix = self.null.matrix
        if not Suffices(self.f, matrix.dtype).is_entire:
            return
        tolerance = self._absolute(matrix.shape[0] if summed else 1)
        inner = Request(
            self.f,
            matrix,
            tolerance,
            degree=request.degree,
            progress=request.progress,
            for_value_alone=request.for_value_alone,
        )

        def finish(diagonal: Approximation) -> Approximation:
            if (projection := self._projection(grounded=False)) is not None:
                degree = request.degree or least_degree(
                    Approximand(*inner.admitted), None, differentiated=True
                )
                value = with_projected_slopes(
                    diagonal.value, *inner.admitted, matrix, projection, degree=degree
                )
                diagonal = diagonal._replace(value=value)
            at_zero, moved = _at_zero(*inner.admitted, self.null.distance)
            return self._checked_diagonal(
                summed, corrections.less_null_part(self.space, diagonal, at_zero, moved)
            )

        yield from self._wrapped(polynomial.routes(inner, Diagonal(False)), finish)

    def _pseudo_inverse(self, pairs: Pairs | None, finish: Finish) -> Iterator[Route]:
        """The diagonal also bounds the least eigenvalue, so the solve needs no search for that."""
        grounded = self.null.grounded
        every = np.arange(self.request.A.shape[0], dtype=np.int32)
        n = every.size
        inner = self._request(Inverse(), grounded, EXACTLY)
        space = self.null.space_for_slopes if self.request.may_vary_matrix else self.space
        rows, columns = (np.append(every, part) for part in pairs or (every[:0],) * 2)
        target = Entries((rows,), (columns,), rows.shape, None) if pairs else Diagonal(False)

        def corrected(found: Approximation) -> Approximation:
            diagonal, entries = _split(found, n=n) if pairs else (found, found)
            lo, hi, definite = _from_diagonal(
                corrections.least_eigenvalue(diagonal), grounded, terms=grounded._row_terms()
            )
            ok = require(definite, lambda: refusal(float(lo), 0.0, lo.dtype))
            ends = Interval(poison(lo, ok), hi)
            solving = self._request(Inverse(), grounded, EXACTLY, space.basis, lambda: ends)
            ways = rational.routes(solving, Multiplied(space.basis, 0.0))
            solved = cheapest(ways, target.cure, accepts_miss=True)
            result = corrections.pseudo_inverse(space, pairs or (every, every), entries, solved)
            return result if pairs else corrections.real_part(result)

        found = rational.routes(inner, target, by_columns=False)
        return self._wrapped(found, corrected, self._multiplied, finish)

    def _beside_null_space(self, found: Iterable[Route], cancels: bool) -> Iterable[Route]:
        """Guard the solves with M + s, whose 1/s on the null space may swamp a derivative."""
        shifts = [term.shifts for term in self.terms if isinstance(term.leaf, Inverse)]
        if self.request.is_plain or not any(shifts):
            return found

        def run(route: Route) -> Approximation:
            result = route.run()
            ok = corrections.keeps_derivative(
                *frozen((result, shifts, self.null.matrix)), cancels=cancels
            )
            if surely(np.logical_not, ok):
                raise OutOfReachError(NEAR_POLE)
            return result._replace(value=poison_derivatives(result.value, ok))

        unretried = 0 if self.request.is_known else costs.UNRETRIED
        return (
            route.delayed(unretried)._replace(run=functools.partial(run, route)) for route in found
        )

    def _checked_diagonal(self, summed: bool, entries: Approximation) -> Approximation:
        """The ends show that the null space is whole."""
        whole = _is_number(self.ends().lo) if is_traced(self.ends()) else True
        result = corrections.as_diagonal(entries, summed=summed)
        return Approximation(poison(result.value, whole), poison(result.error, whole))

    def _multiplied(self, result: Approximation) -> Approximation:
        result = corrections.multiplied(result, self.terms[0].multipliers)
        if surely(lambda error: not np.isfinite(error).all(), result.error):
            raise OutOfReachError(self.f._failure_message(result.error))
        return result

    def _absolute(self, copies: int) -> Tolerance:
        """Return the tolerance for each of so many terms.

        The size that `rtol` refers to is not the inner result's, so that asks for the precision.
        """
        tol, rtol, size = self.request.tolerance
        return (
            EXACTLY
            if tol is None or rtol is not None
            else Tolerance(tol / (2 * copies), None, size)
        )

    def _request(
        self,
        f: Function,
        A: Operator,
        tolerance: Tolerance,
        operands: object = (),
        ends: Any = None,
    ) -> Request:
        outer = self.request
        slack = self.null.distance
        hidden = (operands, () if outer.is_plain else outer.inputs, slack)
        return Request(
            f,
            A,
            tolerance,
            degree=outer.degree,
            max_degree=outer.max_degree,
            method=outer.method,
            operands=hidden,
            sized_by=() if outer.is_known else hidden,
            for_value_alone=outer.for_value_alone,
            ends=ends or self.ends,
            slack=slack,
            projection=self._projection(grounded=A is self.null.grounded),
        )

    def _projection(self, grounded: bool) -> Projection | None:
        """Return the projection for the grounded or the singular matrix, if that may vary."""
        if not self.request.may_vary_matrix:
            return None
        added = self.null.grounding.added
        zeros = on_device(np.zeros(added.size, added.dtype))
        return Projection(self.null.space_for_slopes, _flat(added) if grounded else zeros)

    def _wrapped(self, found: Iterable[Route], *steps: Finish) -> Iterator[Route]:
        """Append the steps to each route. It is their result that must meet the tolerance."""

        def run(route: Route) -> Approximation:
            try:
                result = route.run()
            except OutOfReachError as miss:
                if miss.result is None:
                    raise
                result = miss.result
            for step in steps:
                result = step(result)
            if (ok := self.null.ok) is not True:
                result = Approximation(poison(result.value, ok), poison(result.error, ok))
            return self.request.tolerance.demand(result)

        return (route._replace(run=functools.partial(run, route)) for route in found)


@kernel()
def _flat(x: Array) -> Array:
    return x.ravel()


@kernel()
def _share(distance: Array, lo: Array) -> Array:
    return distance / lo


@kernel()
def _is_number(x: Array) -> Array:
    return ~xp.isnan(x)


@kernel("n")
def _split(found: Approximation, n: int) -> tuple[Approximation, Approximation]:
    value, error = found
    return Approximation(value[:n].real, error[:n]), Approximation(value[n:], error[n:])


@kernel("terms")
def _from_diagonal(lo: Array, grounded: Matrix, terms: int) -> tuple[Array, Array, Array]:
    """No entry of a definite matrix is larger than its largest diagonal one."""
    return lo, 2 * terms * frozen(grounded._diagonal()).max(), lo > 0


@kernel()
def _at_zero(f: Function, lo: Array, hi: Array, distance: Array) -> tuple[Array, Array]:
    """Return f(0), and a bound on how far f(M) moves if M moves by the distance.

    The bound is Cauchy's estimate on a contour.
    """
    fixed, lo, hi = frozen((f._prepared(lo, hi), lo - distance, hi + distance))
    angles = xp.geomspace(1e-4, 1, 16, dtype=lo.dtype)
    sizes = xp.exp(log_max_on(fixed, lo, hi, angles))
    slopes = sizes * xp.cosh(angles) / (2 * xp.sinh(angles / 2) ** 2) ** 2
    return f._prepared(lo, hi)._value(xp.zeros(1, lo.dtype))[0], 2.1 * min_or_nan(slopes) * (
        distance / (hi - lo)
    )
