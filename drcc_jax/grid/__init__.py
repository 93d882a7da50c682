"""Read and check a network."""

from drcc_jax.grid.model import Grid
from drcc_jax.grid.read import read_grid

__all__ = ["Grid", "read_grid"]
