"""Matrices that are not Hermitian, and their functions from mpmath."""

import functools

import mpmath as mp
import numpy as np
import scipy.sparse.csgraph

DIGITS = 70


def diagonals(n, entries):
    """A Toeplitz matrix, from a mapping of column − row to the entry."""
    return sum(value * np.eye(n, k=k) for k, value in entries.items())


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def queue(n, up=1.0, down=3.0):
    return generator(diagonals(n, {1: up, -1: down}))


def digraph(rng, n, density=0.15):
    """With rates of many sizes, and a last node that no arc leaves."""
    rates = 2.0 ** rng.integers(-6, 2, (n, n)) * (rng.random((n, n)) < density) * (1 - np.eye(n))
    rates[-1] = 0
    return rates


def zoo(n):
    rng = np.random.default_rng(0)
    return {
        "queue": queue(n),
        "advection": diagonals(n, {-1: 1.5, 0: -2.0, 1: 0.5}),
        "oscillating": diagonals(n, {-1: 3.0, 0: -2.0, 1: -1.0}),
        "lossy": -1j * diagonals(n, {-1: 0.8, 1: 1.2}),
        "jordan": diagonals(n, {0: -1.0, 1: 2.0}),
        "triangular": diagonals(n, {0: -0.5, -1: 1.0, -2: -1.0, -3: 0.5}),
        "grcar": diagonals(n, {-1: -1.0, 0: 1.0, 1: 1.0, 2: 1.0, 3: 1.0}),
        "chain on a digraph": generator(digraph(rng, n)),
        "complex digraph": digraph(rng, n) * np.exp(6j * rng.random((n, n))) + 0.5j * np.eye(n),
    }


def reachable(matrix):
    return np.isfinite(scipy.sparse.csgraph.shortest_path((matrix != 0) * 1.0))


def precise(array):
    return np.vectorize(lambda x: mp.mpmathify(complex(x) if x.imag else x.real), [object])(array)


@mp.workdps(DIGITS)
def series(matrix, block, scale, first=0):
    """Σ (scale · matrix)^k block / (k + first)!, to an absolute error far below 1e-50."""
    rows, columns = np.nonzero(matrix)
    entries = matrix[rows, columns]
    entries = (entries if entries.dtype == object else precise(entries)) * mp.mpmathify(scale)
    size = float(abs(scale) * abs(matrix).sum(axis=1).max())
    with mp.workdps(DIGITS + int(size)):
        total = term = precise(np.asarray(block, np.result_type(block, float)))
        for k in range(1, 10**6):
            following = np.zeros(term.shape, object)
            np.add.at(following, rows, (term[columns].T * entries).T)
            term = following / mp.mpf(k + first)
            total = total + term
            if k > size and abs(term).max() < mp.mpf(10) ** -DIGITS:
                return total


@mp.workdps(DIGITS)
def exponential(matrix, scale):
    """Of any norm: mpmath raises its precision to suit."""
    exact = (
        matrix
        if matrix.dtype == object
        else precise(matrix.astype(complex if matrix.dtype.kind == "c" else float))
    )
    return np.array(mp.expm(mp.matrix(exact.tolist()) * float(scale)).tolist(), object)


@mp.workdps(DIGITS)
def of_matrix(name, matrix):
    """The inverse, the square root, the inverse of that, or the logarithm."""
    function = {
        "inverse": mp.inverse,
        "root": _root,
        "inverse root": lambda M: mp.inverse(_root(M)),
        "log": lambda M: 2**8 * _log_near_one(functools.reduce(lambda X, _: _root(X), range(8), M)),
    }[name]
    exact = matrix if matrix.dtype == object else precise(matrix)
    return np.array(function(mp.matrix(exact.tolist())).tolist(), object)


def _root(M):
    """By the iteration of Denman and Beavers."""
    Y, Z = M, mp.eye(M.rows)
    while mp.mnorm(Y * Z - mp.eye(M.rows)) > mp.mpf(10) ** (12 - DIGITS):
        Y, Z = (Y + mp.inverse(Z)) / 2, (Z + mp.inverse(Y)) / 2
    return Y


def _log_near_one(M):
    X = (M - mp.eye(M.rows)) * mp.inverse(M + mp.eye(M.rows))
    total, power, square = X, X, X * X
    for k in range(3, 41, 2):
        power = power * square
        total += power / k
    return 2 * total


@mp.workdps(DIGITS)
def distance(value, exact):
    """Entry by entry."""
    return abs(precise(np.asarray(value).astype(complex)) - exact).astype(float)
