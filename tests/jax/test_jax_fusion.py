"""On the CPU, XLA fuses a table into its gather, and so computes each row many times."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdecay._jax.fusion import stored


def test_a_stored_table_is_computed_apart_from_its_gather():
    rows = np.arange(4000) % 5

    def gathered(keep):
        return jax.jit(lambda x, rows: 2 * keep(jnp.exp(x), x[0])[rows])

    def is_fused(keep):
        text = gathered(keep).lower(np.ones(5), rows).compile().as_text()
        return any("exponential(" in part and "gather(" in part for part in text.split("\n}"))

    assert is_fused(lambda table, _: table) and not is_fused(stored)
    np.testing.assert_allclose(gathered(stored)(np.arange(5.0), rows), 2 * np.exp(rows))
