"""A caller's callable as a pytree, fixed as it was when it was traced."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxdecay._core.numerics import in_precision
from jaxdecay._jax.batching import unbatched_on_cpu
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import Result
from jaxdecay.functions.custom import enclosure
from jaxdecay.functions.custom.inspection import is_analytic_in_form, without_prints
from jaxdecay.functions.custom.intervals import Range, Rectangle
from jaxdecay.functions.regions import Boxes

# Operations, as a printed program shows them.
SWITCHES = re.compile(r"= (lt|le|gt|ge|abs|max|min)\b")
LAPACK = re.compile(
    r"= (cholesky|eigh?|geqp3|geqrf|hessenberg|householder_product|lu|ormqr|qr|schur|svd"
    r"|triangular_solve|tridiagonal|tridiagonal_solve)\b"
)


class Program:
    """What a callable computes, for a real and maybe a complex number, in the widest precision.

    It keys JAX's caches. Two are equal if their operations and constants are: a callable's
    identity would miss a change in its globals or closure.
    """

    def __init__(
        self,
        source: Any,
        shapes: Any,
        kinds: tuple[type, ...],
        captured: list[Array] | None = None,
    ) -> None:
        """`source` is the callable less its arrays, of `shapes`. Tracers go to `captured`."""
        self.recipe = (source, shapes, kinds)
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        self.examples = [np.ones((), jax.dtypes.canonicalize_dtype(kind)) for kind in kinds]
        with standard_numerics():
            traced = jax.make_jaxpr(
                lambda arrays, points: [eqx.combine(arrays, source)(x) for x in points]
            )(shapes, self.examples)
        self.jaxpr = without_prints(traced.jaxpr)
        self.outputs = traced.out_avals
        self.may_be_analytic = is_analytic_in_form(self.jaxpr)
        self.consts = [None if is_traced(c) else np.array(c) for c in traced.consts]
        if captured is not None:
            captured.extend(c for c in traced.consts if is_traced(c))
        text = str(self.jaxpr)
        self.has_pieces = bool(SWITCHES.search(text))
        self.calls_lapack = bool(LAPACK.search(text))
        self.has_black_box = self.calls_lapack or "= while[" in text
        digest = hashlib.sha256(text.encode())
        for constant in (*self.consts, *_constants(self.jaxpr)):
            digest.update(b"traced" if constant is None else np.asarray(constant).tobytes())
        self.key = digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __reduce__(self) -> tuple[object, ...]:
        return Program, self.recipe

    def mapped(self, function: Callable[[Any], Result]) -> Callable[[Any], Result]:
        """`vmap` of a function that runs this program."""
        return jax.vmap(unbatched_on_cpu(function) if self.calls_lapack else function)

    def current(self) -> "Program":
        """Itself; or a new trace, if 64-bit types have been switched on or off since."""
        if self.dtype == jax.dtypes.canonicalize_dtype(float):
            return self
        with jax.enable_x64(bool(self.dtype == np.float64)):
            if Program(*self.recipe) != self:
                raise ValueError("The callable and the precision have changed; wrap it again.")
        return Program(*self.recipe)


class Hoisted(eqx.Module):
    """A scalar callable whose own arrays and traced closure are laid open as pytree leaves."""

    arrays: object
    captured: list[Array]
    program: Program = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], Array], dtype: type, what: str) -> None:
        if not callable(function):
            raise TypeError(f"{what} must be a callable written with jax.numpy; got {function!r}.")
        self.name = getattr(function, "__name__", type(function).__name__)
        self.arrays, source = eqx.partition(function, eqx.is_array)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.arrays)
        kinds: tuple[type, ...] = (float, complex) if dtype is complex else (float,)
        self.captured = []
        self.program = Program(source, shapes, kinds, self.captured)
        if [value.shape for value in self.program.outputs] != [()] * len(kinds):
            raise ValueError(f"{what} must map one number to one number.")

    def __call__(self, x: Array) -> Array:
        program = self.program.current()
        points = in_precision(x.ravel(), program.dtype)
        values = program.mapped(lambda point: self.at(point))(points)  # a method is not hashable
        return in_precision(values, x.dtype).reshape(x.shape)

    def at(self, point: Array) -> Array:
        """The value at one number of the widest precision."""
        program = self.program.current()
        which = int(jnp.iscomplexobj(point))
        consts, inputs = self._operands(program, which, point)
        return jax.core.eval_jaxpr(program.jaxpr, consts, *inputs)[which]

    def enclose(self, boxes: Boxes) -> Rectangle | None:
        """Rectangles that hold its values in the boxes; None if it does what has no rule.

        They are NaN where that cannot be shown, or that it is analytic there.
        """
        try:
            return self._on_boxes(boxes, analytic=True, guessing=False)
        except enclosure.UnsupportedError:
            return None

    def guess_ranges(self, boxes: Boxes, analytic: bool) -> Rectangle:
        """As `enclose`, with a guess for each operation that has no rule.

        A real callable takes only boxes on the real axis, and need not be `analytic`.
        """
        return self._on_boxes(boxes, analytic, guessing=True)

    def _on_boxes(self, boxes: Boxes, analytic: bool, guessing: bool) -> Rectangle:
        program = self.program.current()

        def on_box(box: Boxes) -> Rectangle:
            z = Rectangle(Range(box.left, box.right), Range(box.bottom, box.top))
            consts, inputs = self._operands(program, len(program.examples) - 1, z)
            result = enclosure.run(program.jaxpr, consts, inputs, analytic, guessing)[-1]
            return enclosure.as_rectangle(result, program.dtype)

        sides = jnp.broadcast_arrays(*boxes)
        found = program.mapped(on_box)(Boxes(*(x.ravel().astype(program.dtype) for x in sides)))
        cast = functools.partial(in_precision, dtype=sides[0].dtype)
        found = jax.tree.map(lambda end: cast(end).reshape(sides[0].shape), found)
        return Rectangle(*(part.padded() for part in found))

    def _operands(
        self, program: Program, which: int, point: Array | Rectangle
    ) -> tuple[list[Any], list[Any]]:
        captured = iter(self.captured)
        consts = [next(captured) if c is None else c for c in program.consts]
        points = [point if k == which else x for k, x in enumerate(program.examples)]
        return consts, [*jax.tree.leaves(self.arrays), *points]


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The literals and inner constants, which the printed program abridges or leaves out."""
    atoms = [atom for equation in jaxpr.eqns for atom in equation.invars] + list(jaxpr.outvars)
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for inner in value if isinstance(value, Sequence) else [value]:
                if hasattr(inner, "eqns"):
                    yield from getattr(inner, "consts", ())
                    yield from _constants(getattr(inner, "jaxpr", inner))
