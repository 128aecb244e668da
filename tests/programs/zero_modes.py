"""Matrices whose patterns are singular, on which SuperLU can corrupt its memory."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

for side in (20, 24, 30):
    ring = scipy.sparse.csr_array(np.roll(np.eye(side), 1, 0) + np.roll(np.eye(side), -1, 0))
    kept = np.flatnonzero(np.outer(np.arange(side), np.arange(side)) % 2 == 0)
    H = scipy.sparse.kronsum(ring, ring, format="csr")[kept][:, kept]
    for shift in (0.0, 1.0):
        A = H + shift * scipy.sparse.eye_array(kept.size)
        with pytest.raises(ValueError, match="no gap"):
            jd.gap(A, shift)
        with pytest.raises(ValueError, match="no gap"):
            jd.column(fn.step(shift), A, 0)
        with pytest.raises(ValueError, match="no gap"):
            jd.diagonal(fn.resolvent(shift), A)
