"""Four lines of a matrix at a time. A loop over one line waits for memory more than it computes."""

import numpy as np

from drcc_jax.backends.kernel.jit import in_place
from drcc_jax.backends.kernel.structures import Floats

Four = tuple[float, float, float, float]
NOTHING = (0.0, 0.0, 0.0, 0.0)


@in_place
def four(matrix: Floats, line: int, column: int) -> Four:
    """A column's entries from ``line`` on. Past the matrix's end its last line stands in."""
    last = len(matrix) - 1
    return (
        matrix[np.uint64(line), column],
        matrix[np.uint64(line + 1 if line + 1 < last else last), column],
        matrix[np.uint64(line + 2 if line + 2 < last else last), column],
        matrix[np.uint64(line + 3 if line + 3 < last else last), column],
    )


@in_place
def take_four(values: Floats, start: int) -> Four:
    """With zeros past the end."""
    left = len(values) - start
    return (
        values[start],
        values[start + 1] if left > 1 else 0.0,
        values[start + 2] if left > 2 else 0.0,
        values[start + 3] if left > 3 else 0.0,
    )


@in_place
def put_four(values: Floats, start: int, entries: Four) -> None:
    """As many as fit."""
    for offset in range(4):
        if start + offset < len(values):
            values[start + offset] = entries[offset]


@in_place
def plus(sums: Four, factor: float, values: Four) -> Four:
    return (
        sums[0] + factor * values[0],
        sums[1] + factor * values[1],
        sums[2] + factor * values[2],
        sums[3] + factor * values[3],
    )


@in_place
def inner(left: Four, right: Four) -> float:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2] + left[3] * right[3]
