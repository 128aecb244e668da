"""Factorisations of M + sI behind one interface: SuperLU for known values, JAX for traced ones."""
