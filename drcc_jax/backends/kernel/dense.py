"""A Gram matrix, its Cholesky factor and its solve. At our sizes a BLAS call would cost more."""

import math

import numpy as np

from drcc_jax.backends.kernel.fours import NOTHING, plus
from drcc_jax.backends.kernel.jit import allocating, in_place
from drcc_jax.backends.kernel.structures import Floats, add_multiple, dot


@allocating
def padded_lines(size: int, width: int) -> Floats:
    """Room for :func:`add_gram`'s lines, from a cache line's edge: split loads halve its speed."""
    room = np.empty((size + 3) * width + 8)
    start = -np.int64(room.ctypes.data) // 8 % 8
    return room[start : start + (size + 3) * width].reshape((size + 3, width))


@in_place
def add_gram(lines: Floats, size: int, full: int, product: Floats) -> None:
    """Add lines · linesᵀ's upper triangle. From line ``full`` on, the left half is zero.

    It works on four lines by four, so both arrays need three lines more than ``size``.
    """
    width = lines.shape[1]
    for right in range(0, size, 4):
        start = 0 if right < full else width // 2
        e, f = lines[right, start:], lines[right + 1, start:]
        g, h = lines[right + 2, start:], lines[right + 3, start:]
        for left in range(0, right + 1, 4):
            a, b = lines[left, start:], lines[left + 1, start:]
            c, d = lines[left + 2, start:], lines[left + 3, start:]
            first = second = third = fourth = NOTHING
            for index in range(len(a)):
                values = (e[index], f[index], g[index], h[index])
                first, second = plus(first, a[index], values), plus(second, b[index], values)
                third, fourth = plus(third, c[index], values), plus(fourth, d[index], values)
            for offset in range(4):
                product[left, right + offset] += first[offset]
                product[left + 1, right + offset] += second[offset]
                product[left + 2, right + offset] += third[offset]
                product[left + 3, right + offset] += fourth[offset]


@in_place
def cholesky(matrix: Floats, size: int) -> None:
    """Replace the upper triangle by U with UᵀU = matrix, its diagonal inverted; NaN on failure."""
    for row in range(size):
        line = matrix[row, row:size]
        whole = row - row % 4
        for above in range(0, whole, 4):
            a, b = matrix[above, row:size], matrix[above + 1, row:size]
            c, d = matrix[above + 2, row:size], matrix[above + 3, row:size]
            of_a, of_b, of_c, of_d = a[0], b[0], c[0], d[0]
            for index in range(len(line)):
                line[index] -= of_a * a[index] + of_b * b[index] + of_c * c[index] + of_d * d[index]
        for above in range(whole, row):
            add_multiple(line, -matrix[above, row], matrix[above, row:size])
        inverse = 1 / math.sqrt(line[0])
        for index in range(len(line)):
            line[index] *= inverse
        line[0] = inverse


@in_place
def cholesky_solve(factor: Floats, values: Floats) -> None:
    size = len(values)
    for row in range(size):
        values[row] *= factor[row, row]
        add_multiple(values[row + 1 :], -values[row], factor[row, row + 1 : size])
    for row in range(size - 1, -1, -1):
        known = dot(values[row + 1 :], factor[row, row + 1 : size])
        values[row] = (values[row] - known) * factor[row, row]
