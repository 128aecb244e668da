"""The route by shifted solves."""
