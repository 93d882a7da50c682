"""DC power flow, for two columns at once."""

import numpy as np

from drcc_jax.backends.kernel.jit import allocating, in_place
from drcc_jax.backends.kernel.structures import Floats, Flows, Sparse, zeros


@in_place
def add_product(matrix: Sparse, transposed: int, source: Floats, target: Floats) -> None:
    """target += matrix @ source. The transpose takes the entries last to first."""
    rows, columns, count = (
        matrix.places[transposed],
        matrix.places[1 - transposed],
        len(matrix.values),
    )
    for step in range(count):
        entry = np.uint64(count - 1 - step if transposed else step)
        row, column, value = rows[entry], columns[entry], matrix.values[entry]
        first, second = value * source[column, 0], value * source[column, 1]
        target[row, 0] += first
        target[row, 1] += second


@allocating
def solve_angles(flows: Flows, values: Floats) -> None:
    """``grid.flow_solver.SymmetricSolver.solve``, in place."""
    add_product(flows.elimination, 0, values, values)
    size = len(flows.core)
    core = zeros(2, size)
    for index in range(size):
        core[0, index], core[1, index] = values[flows.core[index], 0], values[flows.core[index], 1]
    for unknown in range(len(values)):
        values[unknown, 0] *= flows.inverse_pivots[unknown]
        values[unknown, 1] *= flows.inverse_pivots[unknown]
    for row in range(size):
        first = second = 0.0
        for index in range(size):
            first += flows.core_inverse[row, index] * core[0, index]
            second += flows.core_inverse[row, index] * core[1, index]
        values[flows.core[row], 0], values[flows.core[row], 1] = first, second
    add_product(flows.elimination, 1, values, values)
