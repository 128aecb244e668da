"""The pad that a tile needs, so that f of its padded block stands in for f(A)."""
