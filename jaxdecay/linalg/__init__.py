"""Products, factorisations and enclosures of the spectrum, on plain arrays."""
