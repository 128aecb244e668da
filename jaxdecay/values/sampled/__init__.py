"""Traces and diagonals from random signs on a colouring, with a proved error bar."""
