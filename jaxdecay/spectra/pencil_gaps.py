"""How far a pencil's spectrum surely stays from a point, on each side."""

import numpy as np

from jaxdecay.factor import superlu
from jaxdecay.factor.host_pair import HostPair
from jaxdecay.spectra.clearance import Clearance, counted
from jaxdecay.spectra.known_ends import EPS, MANY_STEPS, ritz_estimates


def by_counts(pair: HostPair, least: float, point: float) -> Clearance:
    """Estimate it by Lanczos, then count the negative pivots of K − σM at both ends (Sylvester).

    `least` lies below M's spectrum. A change E of K moves no eigenvalue by more than ‖E‖/least.
    """
    far = 2 * pair.size(1, point) / least
    divide, n = pair.divider(1, -point, False), pair.M.shape[0]

    def solve(v: np.ndarray) -> np.ndarray:
        return far * divide(pair.M @ v)

    if not np.abs(solve(np.cos(np.arange(n)))).max() < 1 / EPS:
        return Clearance(np.zeros(2), np.zeros(2))
    extremes, _ = ritz_estimates(solve, n, pair.M.dtype, MANY_STEPS, pair.M.dot)
    nearest = far / np.maximum(-extremes, 1)

    def count_below(shift: float) -> tuple[int, float]:
        if (factor := superlu.ldl(pair.ordered(1, -shift))) is None:
            return 0, np.inf
        error = factor.slack.max() + 2 * EPS * pair.size(1, shift)
        return (factor.pivots < 0).sum(), error / least

    return counted(count_below, point, nearest)
