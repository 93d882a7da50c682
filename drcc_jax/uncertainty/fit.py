"""The arithmetic of a trimmed fit, written once for NumPy and JAX arrays.

Concrete data runs on NumPy, which has float64 whatever JAX's setting and needs no compilation.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg

from drcc_jax.arrays import Array


class Fit(NamedTuple):
    """μ, L and r, and a mask of the rows that they came from."""

    mu: Array
    factor: Array
    radius: Array
    kept: Array


def trimmed_fit(table: Array, dropped: int) -> Fit:
    """Fit a finite table, rows by sites, without its ``dropped`` farthest rows."""
    xp = _library(table)
    precision = float(jnp.finfo(np.float64 if table.dtype.itemsize >= 8 else np.float32).eps)
    table = xp.asarray(table, dtype=float)
    # All True. XLA would spend a minute folding reductions over a long constant mask.
    kept = xp.isfinite(table[:, 0])
    if dropped:
        kept = _without_largest(_whiten(_constant(table), kept, precision)[2], dropped)
    mu, factor, squared_distances = _whiten(table, kept, precision)
    farthest = squared_distances.max()
    radius = xp.where(farthest == 0, 0, xp.sqrt(xp.where(farthest == 0, 1, farthest)))
    return Fit(mu, factor, radius, kept)


def _whiten(table: Array, kept: Array, precision: float) -> tuple[Array, Array, Array]:
    """μ and L of the kept rows, and each one's squared distance. Other rows have distance 0."""
    xp = _library(table)
    count = kept.sum().astype(table.dtype)
    # Measured from one of its own rows, a constant column is exactly zero.
    origin = _constant(table[xp.argmax(kept)])
    rows = xp.where(kept[:, None], table - origin, 0)
    offset = rows.sum(axis=0) / count
    rows = xp.where(kept[:, None], rows - offset, 0)

    spread = xp.abs(_constant(rows)).max(axis=0)
    varies = spread > 4 * precision * xp.abs(origin)
    unit = xp.where(varies, spread, 1)
    rows = rows / unit
    basis, independent = _whitening_basis(_constant(rows) * varies, precision)

    # The basis is a constant, so this Cholesky factor, though close to I, carries the derivative.
    scores = rows @ basis
    correction = xp.linalg.cholesky(scores.T @ scores + xp.diag(~independent))
    scores = scores @ xp.linalg.inv(correction).T
    factor = unit[:, None] / xp.sqrt(count - 1) * (rows.T @ scores)
    factor = xp.where(independent[:, None], xp.tril(factor), factor)
    return origin + offset, factor, (count - 1) * xp.einsum("ij,ij->i", scores, scores)


def _whitening_basis(columns: Array, precision: float) -> tuple[Array, Array]:
    """A triangular B that makes the independent ``columns`` orthonormal and the others zero.

    QR keeps the digits of nearly collinear columns, which forming the covariance would lose.
    """
    xp = _library(columns)
    triangle = xp.linalg.qr(columns, mode="r")
    norms = xp.linalg.norm(triangle, axis=0)
    norms = xp.where(norms > 0, norms, 1)
    triangle = triangle / norms
    linalg: ModuleType = scipy.linalg if xp is np else jax.scipy.linalg
    pivoted, order = linalg.qr(triangle, mode="r", pivoting=True)
    # The variance that this ignores is 1e-12 of the column's, or its rounding error in float32.
    tolerance = max(math.sqrt(precision), 1e-6)
    independent = (xp.abs(xp.diag(pivoted)) > tolerance)[xp.argsort(order)]
    triangle = xp.linalg.qr(xp.vstack([triangle * independent, xp.diag(~independent)]), mode="r")
    inverse = xp.linalg.inv(triangle * xp.sign(xp.diag(triangle))[:, None])
    return inverse * independent * (independent / norms)[:, None], independent


def _without_largest(values: Array, count: int) -> Array:
    if isinstance(values, np.ndarray):
        kept = np.ones(len(values), bool)
        kept[np.argpartition(-values, count - 1)[:count]] = False
        return kept
    return jnp.ones(len(values), bool).at[jax.lax.top_k(values, count)[1]].set(False)


def _library(array: Array) -> ModuleType:
    return np if isinstance(array, np.ndarray) else jnp


def _constant(array: Array) -> Array:
    return array if isinstance(array, np.ndarray) else jax.lax.stop_gradient(array)
