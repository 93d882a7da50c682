"""The count in JAX, for ``jit`` and ``vmap``."""

import jax
import jax.numpy as jnp

from drcc_jax.arrays import Array
from drcc_jax.counting.limits import CHUNK_ENTRIES, CHUNK_ROWS, Limits, Tally
from drcc_jax.opf.system import System


def count_traced(system: System, limits: Limits, errors: Array) -> Tally:
    elements = limits.generator_room.size + limits.line_room.size
    chunks = -(-len(errors) // min(CHUNK_ROWS, CHUNK_ENTRIES // elements + 1))
    size = -(-len(errors) // chunks)
    padded = jnp.pad(jnp.asarray(errors, float), ((0, chunks * size - len(errors)), (0, 0)))
    is_row = jnp.arange(chunks * size) < len(errors)

    def add_chunk(counts: list, chunk: tuple[Array, Array]) -> tuple[list, Array]:
        rows, counted = chunk
        totals = jnp.matmul(rows, limits.island_sites.T, precision="highest")
        response = limits.generator_slope[None] * totals[:, None, system.generator_island]
        flows = jnp.matmul(rows, limits.line_factors.T, precision="highest")
        generators = (response > limits.generator_room[None]) & counted[:, None, None]
        both_ways = jnp.stack([flows, -flows], axis=1)
        lines = (both_ways > limits.line_room[None]) & counted[:, None, None]
        balance = limits.unbalanced(totals) & counted
        failed = generators.any(axis=(1, 2)) | lines.any(axis=(1, 2)) | balance
        new = [broken.sum(axis=0, dtype=int) for broken in (generators, lines, balance)]
        return jax.tree.map(jnp.add, counts, new), ~failed

    shapes = limits.generator_room.shape, limits.line_room.shape, ()
    counts, held = jax.lax.scan(
        add_chunk,
        [jnp.zeros(shape, int) for shape in shapes],
        (padded.reshape(chunks, size, -1), is_row.reshape(chunks, size)),
    )
    return Tally(held.ravel()[: len(errors)], *counts)
