"""Upper bounds on the entries of f(A): at listed entries, and on whole surfaces."""
