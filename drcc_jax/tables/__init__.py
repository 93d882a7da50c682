"""Read forecast errors from the tables that operators export."""

from drcc_jax.tables.reader import read_errors
from drcc_jax.tables.result import ErrorTable

__all__ = ["ErrorTable", "read_errors"]
