"""Every estimate of time, in seconds on two CPU cores, warm and in float64.

They only rank the routes, so a factor of two hardly matters. The comment beside each rate is the
work that measures it; `python benchmarks/costs.py` repeats that work and prints both numbers.
"""

import math

# These are policy, not measurements.
COMPILE = 0.25  # what a route that compiles is charged: a few seconds, spread over ten calls
FITTING = DIAGONALISING = 1.2 * COMPILE
HOST_SHARE = 0.2  # of those two, for a route that runs in NumPy, and so only has to plan
LONGEST_ON_HOST = 2.0  # a kernel that would take NumPy longer is compiled
DISSECTING = 40 * COMPILE  # all of it, since for plain values SuperLU compiles nothing
STIFF = 5e-3  # what steps may take longer than squaring, for the digits that they certify
SAMPLING = 4 * COMPILE
RIVAL = 5.0  # a traced route that is slower than this is not compiled beside sampling
TRACED_SHARE = 0.01  # of each of these, for a traced call, which is run many times
BRANCHING = 8e-3  # a traced route that is faster gets no polynomial compiled beside it
UNRETRIED = 0.01  # for a traced route that may certify fewer digits, since nothing retries
ITERATING = 0.05  # so that conjugate gradients are not tried where a factorisation is quick
TINY_ENTRIES = 1.0  # the most that a traced call spends to keep digits that it may not need
AFFORDABLE = 10.0  # the most that the default method spends on computing its bounds
LONG_CALL = 120.0  # a call that is expected to take longer warns first
OPTIONAL_ENDS, OPTIONAL_GAP = 30.0, 5.0  # the most for one factorisation in such a search

STEP = 1e-6  # a term of `apply` on 32 rows
PRODUCT_ENTRY = 1e-9  # the same on a million tridiagonal rows, for each entry that it reads
SAMPLED_ENTRY = 5e-10  # the same for a block of probes on a 64³ grid
ELEMENTWISE = 1e-9  # NumPy's product and sum of two arrays that fit the cache, for each entry
IN_BLOCK = 1e-10  # NumPy's products of 32 × 32 blocks, for each multiplication
IN_SPARSE = 5e-10  # SciPy's product of a grid's matrix with 64 columns, for each multiplication
MOMENT_ENTRY = 3e-10  # a Kronecker sum's trace from moments, for each update of one
GAP_SERIES = 2e-8  # the 4,096 coefficients of a step across a gap, for each pair of them
CONTOURS = 1e-2  # the coefficients of 1/x that keep their digits, for a traced degree
HOST_STEP = 1.5e-4  # a term of a plain `apply` on 32 rows, which runs in NumPy
HOST_ENTRY = 4e-9  # the same on 100,000 tridiagonal rows, for each entry that it reads
HOST_KERNEL = 1.5e-7  # a plain "chebyshev" bound of x^(−3/2) at 1,000 distances, for each node
HOST_PIVOT = 3e-7  # a plain "pivots" bound of x^(−1/2) on 2,000 rows, for each row and node
HOST_SERIES = 2e-2  # a plain series of 1/x at degree 31, with coefficients that keep their digits
WINDOW_STEP = 3e-5  # a step of a window of 32 rows, which is all Python's overhead

SUPERLU_CALL = 5e-4  # a certified factorisation of 32 rows
SUPERLU_ROW = 2e-6  # ordering a path of 100,000 nodes, for each row
SUPERLU_ENTRY = 2e-7  # a certified factorisation of a 200 × 200 grid, for each entry of L
SUPERLU_OPERATION = 5e-10  # the same of a 24³ cube, for each multiplication
SOLVE_ENTRY = 1e-8  # a solve and its residual on that grid, for each entry of L
PENCIL_ENTRY = 1e-9  # for each entry of a pencil, and each level of its factors
PATCH_CALL = 1.5e-3  # the solves on a patch of a tridiagonal matrix, with their residuals
PATCH_ENTRY = 3e-8  # the same for a smoother, for each entry of the result
PATCH_FILL = 1e-9  # the same on a grid, for each column and each entry of the factors
PATCH_HOP = 1e-7  # the search of a mesh's patch, for each entry of the result
CONJUGATE_ENTRY = 1e-9  # a step of conjugate gradients on it, for each entry of M and the vectors
BAND_ENTRY = 4e-8  # log det under `jit` on 100,000 tridiagonal rows, for each entry
BAND_OPERATION = 1e-9  # the same at a bandwidth of 128, for each n · bandwidth²
FRONT_ENTRY = 2e-8  # the same on a 200 × 200 grid, for each entry of a front
FRONT_OPERATION = 1e-10  # the same on a 24³ cube, for each own row times those entries
FRONT_ROW = 5e-6  # the same on that grid, for each row

DENSE_PRODUCT = 3e-11  # a product of two matrices of 1,000 rows, for each n³
EIGH_CUBE = 2e-10  # `eigh` on 1,500 rows with the check of its result, for each n³
EIGEN_VALUE = 1e-7  # `trace` of a 100³ Kronecker sum, for each eigenvalue

# These are counts of the work above.
INVERSE_DIAGONAL = 4  # factorisations
COMPLEX_ELIMINATION = 4  # factorisations
DENSE_DERIVATIVE = 4  # diagonalisations
HOST_SLOWNESS = 4  # runs of a compiled loop over large arrays, for one in NumPy
FEW_PASSES = 4  # products in NumPy, for a kernel that only rearranges or measures its arguments
UNKNOWN_STEPS = 2000  # of conjugate gradients on traced values
RESIDUAL_ENTRIES = 8  # what a residual adds to the factor's entries, for each row


def chebyshev(degree: float, entries: float) -> float:
    """Return the time of a Chebyshev recurrence that reads so many entries in each step."""
    return degree * (STEP + PRODUCT_ENTRY * entries)


def host_products(count: float, entries: float) -> float:
    """Return NumPy's time for so many products that each read so many entries."""
    return count * (HOST_STEP + HOST_ENTRY * entries)


def sparse_factorisation(entries: float, operations: float) -> float:
    """Return the time of one factorisation with so many entries and multiplications."""
    return SUPERLU_ENTRY * entries + SUPERLU_OPERATION * operations


def pencil_step(rows: int, entries: float) -> float:
    """Return the time of a solve with a mesh's factors, with its products, for one column."""
    return PENCIL_ENTRY * entries * (3 + math.log2(rows) / 2)


def patch(rows: int, fill: int, columns: int, is_straight: bool) -> float:
    """Return the time of the solves on one patch, and for a graph of a search on it."""
    each_entry = PATCH_ENTRY + (0 if is_straight else PATCH_HOP)
    return (
        PATCH_CALL + rows * columns * each_entry + fill * (SUPERLU_ENTRY / 2 + columns * PATCH_FILL)
    )


def conjugate_step(n: int, entries: float) -> float:
    """Return the time of one step of conjugate gradients, for one column."""
    return WINDOW_STEP + CONJUGATE_ENTRY * (entries + RESIDUAL_ENTRIES * n)


def band_cholesky(n: int, width: int) -> float:
    """Return the time of one block Cholesky factorisation in JAX."""
    return 1e-4 + n * (width + 1) * (BAND_ENTRY + BAND_OPERATION * width)


def eigh(sizes: tuple[int, ...]) -> float:
    """Return the time to diagonalise real matrices of these sizes."""
    return EIGH_CUBE * math.fsum(float(n) ** 3 for n in sizes)


def dense_product(n: int) -> float:
    """Return the time of a product of two dense matrices."""
    return STEP + DENSE_PRODUCT * float(n) ** 3
