"""f on the range of a semidefinite matrix, by the other routes."""
