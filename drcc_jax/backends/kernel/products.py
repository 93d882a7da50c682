"""The constraint matrix of a working set, applied in both directions."""

from drcc_jax.backends.kernel.jit import in_place
from drcc_jax.backends.kernel.structures import Floats, fill


@in_place
def limit_values(normals: Floats, x: Floats, values: Floats) -> None:
    """values = normals · x, by limit and unit."""
    for limit in range(normals.shape[1]):
        for unit in range(normals.shape[2]):
            values[limit, unit] = (
                normals[0, limit, unit] * x[0, unit] + normals[1, limit, unit] * x[1, unit]
            )
        if len(normals) == 3:
            for unit in range(normals.shape[2]):
                values[limit, unit] += normals[2, limit, unit] * x[2, unit]


@in_place
def add_limit_forces(normals: Floats, weights: Floats, force: Floats) -> None:
    """force += each unit's normals, summed with these weights."""
    for variable in range(len(normals)):
        for limit in range(normals.shape[1]):
            for unit in range(normals.shape[2]):
                force[variable, unit] += normals[variable, limit, unit] * weights[limit, unit]


@in_place
def row_flows(factors: Floats, responds: Floats, x: Floats, flows: Floats) -> None:
    """The f and t of each row, and the sums of p and d in each island."""
    for row in range(len(factors)):
        f, t = 0.0, 0.0
        for unit in range(len(responds)):
            f += factors[row, unit] * x[0, unit]
            t += factors[row, unit] * x[1, unit] * responds[unit]
        flows[0, row], flows[1, row] = f, t


@in_place
def row_forces(factors: Floats, responds: Floats, weights: Floats, force: Floats) -> None:
    """The transpose of :func:`row_flows`."""
    fill(force, 0.0)
    for row in range(len(factors)):
        on_f, on_t = weights[0, row], weights[1, row]
        if on_f != 0 or on_t != 0:
            for unit in range(len(responds)):
                force[0, unit] += on_f * factors[row, unit]
                force[1, unit] += on_t * factors[row, unit] * responds[unit]
