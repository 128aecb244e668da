"""The routes by shifted solves: what each would cost, and whether its result will do."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdecay._checks import as_count
from jaxdecay._numerics import eps, tiny
from jaxdecay._tracing import frozen, house_rules, is_traced, known
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.powers import Log
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.krylov.factorisers import Factoriser, InBand, OnHost
from jaxdecay.krylov.fractions import Term, as_terms, fitted
from jaxdecay.krylov.rational import Part, Spectrum
from jaxdecay.krylov.result import Approximation
from jaxdecay.krylov.routes import COMPILE_SECONDS, Route
from jaxdecay.krylov.task import Task
from jaxdecay.krylov.tolerance import OutOfReachError, to_tolerance
from jaxdecay.operators import solvers

FITTING_SECONDS = 1.2 * COMPILE_SECONDS
INVERSE_COST = 4  # the diagonal of an inverse, in factorisations
BADLY_SCALED = 100  # past this spread of the diagonal, errors are weighted by it
DERIVATIVE_SHARE = 1e-3  # of the tolerance, for a fit that may be differentiated
USELESS = 0.1  # an error of this share of the result's greatest size is not settled for


class Work(NamedTuple):
    """`run(factoriser, tol)` takes so many factorisations and columns for each pole.

    Its result is at most `scale` times ‖f(A)‖, and is `summed` if it is a trace.
    """

    run: Callable[[Any, Any], Approximation]
    factorisations: int
    columns: int
    scale: Any
    summed: bool = False


class Solves:
    """The routes for one task; there are none unless f has a Cauchy measure.

    `poles` fixes how many a fitted function gets.
    """

    def __init__(self, task: Task, poles: int | None = None) -> None:
        self.task, self.poles = task, None if poles is None else as_count(poles, "degree")
        self.terms = as_terms(task.f._specialised())
        self.host = OnHost(task.A)
        self.band = InBand(task.A, all(term.is_real for term in self.terms))
        self._run_on_host: list[Work] = []

    def for_block(
        self,
        v: Callable[[], Any],
        columns: int,
        length: float,
        finish: Callable[[Approximation], Approximation],
    ) -> Iterator[Route]:
        """To `finish` of f(A) v, for the block `v()`, whose longest column has this `length`."""

        def run(factoriser: Factoriser, tol: Any) -> Approximation:
            parts = self._parts(None if tol is None else tol / length)
            value, error, _ = factoriser.times_block(parts, self._spectrum(), v())
            return finish(Approximation(value, error))

        return self._routes(Work(run, 1, columns, length))

    def for_entries(
        self, v: Callable[[], Any], columns: int, finish: Callable[[Approximation], Approximation]
    ) -> Iterator[Route]:
        """To `finish` of f(A) v, with an error for each entry."""

        def run(factoriser: Factoriser, tol: Any) -> Approximation:
            value, _, errors = factoriser.times_block(self._parts(tol), self._spectrum(True), v())
            return finish(Approximation(value, errors))

        return self._routes(Work(run, 1, columns, 1.0))

    def for_diagonal(self, summed: bool) -> Iterator[Route]:
        """To the diagonal or the trace: from the factors, or else from every column."""
        task, n = self.task, self.task.A.shape[0]
        copies = n if summed else 1

        def from_factors(factoriser: Factoriser, tol: Any) -> Approximation:
            parts = self._parts(None if tol is None else tol / copies, summed)
            exact = all(part.fit is None for part in parts)
            # In single precision, the inverse alone cannot prove a large matrix definite.
            unaided = exact and (factoriser is self.host or eps(task.A.dtype) < 1e-10)
            spectrum = Spectrum(-math.inf, math.inf) if unaided else self._spectrum()
            enough = n * eps(task.A.dtype) ** 0.4 if tol is None else tol
            return factoriser.diagonal(parts, spectrum, enough, task.ok, summed)

        def from_columns(host: OnHost, tol: Any) -> Approximation:
            parts = self._parts(None if tol is None else tol / copies)
            return host.diagonal_by_columns(parts, self._spectrum(), summed)

        if self.band.real_poles:
            logs = summed and all(isinstance(term.leaf, Log) for term in self.terms)
            cost = 1 if logs else INVERSE_COST
            yield from self._routes(Work(from_factors, cost, 0, copies, summed))
        yield from self._routes(Work(from_columns, 1, n, copies), in_band=False)

    def _routes(self, work: Work, in_band: bool = True) -> Iterator[Route]:
        if not self.terms or not solvers.can_assemble(self.task.A):
            return
        host, band, fitting = self.host, self.band, 0 if self._is_exact(work) else FITTING_SECONDS

        def seconds(factoriser: Factoriser, set_up: float) -> float:
            each = factoriser.pole_seconds(work.factorisations, work.columns)
            return fitting + set_up + self._count_poles(work) * each

        if self.task.is_plain:
            yield Route(
                host.name,
                fitting + host.floor,
                lambda: self._meeting_goal(work, host),
                lambda: fitting + host.floor + host.ordering_seconds(),
                lambda: seconds(host, host.floor),
            )
        if in_band:  # if the host has run and missed, bands would do no better
            yield Route(
                band.name,
                fitting + band.floor,
                lambda: self._meeting_goal(work, band),
                lambda: math.inf if work in self._run_on_host else seconds(band, COMPILE_SECONDS),
            )

    def _is_exact(self, work: Work) -> bool:
        return all(term.is_exact(work.summed) for term in self.terms)

    def _count_poles(self, work: Work) -> int:
        if self._is_exact(work) or not self.task.is_known:
            return len(self.terms)
        tol = self.task.goal.first(lambda: work.scale * self.task.size)
        parts = frozen(self._parts(None if tol is None else tol / work.scale, work.summed))
        return sum(1 if p.fit is None else int(np.asarray(p.fit.used).sum()) for p in parts)

    def _meeting_goal(self, work: Work, factoriser: Factoriser) -> Approximation:
        goal, attempt = self.task.goal, functools.partial(self._attempt, work, factoriser)
        if self.poles is not None or not self.task.is_known:
            return attempt(goal.tol if goal.rtol is None else None)
        if self._is_exact(work):  # made once; the tolerance only says how well to bound its error
            return goal.demand(attempt(goal.first(lambda: 0.0)))
        return to_tolerance(attempt, goal, lambda: work.scale * self.task.size)

    def _attempt(self, work: Work, factoriser: Factoriser, tol: Any) -> Approximation:
        task, result = self.task, work.run(factoriser, tol)
        if (error := known(result.error)) is None:
            return result
        if not np.isfinite(error).all():
            raise self._unresolved(error)
        if factoriser is self.host:
            self._run_on_host.append(work)
        # A fit can fail, and squaring the matrix loses digits.
        doubtful = not self._is_exact(work) or (work.columns > 0 and factoriser is self.band)
        if doubtful and task.is_known and self.poles is None:
            share = error.max(initial=0) / (work.scale * task.size + tiny(error) / eps(error) ** 2)
            if share > USELESS and (task.goal.is_default or not task.goal.met_by(result)):
                raise self._unresolved(error)
            if share > eps(error) ** 0.5 and task.goal.is_default:
                raise OutOfReachError("Another route may be more accurate.", result)
        return result

    def _unresolved(self, error: np.ndarray) -> OutOfReachError:
        if self.task.f._doubts():
            return OutOfReachError(self.task.f._divergence_message())
        return OutOfReachError(
            f"Shifted solves cannot resolve {self.task.admitted[0]!r} on this matrix in "
            f'{error.dtype}. Use float64, or method="chebyshev".'
        )

    def _parts(self, tol: Any, summed: bool = False) -> list[Part]:
        parts = []
        for term in self.terms:
            fit = None
            if not term.is_exact(summed):
                share = (1 if self.task.is_plain else DERIVATIVE_SHARE) / len(self.terms)
                own = None if tol is None else _for_leaf(share * tol, term)
                fit = fitted(term, *frozen(self.task.admitted[1:]), own, self.poles)
            logs = () if fit is None and isinstance(term.leaf, Log) else None
            parts.append(Part(term.multipliers, term.shifts, fit, logs))
        return parts

    def _spectrum(self, scaled: bool = False) -> Spectrum:
        f, lo, hi = frozen(self.task.admitted)
        matrix, *others = frozen(self.task.A)._factors()
        if not scaled and self.task.is_plain:
            diagonal = self.host.matrix.diagonal().real
            scaled = 0 < BADLY_SCALED * diagonal.min() < diagonal.max()
        scaled = scaled and not others and any(term.is_real for term in self.terms)
        gaps = tuple(term.gap for term in parts_of_kind(f, Gapped))
        return Spectrum(lo, hi, gaps, matrix._scaled_spectrum().lo if scaled else None)


@house_rules()
def _for_leaf(tol: Any, term: Term) -> Any:
    """The tolerance before the multipliers. A small one that may be varied counts as 1."""
    sizes = [abs(c if (seen := known(c)) is None else seen) for c in frozen(term.multipliers)]
    varied = [is_traced(c) for c in term.multipliers]
    floors = (size + (size < 1) * flag for size, flag in zip(sizes, varied, strict=True))
    return tol / (math.prod(floors) + tiny(np.float32))
