"""Bounds and radii from certified values."""
