"""The same method in JAX, with no host call: for export and for accelerators."""
