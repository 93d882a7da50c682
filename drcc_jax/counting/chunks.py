"""Rows are counted in chunks, so that no array grows with rows times limits."""

import jax
import jax.numpy as jnp

from drcc_jax.arrays import Array

CHUNK_ENTRIES = 4_000_000
CHUNK_ROWS = 8192


def in_chunks(rows: Array, limits: int) -> tuple[jax.Array, jax.Array]:
    """Chunks by rows by sites, filled up with copies of the last row; and which are no copies."""
    chunks = -(-len(rows) // min(CHUNK_ROWS, CHUNK_ENTRIES // limits + 1))
    size = -(-len(rows) // chunks)
    padded = jnp.asarray(rows, float)
    if copies := chunks * size - len(rows):
        padded = jnp.pad(padded, ((0, copies), (0, 0)), "edge")
    is_row = jnp.arange(chunks * size) < len(rows)
    return padded.reshape(chunks, size, -1), is_row.reshape(chunks, size)
