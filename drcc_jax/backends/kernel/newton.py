"""The linear system behind every interior-point step, polishing step and derivative.

    M·dx + Jᵀ·dy = right_x
    J·dx − E·dy  = right_y

M = diag(quadratic) + Σ weights · normal·normalᵀ is block-diagonal by unit. J has two lines for each
row and island: ``first · factors @ (p + slope·d)`` and ``weight · factors @ d``. Eliminating dx
leaves one small dense Cholesky, of the lines that are not zero.
"""

import math
from typing import NamedTuple

import numpy as np

from drcc_jax.backends.kernel.dense import cholesky, cholesky_solve, gram
from drcc_jax.backends.kernel.jit import allocating, in_place
from drcc_jax.backends.kernel.structures import (
    Floats,
    Integers,
    Problem,
    add_multiple,
    dot,
    fill,
    zeros,
)
from drcc_jax.backends.method import (
    DUAL_REGULARISATION,
    PRIMAL_REGULARISATION,
    RELATIVE_REGULARISATION,
)

# The lines of ``NewtonSystem.coupling``, which has a column for each row and island.
FIRST, SLOPE, WEIGHT, E11, E12, E22 = range(6)
# The lines of ``NewtonSystem.pivots``.
_ROOT_P, _ROOT_D, _P_ON_D, _Y_ON_P, _PIVOT_Y, _OWN_P = range(6)


class NewtonSystem(NamedTuple):
    """The caller sets ``weights``, and ``coupling`` for the rows.

    Attributes:
        places: where each of J's lines is in ``jacobian``, or −1; then how many there are.
        jacobian: J·M^-½. Its Gram matrix stays positive semidefinite in floating point.
    """

    weights: Floats
    coupling: Floats
    pivots: Floats
    places: Integers
    jacobian: Floats
    schur: Floats
    scratch: Floats


@allocating
def newton_system(problem: Problem) -> NewtonSystem:
    limits, units = problem.local.bounds.shape
    count = len(problem.factors)
    padded = 2 * count + 3
    return NewtonSystem(
        zeros(limits, units),
        zeros(6, count),
        zeros(6, units),
        np.empty(2 * count + 1, np.int64),
        np.empty((padded, 2 * units)),
        np.empty((padded, padded)),
        zeros(2, 2 * (units + count)),
    )


@in_place
def _factorise_units(
    quadratic: Floats, normals: Floats, weights: Floats, shift: float, pivots: Floats
) -> None:
    """LDLᵀ of each block in the order y, p, d, with pivots as sums of squares.

    The weights span twenty orders of magnitude, so a pivot found by subtraction is noise.
    """
    variables, limits, units = normals.shape
    fill(pivots, 0.0)
    on_y, pivot_y, y_on_p = normals[variables - 1], pivots[_PIVOT_Y], pivots[_Y_ON_P]
    own_p, p_on_d, pivot_p, pivot_d = (
        pivots[_OWN_P],
        pivots[_P_ON_D],
        pivots[_ROOT_P],
        pivots[_ROOT_D],
    )
    if variables == 3:
        for unit in range(units):
            pivot_y[unit] = quadratic[2, unit] + shift
            for limit in range(limits):
                weighted = weights[limit, unit] * on_y[limit, unit]
                pivot_y[unit] += weighted * on_y[limit, unit]
                y_on_p[unit] += weighted * normals[0, limit, unit]
            y_on_p[unit] /= pivot_y[unit]
            own_p[unit] = (quadratic[2, unit] + shift) * y_on_p[unit] ** 2
    for limit in range(limits):
        for unit in range(units):
            on_p = normals[0, limit, unit] - y_on_p[unit] * on_y[limit, unit]
            pivot_p[unit] += weights[limit, unit] * on_p * on_p
            p_on_d[unit] += weights[limit, unit] * on_p * normals[1, limit, unit]
    for unit in range(units):
        own_p[unit] += quadratic[0, unit] + shift
        pivot_p[unit] += own_p[unit]
        p_on_d[unit] /= pivot_p[unit]
    for limit in range(limits):
        for unit in range(units):
            on_p = normals[0, limit, unit] - y_on_p[unit] * on_y[limit, unit]
            on_d = normals[1, limit, unit] - p_on_d[unit] * on_p
            pivot_d[unit] += weights[limit, unit] * on_d * on_d
    for unit in range(units):
        own_d = quadratic[1, unit] + shift + own_p[unit] * p_on_d[unit] * p_on_d[unit]
        pivot_d[unit] = 1 / math.sqrt(own_d + pivot_d[unit])
        pivot_p[unit] = 1 / math.sqrt(pivot_p[unit])


