"""One call of a verb that approximates, as every route sees it."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxdecay._core import costs
from jaxdecay._core.checks import all_ok, as_degree
from jaxdecay._core.kernels import suits_numpy
from jaxdecay._jax.tracing import frozen, host_value, is_traced
from jaxdecay._types import Flag, Interval, Values
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import admit, check_range, log_norm
from jaxdecay.functions.on_range import range_part
from jaxdecay.operators.base import Operator
from jaxdecay.operators.pencil import Pencil
from jaxdecay.operators.projection import Projection
from jaxdecay.spectra.admission import admit_on
from jaxdecay.spectra.null_space import NullSpace
from jaxdecay.spectra.pencil_ends import with_mass_interval
from jaxdecay.values.tolerance import Tolerance

TRACED_DEGREE = 4096  # the default `max_degree`
POLYNOMIAL_METHODS = ("chebyshev", "lanczos")
RATIONAL = "rational"


class Kind(enum.Enum):
    """Each kind of problem has its own routes."""

    HERMITIAN = enum.auto()
    ON_RANGE = enum.auto()
    NON_HERMITIAN = enum.auto()
    PENCIL = enum.auto()


class Mode(enum.IntEnum):
    """The mode says how much of a call is traced. Each allows less than the one before it."""

    PLAIN = enum.auto()  # nothing is traced, so the work may go to the host
    EAGER = enum.auto()  # only `grad` or `jvp` traces it, so every value can be read
    KNOWN_DEGREE = enum.auto()  # `jit` or `vmap` hides only what no degree depends on
    TRACED = enum.auto()


@dataclasses.dataclass
class Request:
    """A request holds f, A and the caller's keywords. It certifies the spectrum only when asked.

    Attributes:
        function: The caller's function. The attribute `f` is its part on the range, if it has one.
        operands: Whatever else the result depends on, such as v or the indices.
        sized_by: Those operands that the degree depends on.
        parameters: Those operands that act as parameters of f.
        checks: The flags of the checks that could not be made yet. `ok` adds the tolerance's.
        for_value_alone: True if some other request serves the derivatives.
        needs_polynomial: True if no solve can give the result under tracing.
        ends: A request that the library makes on a range brings its own positive interval.
        slack: Such a request means some matrix within this distance of A.
        projection: If its A is traced, the result must have the derivatives of P A P.
        budget: No route is run whose estimate passes so many seconds.
    """

    function: Function
    A: Operator
    tolerance: Tolerance
    _: dataclasses.KW_ONLY
    degree: int | None = None
    max_degree: int = TRACED_DEGREE
    method: str | None = None
    progress: bool = False
    operands: object = ()
    sized_by: object = ()
    parameters: object = ()
    checks: Flag = True
    for_value_alone: bool = False
    needs_polynomial: bool = False
    ends: Callable[[], Interval] | None = None
    slack: Values = 0.0
    projection: Projection | None = None
    budget: float = math.inf

    def __post_init__(self) -> None:
        self.on_range = as_function(self.function, on_range=True)._mentions_range()
        self.f = range_part(self.function) if self.on_range else self.function
        self.ok = all_ok(self.checks, self.tolerance.checked())
        if self.method not in (None, RATIONAL, *POLYNOMIAL_METHODS):
            raise ValueError(
                f'Unknown method {self.method!r}; choose "chebyshev", "lanczos" or "rational".'
            )
        self.degree = None if self.degree is None else as_degree(self.degree)
        self.max_degree = as_degree(self.max_degree, "max_degree")
        if isinstance(self.A, Pencil):
            self.A = with_mass_interval(self.A)
        self.mode = self._mode()
        self.progress = self.progress and self.is_plain

    def _mode(self) -> Mode:
        if not is_traced(self.inputs):
            return Mode.PLAIN
        if not is_traced(frozen(self.inputs)):
            return Mode.EAGER
        sized_by = self.sized_by if self.tolerance.rtol is None else self.operands
        deciding = self.f, self.parameters, self.A, self.tolerance[:2], sized_by
        return Mode.TRACED if is_traced(frozen(deciding)) else Mode.KNOWN_DEGREE

    @property
    def inputs(self) -> tuple:
        """These are all the values that the result depends on."""
        return self.f, self.parameters, self.A, self.tolerance[:2], self.operands

    @property
    def kind(self) -> Kind:
        if isinstance(self.A, Pencil):
            return Kind.PENCIL
        if not self.A._is_hermitian:
            return Kind.NON_HERMITIAN
        return Kind.ON_RANGE if self.on_range else Kind.HERMITIAN

    @property
    def is_plain(self) -> bool:
        return self.mode == Mode.PLAIN

    @property
    def is_known(self) -> bool:
        """Everything that a degree depends on can be read, so the degree is an integer."""
        return self.mode < Mode.TRACED

    @property
    def knows_matrix(self) -> bool:
        return self.is_known or not is_traced(frozen(self.A))

    @property
    def knows_operands(self) -> bool:
        return not is_traced(self.operands)

    @property
    def may_vary_matrix(self) -> bool:
        return is_traced(self.A)

    @property
    def may_vary(self) -> bool:
        """JAX may ask for a derivative in f or in A."""
        return is_traced(self.f, self.parameters, self.A)

    @property
    def differentiated(self) -> bool:
        """The plan must serve the derivatives in f and in A, as well as the value."""
        return self.may_vary and not self.for_value_alone

    @functools.cached_property
    def null_space(self) -> NullSpace:
        return NullSpace(self.A)

    @functools.cached_property
    def ends_on_range(self) -> Interval:
        """This interval holds the eigenvalues outside the null space."""
        return self.null_space.ends(self.f._specialised())

    @functools.cached_property
    def admitted(self) -> tuple[Function, Array, Array]:
        """This is f, in A's precision and checked against its spectrum, and the interval."""
        if self.ends is not None:
            return admit(self.f, *self.ends())
        is_free = self.degree is None and self.method in (None, RATIONAL)
        return admit_on(self.f, self.A, may_solve=is_free and not self.needs_polynomial)

    @property
    def can_fix_degree(self) -> bool:
        """The tolerance fixes a degree.

        A traced matrix allows that if it carries a known interval.
        """
        tol, rtol, _ = self.tolerance
        return self.is_known or (rtol is None and not is_traced(frozen((self.admitted, tol))))

    def charge(self, compiling: float) -> float:
        """Return what so long a compilation adds to a route's cost."""
        return compiling * (1 if self.is_known else costs.TRACED_SHARE)

    @functools.cached_property
    def counts_host_time(self) -> bool:
        """The routes are ranked by NumPy's time, where that will run them.

        With no tolerance they are not. Eigenvectors would then save a fraction of a second, and
        certify two digits fewer than a polynomial.
        """
        return self.is_plain and not self.tolerance.is_default and suits_numpy(self.inputs)

    def set_up(self, compiling: float) -> float:
        """Return the `charge` for a route that runs in NumPy where it can."""
        return compiling * costs.HOST_SHARE if self.counts_host_time else self.charge(compiling)

    def known_seconds(self, compiling: float, compiled: float, in_numpy: float) -> float:
        """Return the cost of known work that takes so long `compiled`, and so long `in_numpy`."""
        if self.counts_host_time and in_numpy <= costs.LONGEST_ON_HOST:
            return self.set_up(compiling) + in_numpy
        return compiling + compiled

    @functools.cached_property
    def log_size(self) -> Array:
        """This is the logarithm of an upper bound on ‖f(A)‖."""
        return log_norm(*frozen(self.admitted))

    def certify(self) -> Array:
        """Find the interval and `log_size` now, lest a traced branch be the first to need them."""
        return self.log_size

    @functools.cached_property
    def size(self) -> float:
        """This is that bound itself, for known values. It is refused if it overflows."""
        check_range(self.admitted[0], self.log_size, self.admitted[1:])
        return float(np.exp(host_value(self.log_size)))
