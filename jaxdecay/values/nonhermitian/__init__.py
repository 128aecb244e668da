"""The routes for a matrix that is not Hermitian: steps of the exponential, and solves."""
