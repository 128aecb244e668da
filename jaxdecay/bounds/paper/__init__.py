"""The paper's own inequalities. Chebyshev's lie below them, so they serve only to compare."""
