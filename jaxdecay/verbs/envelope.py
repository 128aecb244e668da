"""The bound that knows no matrix."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdecay._core.boundary import public
from jaxdecay._core.checks import as_distance, as_inexact, as_interval, require
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import real_dtype
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.tracing import frozen, known, surely
from jaxdecay._types import Interval, Numbers
from jaxdecay.bounds.evaluate import Outcome, at_places
from jaxdecay.bounds.methods import A_PRIORI, BEST, KRYLOV, METHODS
from jaxdecay.bounds.plan import NotApplicableError, plan_for
from jaxdecay.bounds.problem import Problem, frame_around
from jaxdecay.bounds.refusals import check_method, explained
from jaxdecay.bounds.views import Place, View
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import admit
from jaxdecay.functions.gapped import gapped, nearest_singularity, with_gaps


@public
def envelope(
    f: Function,
    interval: tuple[ArrayLike, ArrayLike],
    distance: Numbers,
    *,
    method: str = "best",
    gap: tuple[ArrayLike, ArrayLike] | None = None,
) -> Array:
    """Return a bound on |f(A)[i, j]| for every Hermitian matrix with a given spectrum.

    The matrix may be finite or not.

    Args:
        f: The function, from `jaxdecay.functions`.
        interval: A pair `(lo, hi)` that holds the spectrum.
        distance: The numbers of hops from i to j in the matrix's graph: integers from 0.
        method: `"best"`, which is `"a-priori"` here; or a single inequality that needs only the
            spectrum, such as `"chebyshev"`.
        gap: A pair `(lo, hi)` between which no eigenvalue lies.

    Returns:
        An array of the shape of `distance`.

    Raises:
        ValueError: If `lo > hi`, a distance is negative, or the interval meets a singularity of f
            outside the gap. Under `jit` or `vmap`, such values give NaN.

    Examples:
        >>> print(f"{jd.envelope(fn.inverse(), (2.0, 6.0), 1):.4f}")
        0.1667
    """
    f = as_function(f)
    check_method(method)
    for pair in (interval, interval if gap is None else gap):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise TypeError(f"An interval or a gap must be a pair (lo, hi); got {pair!r}.")
    numbers = [as_inexact(end, "The interval") for end in interval]
    strong = [x for x in numbers if not jax.typeof(x).weak_type]
    strong = strong or [
        x for x in jax.tree.leaves(f) if x.ndim == 0 and not jax.typeof(x).weak_type
    ]
    dtype = np.result_type(*map(real_dtype, strong or numbers))
    hops, in_range = as_distance(distance)
    ends = as_interval(*interval, dtype)
    if gap is not None:
        empty = Interval(*as_interval(*gap, dtype, inward=True))
        require(_leaves_room(ends, empty), lambda: "The gap covers the whole interval; narrow it.")

        def across(term: Function) -> Function:
            point, height = nearest_singularity(*frozen((term, *ends)))
            return gapped(term, empty, point, surely(lambda h: h == 0, height))

        f = with_gaps(f._specialised(), across)
    f, lo, hi = admit(f, *ends)
    problem = Problem(f, None, View(frame_around(lo, hi)))

    def run() -> Outcome:
        if method == KRYLOV:
            raise NotApplicableError
        plan = plan_for(f, [problem.whole], METHODS[A_PRIORI if method == BEST else method])
        seen = known(hops)
        span = None if seen is None else (int(seen.max(initial=0)) + 1,)
        return at_places(plan, [[Place(hops)]], (span,), logarithm=False)

    return poison(explained(run, problem, method), in_range)


@kernel()
def _leaves_room(ends: tuple[Array, Array], gap: Interval) -> Array:
    return ~((gap[0] < ends[0]) & (ends[1] < gap[1]))
