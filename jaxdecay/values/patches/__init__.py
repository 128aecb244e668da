"""Columns of a sum of fractions from solves on patches, certified by their residuals."""
