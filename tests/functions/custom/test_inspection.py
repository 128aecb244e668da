"""The form of a callable, against the Cauchy–Riemann equations at a point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdecay._jax.settings import standard_numerics
from jaxdecay.functions.custom.inspection import is_analytic_in_form

WEIGHTS = np.array([1.0, 3.0])


@pytest.fixture(autouse=True)
def _mixed_arithmetic():
    """Callables are read with JAX's standard promotion, whatever the caller has set."""
    with standard_numerics():
        yield


def doubled(w):
    return lax.complex(2 * w.real, 2 * w.imag)


def pair(z):
    return jnp.stack([z, z * z])


def solved(z, conjugate):
    matrix = z.reshape(1, 1)
    return lax.linalg.triangular_solve(matrix, jnp.ones_like(matrix), conjugate_a=conjugate)[0, 0]


def triangle(z):
    return jnp.array([[1.0, z], [0.0, 3 * z]])


def conjugated_on_host(z):
    return jax.pure_callback(
        np.conj, jax.ShapeDtypeStruct((), z.dtype), z, vmap_method="sequential"
    )


ANALYTIC = {
    "both parts scaled": doubled,
    "two conjugates": lambda z: doubled(z.conj()).conj(),
    "two conjugates, one by hand": lambda z: lax.complex(z.real, -z.imag).conj(),
    "a quarter turn": lambda z: lax.complex(-z.imag, z.real),
    "real constants": lambda z: (3.0 - 2.0 * z) / 5.0 + 1.0,
    "real arrays": lambda z: (pair(z)[:, None] * WEIGHTS - WEIGHTS).sum(),
    "log2 and log10": lambda z: jnp.log2(z) + jnp.log10(z),
    "logaddexp": lambda z: jnp.logaddexp(z, 0.0),
    "logsumexp": lambda z: jax.nn.logsumexp(pair(z)),
    "nan_to_num": lambda z: jnp.nan_to_num(jnp.sin(z) / z),
    "nan_to_num with a value": lambda z: jnp.nan_to_num(jnp.sin(z) / z, nan=1.0),
    "eigenvalues": lambda z: jnp.linalg.eigvals(triangle(z)).prod(),
    "no gradient": lax.stop_gradient,
    "a solve": lambda z: solved(z, conjugate=False),
}
NOT_ANALYTIC = {
    "a conjugate, scaled": lambda z: doubled(z.conj()),
    "a modulus, scaled": lambda z: doubled(z * z.conj()),
    "a conjugate by hand": lambda z: lax.complex(z.real, -z.imag),
    "one part reflected": lambda z: lax.complex(1.0 - z.real, z.imag),
    "parts swapped": lambda z: lax.complex(z.imag, z.real),
    "one part scaled": lambda z: lax.complex(2 * z.real, z.imag),
    "two scales": lambda z: lax.complex(2 * z.real, 3 * z.imag),
    "a product and a quotient": lambda z: lax.complex(z.real * 2, z.imag / 2),
    "two reciprocals": lambda z: lax.complex(2 / z.real, 2 / z.imag),
    "two arrays of scales": lambda z: lax.complex(z.real * WEIGHTS, z.imag * WEIGHTS**2).sum(),
    "a sum of parts": lambda z: lax.complex(z.real + z.imag, z.imag),
    "two sources": lambda z: lax.complex(z.real, jnp.exp(z).imag),
    "two entries": lambda z: lax.complex((w := pair(z)).real[0], w.imag[1]),
    "two axes": lambda z: lax.complex((w := pair(z)).real[:, None], w.imag[None])[0, 1],
    "one part dropped": lambda z: lax.complex(z.real, jnp.where(z.real > 0, 0.0, z.imag)),
    "one part negated": lambda z: lax.complex(z.real, jnp.where(z.real > 0, -z.imag, z.imag)),
    "a modulus with no gradient": lambda z: z * lax.stop_gradient(abs(z)),
    "a part with no gradient": lambda z: z * lax.stop_gradient(z.real),
    "the largest part": lambda z: z * pair(z).real.max(),
    "a norm from QR": lambda z: jnp.linalg.qr(pair(z)[:, None], mode="r")[0, 0],
    "eigenvectors": lambda z: jnp.linalg.eig(triangle(z))[1].sum(),
    "a callback": conjugated_on_host,
    "a conjugated solve": lambda z: solved(z, conjugate=True),
}


@pytest.mark.parametrize("name", [*ANALYTIC, *NOT_ANALYTIC])
def test_the_form_tells_whether_a_callable_is_analytic(name):
    function = (ANALYTIC | NOT_ANALYTIC)[name]
    assert is_analytic_in_form(jax.make_jaxpr(function)(1j).jaxpr) == (name in ANALYTIC)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*ANALYTIC, *NOT_ANALYTIC])
def test_the_examples_are_what_they_claim(name):
    function = (ANALYTIC | NOT_ANALYTIC)[name]
    # Cauchy and Riemann: the mean of f(z + h) / conj(h) around a circle is ∂f/∂conj(z).
    steps = 1e-4 * 1j ** np.arange(4)
    slope = abs(np.mean(jax.vmap(function)(jnp.asarray(0.7 + 0.4j + steps)) / steps.conj()))
    assert slope < 1e-6 if name in ANALYTIC else slope > 1e-2
