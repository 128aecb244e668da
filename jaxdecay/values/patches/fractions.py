"""A function as a line plus fractions, in plain numbers of double precision."""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxdecay._core.numerics import eps, on_host_in_double, tiny
from jaxdecay._types import SciPyMatrix, Values
from jaxdecay.functions.domain import takes_complex_values
from jaxdecay.values.rational.terms import CauchyTerm, fitted
from jaxdecay.values.request import Request


class Fractions(NamedTuple):
    """On the spectrum, f(x) is within `uniform` of constant + slope · x + Σ weights/(x + shifts).

    Attributes:
        line_sizes: The sums of the moduli that went into the constant and the slope.
        shift_error: How far each shift, or the matrix's diagonal, may lie from the true one.
        rounding: The relative error of the coefficients, and of adding up the terms.
        is_real: Whether f(A) is, so that imaginary parts are mere error.
    """

    constant: complex
    slope: complex
    weights: np.ndarray
    shifts: np.ndarray
    uniform: float
    line_sizes: tuple[float, float]
    shift_error: float
    rounding: float
    is_real: bool

    @classmethod
    def of(
        cls, request: Request, terms: list[CauchyTerm], tol: float, diagonal_error: float
    ) -> "Fractions":
        """Return the terms with each that is no fraction itself fitted, all within about `tol`."""
        lines = [np.zeros((2, 1))]
        weights: list[Values | list[complex]] = []
        shifts: list[Values | list[complex]] = []
        uniform = moved = 0.0
        for term in terms:
            multipliers, amounts = jax.tree.map(lambda x: x.item(), term[1:])
            multiplier, origin = math.prod(multipliers), sum(amounts)
            moved = max(moved, sum(map(abs, amounts)))
            if term.is_exact():
                weights.append([multiplier])
                shifts.append([origin])
                continue
            own_tol = tol / len(terms) / (abs(multiplier) + tiny(np.float32))
            fit = on_host_in_double(fitted(term, *request.admitted[1:], own_tol, None))
            slope = fit.slope / fit.unit
            lines.append(multiplier * np.array([[fit.constant, slope * origin.real], [slope, 0]]))
            weights.append(multiplier * fit.unit * fit.weights[fit.used != 0])
            shifts.append(origin.real - fit.poles[fit.used != 0])
            uniform += abs(multiplier) * float(fit.uniform)
        line = np.concatenate(lines, axis=1)
        all_weights, all_shifts = np.concatenate(weights) + 0.0, np.concatenate(shifts) + 0.0
        operations = all_shifts.size + max(len(t.multipliers) + len(t.shifts) for t in terms)
        rounding = 4 * (operations + 2) * eps(line)
        shift_error = (
            diagonal_error
            + rounding * moved
            + 2 * eps(line) * abs(all_shifts).max() * bool(uniform)
        )
        is_real = (
            bool(uniform)
            and request.A.dtype.kind != "c"
            and not takes_complex_values(*request.admitted)
        )
        constant, slope = line.sum(axis=1)
        sizes = tuple(abs(line).sum(axis=1))
        return cls(
            constant, slope, all_weights, all_shifts, uniform, sizes, shift_error, rounding, is_real
        )

    def line(self, matrix: SciPyMatrix, columns: np.ndarray) -> Values:
        """Return these columns of the line's value at the matrix."""
        if not any(self.line_sizes):
            return 0.0
        identity = scipy.sparse.eye_array(matrix.shape[0], format="csc")
        return (self.constant * identity[:, columns] + self.slope * matrix[:, columns]).toarray()

    def norm(self, sizes: np.ndarray, matrix: SciPyMatrix) -> float:
        """Return the sum of the terms' 1-norms, if the inverses have these."""
        level, slope = self.line_sizes
        of_matrix = abs(matrix).sum(axis=0).max() + self.shift_error / self.rounding if slope else 0
        return float(abs(self.weights) @ sizes + level + slope * of_matrix)

    def error(self, errors: np.ndarray, sizes: np.ndarray, matrix: SciPyMatrix) -> float:
        """Return the error of the sum, if the inverses have these errors and norms."""
        lost = matrix.shape[0] * (1 + sizes.sum()) * tiny(errors)
        return float(abs(self.weights) @ errors + self.rounding * self.norm(sizes, matrix) + lost)