@in_place
def factorise(problem: Problem, system: NewtonSystem, price: float) -> None:
    """``price`` is the size of the multipliers, by which the regularisation is scaled."""
    local, factors = problem.local, problem.factors
    weights, coupling, pivots, places, jacobian, schur, _ = system
    count, units = factors.shape
    _factorise_units(local.quadratic, local.normals, weights, PRIMAL_REGULARISATION * price, pivots)
    for island in range(problem.rows.shape[1], count):
        coupling[FIRST, island] = coupling[WEIGHT, island] = 1.0
        coupling[E11, island] = coupling[E22, island] = DUAL_REGULARISATION / price

    size = full = 0
    root_p, root_d, p_on_d, responds = (
        pivots[_ROOT_P],
        pivots[_ROOT_D],
        pivots[_P_ON_D],
        local.responds,
    )
    for side in range(2):
        full = size
        for row in range(count):
            on_p = coupling[FIRST, row] if side == 0 else 0.0
            on_d = on_p * coupling[SLOPE, row] if side == 0 else coupling[WEIGHT, row]
            places[side * count + row] = -1
            if on_p != 0 or on_d != 0 or coupling[E12, row] != 0:
                places[side * count + row] = size
                of_p, of_d, factor = jacobian[size, :units], jacobian[size, units:], factors[row]
                for unit in range(units):
                    of_p[unit] = on_p * factor[unit] * root_p[unit]
                for unit in range(units):
                    mixed = on_d * responds[unit] - on_p * p_on_d[unit]
                    of_d[unit] = mixed * factor[unit] * root_d[unit]
                size += 1
    places[2 * count] = size
    fill(jacobian[size : size + 3], 0.0)
    gram(jacobian, size, full, schur)
    for row in range(count):
        first, second = places[row], places[count + row]
        if first >= 0:
            schur[first, first] += (
                RELATIVE_REGULARISATION * schur[first, first] + coupling[E11, row]
            )
        if second >= 0:
            inflation = RELATIVE_REGULARISATION * schur[second, second]
            schur[second, second] += inflation + coupling[E22, row]
        if first >= 0 and second >= 0:
            schur[first, second] += coupling[E12, row]
    cholesky(schur, size)


@in_place
def solve(system: NewtonSystem, x: Floats, y: Floats) -> None:
    """Replace right_x and right_y, of shape (2, rows + islands), by dx and dy."""
    _, coupling, pivots, places, jacobian, schur, scratch = system
    units, count = x.shape[1], coupling.shape[1]
    half, dy = scratch[0, : 2 * units], scratch[1, : places[2 * count]]
    half_p, half_d, right_y = half[:units], half[units:], x[len(x) - 1]
    for unit in range(units):
        right_p = x[0, unit] - pivots[_Y_ON_P, unit] * right_y[unit]
        half_p[unit] = right_p * pivots[_ROOT_P, unit]
        half_d[unit] = (x[1, unit] - pivots[_P_ON_D, unit] * right_p) * pivots[_ROOT_D, unit]
    for side in range(2):
        for row in range(count):
            place = places[side * count + row]
            if place >= 0:
                dy[place] = (
                    dot(jacobian[place, side * units :], half[side * units :]) - y[side, row]
                )
    cholesky_solve(schur, dy)
    for side in range(2):
        for row in range(count):
            place = places[side * count + row]
            if place >= 0:
                y[side, row] = dy[place]
                add_multiple(half[side * units :], -dy[place], jacobian[place, side * units :])
            else:
                y[side, row] /= -coupling[E22 if side else E11, row]
    for unit in range(units):
        x[1, unit] = half_d[unit] * pivots[_ROOT_D, unit]
        x[0, unit] = half_p[unit] * pivots[_ROOT_P, unit] - pivots[_P_ON_D, unit] * x[1, unit]
    if len(x) == 3:
        for unit in range(units):
            x[2, unit] = x[2, unit] / pivots[_PIVOT_Y, unit] - pivots[_Y_ON_P, unit] * x[0, unit]
