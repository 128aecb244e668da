"""The ends of a spectrum, its gaps, and the intervals that an operator carries."""
