"""The route by eigenvectors."""
