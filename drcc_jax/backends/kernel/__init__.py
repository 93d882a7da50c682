"""The compiled solver: one Numba kernel for every grid, cached on disk. It imports no JAX."""
