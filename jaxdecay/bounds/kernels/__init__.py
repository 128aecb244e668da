"""A file for each inequality; `base` has their shape."""
