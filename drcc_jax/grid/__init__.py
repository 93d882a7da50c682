"""Read and check a network."""

from drcc_jax.grid.contingencies import Contingencies, read_contingencies
from drcc_jax.grid.model import Grid
from drcc_jax.grid.read import read_grid

__all__ = ["Contingencies", "Grid", "read_contingencies", "read_grid"]
