"""An operator's interval: the one that it carries, or else one certified now."""

from typing import TypeVar

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Interval
from jaxdecay.functions.base import Function
from jaxdecay.functions.inverted import greatest_singularity, has_only_cuts
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.functions.terms import single_pole
from jaxdecay.operators import KroneckerSum, Matrix, Operator, Stencil
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.pencil import Pencil
from jaxdecay.spectra import ends
from jaxdecay.spectra.pencil_ends import certify_pencil

Kind = TypeVar("Kind", bound=Operator)


def attached(A: Operator, name: str = "spectrum") -> Interval | None:
    """Return the interval of that name.

    If an edit has voided it, return None, or NaN under tracing.

    What the library certified moves with the entries, whatever was done to its own leaves.
    """
    found = A._claimed(name)
    if found is None or not A._claims[name].is_certified:
        return found
    assert isinstance(A, Matrix)
    return ends.following(A._bare(), found, scaled=name == "scaled")


def interval_of(A: Operator, suffices: Suffices | None = None) -> Interval:
    """Return the attached interval, or one certified now. `suffices` is for `ends.certify`."""
    A._check_usable("This call")
    if found := attached(A):
        return found
    if isinstance(A, Matrix):
        return ends.certify(A._bare(), suffices)
    if isinstance(A, Pencil):
        return certify_pencil(A, suffices and _singularity_of(suffices.f))
    return add_intervals([interval_of(factor) for factor in _each_pinned(A)])


def _singularity_of(f: Function) -> Array | None:
    """Return a real pole or the end of a cut, if the work on a pencil depends on little else."""
    f = frozen(f)._specialised()
    if has_only_cuts(f):
        return greatest_singularity(f)
    return _single_pole(f)


@kernel()
def _single_pole(f: Function) -> Array | None:
    return single_pole(f)


def scaled_interval(matrix: Matrix, suffices: Suffices | None = None) -> Interval:
    """Return an interval for D^(−1/2) M D^(−1/2), with D the diagonal of M."""
    found = attached(matrix, "scaled")
    return found or ends.certify_scaled(matrix, lambda: interval_of(matrix), suffices)


def pinned(A: Kind, interval: Interval) -> Kind:
    """Return A with an interval that needs no more checks. It is not for the caller."""
    return A._carrying(spectrum=Claim(interval))


def pinned_factors(A: Operator, suffices: Suffices | None = None) -> tuple[Matrix, ...]:
    """Return the Kronecker factors, each with its interval checked or certified now."""
    if isinstance(A, Matrix):
        return (pinned(A, interval_of(A, suffices))._carrying(gap=None),)
    return _each_pinned(A) if A.grid[1:] else (pinned(A._factors()[0]._bare(), interval_of(A)),)


def _each_pinned(A: Operator) -> tuple[Matrix, ...]:
    assert isinstance(A, KroneckerSum)
    factors = A._for_each_factor(lambda factor: factor)  # one that appears twice is one object
    lacking = {id(factor): factor._bare() for factor in factors if "spectrum" not in factor._claims}
    found = dict(zip(lacking, ends.certify_each(list(lacking.values())), strict=True))
    return A._for_each_factor(lambda m: pinned(m._bare(), found.get(id(m)) or interval_of(m)))


def with_scaled_interval(A: Operator) -> Operator:
    """Return A with both its intervals pinned, if it has neither and one search can serve both."""
    if not isinstance(A, Matrix) or {"spectrum", "scaled"} & set(A._claims):
        return A
    both = ends.certify_with_scaled(A._bare())
    return A if both is None else A._carrying(spectrum=Claim(both[0]), scaled=Claim(both[1]))


def certified(A: Operator) -> Operator:
    """Return the operator with every interval that a verb may need sealed to its entries."""

    def with_ends(matrix: Matrix) -> Matrix:
        bare = matrix._bare()
        return bare._carrying(spectrum=Claim.sealed("spectrum", ends.certify(bare), bare))

    if isinstance(A, KroneckerSum):
        return A._with(factors=A._for_each_factor(with_ends))
    if isinstance(A, Stencil):
        claims = certified(A._bare()._flattened())._claims.items()
        bare = A._bare()
        return bare._carrying(**{name: Claim.sealed(name, c.interval, bare) for name, c in claims})
    assert isinstance(A, Matrix)
    fresh = with_ends(A)
    if A._has_constant_diagonal():
        return fresh
    return fresh._carrying(scaled=Claim.sealed("scaled", scaled_interval(fresh), A._bare()))


@kernel()
def add_intervals(intervals: list[Interval]) -> Interval:
    """Return the sum of intervals, rounded outward."""
    los, his = (xp.stack(ends) for ends in zip(*intervals, strict=True))
    rounding = (len(intervals) - 1) * eps(los)
    return Interval(
        los.sum() - rounding * xp.abs(los).sum(), his.sum() + rounding * xp.abs(his).sum()
    )
