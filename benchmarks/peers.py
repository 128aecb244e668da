"""The same work done with other tools, each tuned as a careful user would."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import quadax
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from matfree import decomp


def heat_kernel(x, d, xp=np, i0e=scipy.special.i0e):
    """The Chebyshev kernel of e^(−τM), at x = τ·half-width and distance d."""
    steps = xp.maximum(d, 1)
    s, angle = xp.hypot(x, steps), xp.arcsinh(steps / x)
    factor = xp.minimum(1, i0e(s) / -xp.expm1(-angle))
    tail = 2 * xp.exp(steps * steps / (s + x) - steps * angle) * factor
    return xp.where(d == 0, 1, xp.minimum(0.5, tail))


def numpy_surface(intervals, distances, nodes=384):
    """The "chebyshev" surface of x^(−1/2): one contraction, and the plain bound on the sum."""
    lo, hi = np.sum(intervals, axis=0)
    log_tau = np.linspace(math.log(1e-3 / hi), math.log(750 / lo), nodes)
    tau = np.exp(log_tau)
    weights = np.sqrt(tau / np.pi) * np.exp(-lo * tau) * (log_tau[1] - log_tau[0])
    tables = []
    for (a, b), d in zip(intervals, distances, strict=True):
        distinct = np.arange(d.max() + 1)[:, None]
        table = heat_kernel(tau * (b - a) / 2, distinct) * np.sqrt(weights) * 1e20
        tables.append(np.where(table < 1e-300, 0, table)[d])  # denormals would slow the product
    total = distances[0][:, None] + distances[1]
    log_s = np.linspace(math.log(lo) - 30, math.log(hi) + 8, 128)
    near, far = np.sqrt(lo + np.exp(log_s)), np.sqrt(hi + np.exp(log_s))
    weights = (1 / near + 1 / far) ** 2 / 2 * np.exp(log_s / 2) / np.pi * (log_s[1] - log_s[0])
    plain = (
        np.exp(np.arange(total.max() + 1)[:, None] * np.log((far - near) / (far + near))) @ weights
    )
    plain[0] = lo**-0.5
    product = tables[0] @ tables[1].T * 1e-40
    product[total == 0] = np.inf
    return np.maximum(np.minimum(product, plain[total]), np.finfo(float).tiny)


def peak_time(intervals, first, second):
    """Roughly where an entry's integrand peaks: adaptive rules miss it without this hint."""
    lo, hi = np.sum(intervals, axis=0)
    return (1 + first + second) / math.sqrt(lo * hi)


def quadax_entries(intervals, first, second):
    """Each entry's product integral, by `vmap` of `quadax.quadgk`."""
    halves, lo = [(b - a) / 2 for a, b in intervals], sum(a for a, _ in intervals)

    def entry(*distances):
        def integrand(tau):
            value = jnp.exp(-lo * tau) / jnp.sqrt(jnp.pi * tau)
            for half, d in zip(halves, distances, strict=True):
                value *= heat_kernel(half * tau, d, jnp, jax.scipy.special.i0e)
            return value

        peak = peak_time(intervals, *distances)
        edges, size = peak * jnp.array([0, 1, 8]), integrand(peak)
        scaled = quadax.quadgk(
            lambda tau: integrand(tau) / size,
            edges,
            epsabs=0,
            epsrel=1e-4,
            max_ninter=16,
            extrapolate=False,
        )
        return scaled[0] * size

    return jax.vmap(entry)(first, second)


def matfree_heat(diagonal, beside, taus, v, steps):
    """e^(−τM) v for a tridiagonal M and all τ, from one plain Lanczos basis."""

    def multiply(x):
        return diagonal * x + jnp.pad(beside * x[1:], (0, 1)) + jnp.pad(beside * x[:-1], (1, 0))

    length = jnp.linalg.norm(v)
    basis, small, *_ = decomp.tridiag_sym(steps, reortho="none")(multiply, v / length)
    values, vectors = jnp.linalg.eigh(small)
    basis = basis if basis.shape[0] == steps else basis.T
    return length * ((jnp.exp(-taus[:, None] * values) * vectors[0]) @ vectors.T) @ basis


def scipy_chebyshev(matrix, lo, hi, function, degree):
    """The Chebyshev recurrence on sparse matrices."""
    series = np.polynomial.Chebyshev.interpolate(function, 4 * degree, (lo, hi)).coef
    previous = scipy.sparse.eye_array(matrix.shape[0], format="csr")
    current = (2 * matrix - (lo + hi) * previous) / (hi - lo)
    doubled, total = 2 * current, series[0] * previous + series[1] * current
    for coefficient in series[2 : degree + 1]:
        previous, current = current, doubled @ current - previous
        total = total + coefficient * current
    return total


def spectrum_peers(bands, matrix, accuracy):
    """SciPy's ways to both ends of a band matrix's spectrum, each to the same accuracy."""
    n = bands.shape[1]

    def by_sturm_counts():
        return [
            scipy.linalg.eigvalsh_tridiagonal(
                bands[0],
                bands[1, :-1],
                select="i",
                select_range=(k, k),
                tol=accuracy,
                check_finite=False,
            )[0]
            for k in (0, n - 1)
        ]

    def by_cholesky():
        ends, radius = [], 2 * np.abs(bands[1:]).max(axis=1).sum()
        for signed in (np.asfortranarray(bands), np.asfortranarray(-bands)):
            above = signed[0].min()
            below = above - radius
            while above - below > accuracy * abs(above):
                shift, shifted = (above + below) / 2, signed.copy(order="F")
                shifted[0] -= shift
                failed = scipy.linalg.lapack.dpbtrf(shifted, lower=1, overwrite_ab=1)[1]
                below, above = (below, shift) if failed else (shift, above)
            ends.append(below)
        return ends[0], -ends[1]

    def by_lanczos():
        options = {"tol": accuracy, "return_eigenvectors": False, "rng": 0}
        return np.sort(scipy.sparse.linalg.eigsh(matrix, 2, which="BE", **options))

    peers = {"bisection on LAPACK's dpbtrf": by_cholesky, "eigsh, not certified": by_lanczos}
    return {"eigvalsh_tridiagonal": by_sturm_counts, **peers} if len(bands) == 2 else peers
