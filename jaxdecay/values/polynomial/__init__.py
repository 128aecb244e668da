"""The route by Chebyshev polynomials."""
