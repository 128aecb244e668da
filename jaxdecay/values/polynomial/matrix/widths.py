"""Planning the widths at which the compiled tiles meet a tolerance."""

import jax
import numpy as np
from jax import Array

from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Tol
from jaxdecay.values.polynomial.matrix.blocks import as_diagonals
from jaxdecay.values.polynomial.matrix.budget import real_parts, remaining
from jaxdecay.values.polynomial.matrix.tiles import Bands, band_polynomial, mirroring_growth
from jaxdecay.values.polynomial.matrix.windows import BandWindows, clenshaw
from jaxdecay.values.polynomial.rounding import Rounding, clenshaw_error
from jaxdecay.values.polynomial.series import Series
from jaxdecay.values.tolerance import DROPPED
from jaxdecay.values.trimming import bands_to_keep

DERIVATIVES = 2  # each reaches a bandwidth further than the value, which may be narrow by chance
PILOT_COLUMNS = 512
NEARLY = 3 / 4  # of the polynomial's reach, past which dropping costs more than it saves


def widened_to(
    tol: Tol,
    bands: Array,
    rounding: Rounding,
    series: Series,
    slopes: list[np.ndarray] | None,
    norm: str,
    progress: bool,
) -> Bands:
    """Run `band_polynomial` on known values, at widths that meet `tol` for the `slopes` too."""
    count, n = bands.shape
    degree = series.coefficients.size - 1
    width = count - 1
    parts = real_parts(np.asarray(frozen(series.coefficients)))
    seen = jax.tree.map(np.asarray, frozen(rounding))
    error_budget = remaining(
        tol, series, sum(clenshaw_error(c, 0.0, seen, 1) for c in parts)
    ) / len(parts)
    reach = min(degree // (1 + (norm == "diagonal")) * width, n - 1)
    # One window on the host gives a first guess.
    first = max(n - PILOT_COLUMNS - 2 * reach, 0) // 2
    sample = np.asarray(frozen(bands))[:, first : n - first]
    pilot = BandWindows(
        sample.astype(np.result_type(sample, float)), degree, n * (norm != "diagonal")
    )
    window = list(pilot)[len(pilot) // 2]
    working = 0
    kept = 0
    allowance = DROPPED * error_budget / (degree + 1) / mirroring_growth(np.float64(reach), norm)
    for part in parts + (slopes or []):
        X = clenshaw(window, part, allowance, False)[0]
        maxima = np.abs(as_diagonals(X)).max(axis=1)
        working = max(working, len(X) // 2 * pilot.size)
        kept = max(kept, bands_to_keep(maxima[maxima.size // 2 :], error_budget / 4, norm))
    margin = DERIVATIVES * width * (slopes is not None)
    working = max(working, kept) + margin
    kept = kept + margin
    while True:
        working = reach if working > NEARLY * reach else working
        widths = working, None if norm == "diagonal" else min(kept, working)
        result = band_polynomial(bands, rounding, series.coefficients, *widths, norm, progress)
        beyond, error, dropped = (np.asarray(frozen(x)) for x in result[1:])
        left = (error_budget - dropped) / 2
        more = max(map(bands_to_keep, np.pad(beyond, ((0, 0), (1, 0))), left, [norm] * 2))
        if (dropped > error_budget / 4).any() and working < reach:
            working += working // 2 + width
        elif more and kept < reach and np.isfinite(error).all():
            kept += more
            working = max(working, kept)
        else:
            return result
