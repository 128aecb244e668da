"""Each primitive, and each workaround for JAX or XLA, with its reason."""
