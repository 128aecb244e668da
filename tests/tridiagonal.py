"""One matrix that many tests share, and the check of a column of it."""

import numpy as np
from oracles import dense_function, toeplitz

import jaxdecay as jd

DENSE = toeplitz([4.0, -1.0], 200)
T = jd.Banded.from_matrix(DENSE).with_spectrum(2, 6)
EIGENVALUES = np.linalg.eigvalsh(DENSE)


def check_column(f, scalar, most, A=T, **options):
    value, error = jd.column(f, A, 100, **options)
    true = np.linalg.norm(np.asarray(value) - dense_function(scalar, DENSE)[:, 100])
    assert true <= float(error) <= most
