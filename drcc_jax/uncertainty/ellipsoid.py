"""The mean, covariance factor and support radius of a history of forecast errors."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import qr, solve_triangular

from drcc_jax.exceptions import InputError
from drcc_jax.uncertainty.inputs import error_table, plain_number


class Ellipsoid(NamedTuple):
    """The errors μ + L z with ‖z‖ ≤ r, as a pytree.

    Attributes:
        mu: the mean μ, MW, one a site.
        sigma_sqrt: a square L with L Lᵀ = Σ, the covariance.
        radius: r, in standard deviations.
    """

    mu: jax.Array
    sigma_sqrt: jax.Array
    radius: jax.Array


def estimate(errors: Any, trim: float = 0.001) -> Ellipsoid:
    """Fit μ, Σ^½ and r to forecast errors, without their outliers.

    The ⌊trim · rows⌋ rows of largest Mahalanobis distance are dropped. μ and Σ are the mean and
    the unbiased covariance of the rest, and r is the largest distance among them under that μ
    and Σ. ``sigma_sqrt`` is the Cholesky factor. Where a column is constant or a combination of
    others, it has a column of zeros, and distances are measured within the span of the data.

    The result is differentiable in ``errors``; a dropped row has derivative zero. Concrete data
    is fitted in float64 whatever JAX's setting. Traced data that is not finite gives NaN.

    Args:
        errors: rows by sites, actual minus forecast injection, MW. A vector is one site.
        trim: the share of rows to drop, at least 0 and below 0.5. It cannot be traced.

    >>> stats = estimate([[-1.0], [0.0], [1.0], [50.0]], trim=0.25)
    >>> [round(float(part.sum()), 6) for part in stats]
    [0.0, 1.0, 1.0]
    """
    table = error_table(errors)
    dropped = outlier_count(table.shape, trim)
    precision = float(jnp.finfo(jnp.promote_types(table.dtype, jnp.float32)).eps)
    if not isinstance(table, np.ndarray):
        return _fit(table.astype(float), dropped, precision)
    with jax.enable_x64(True), jax.core.eval_context():
        parts = jax.device_get(_fit(table.astype(float, copy=False), dropped, precision))
    return Ellipsoid(*(jnp.asarray(part, dtype=float) for part in parts))


def outlier_count(shape: tuple[int, ...], trim: Any) -> int:
    """How many rows ``trim`` drops, provided that enough remain."""
    rows, sites = shape
    share = plain_number("trim", trim)
    if not 0 <= share < 0.5:
        raise InputError(
            f"trim is the share of rows to drop and must be in [0, 0.5), but is {share}. "
            "For 0.1%, pass 0.001."
        )
    # 0.29 * 100 is 28.999999999999996.
    dropped = math.floor(round(share * rows, 6))
    if rows - dropped <= sites:
        raise InputError(
            f"errors has too few rows: {rows - dropped} after trimming, where {sites} site(s) "
            f"need at least {sites + 1}. Each row is one time and each column one site."
        )
    return dropped


@functools.partial(jax.jit, static_argnums=(1, 2))
def _fit(table: jax.Array, dropped: int, precision: float) -> Ellipsoid:
    finite = jnp.isfinite(table).all()
    table = jnp.where(finite, table, 0)
    kept = jnp.ones(len(table), bool)
    if dropped:
        *_, scores = _whiten(jax.lax.stop_gradient(table), kept, precision)
        _, outliers = jax.lax.top_k(jnp.sum(scores**2, axis=1), dropped)
        kept = kept.at[outliers].set(False)
    mu, factor, scores = _whiten(table, kept, precision)
    farthest = jnp.max(jnp.sum(scores**2, axis=1))
    radius = jnp.where(farthest == 0, 0, jnp.sqrt(jnp.where(farthest == 0, 1, farthest)))
    return Ellipsoid(*(jnp.where(finite, part, jnp.nan) for part in (mu, factor, radius)))


def _whiten(
    table: jax.Array, kept: jax.Array, precision: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """μ, L and the scores z of the kept rows, with row = μ + L z. Other rows score zero."""
    count = kept.sum().astype(table.dtype)
    # Measured from one of its own rows, a constant column is exactly zero.
    origin = jax.lax.stop_gradient(table[jnp.argmax(kept)])
    shifted = jnp.where(kept[:, None], table - origin, 0)
    offset = shifted.sum(axis=0) / count
    centred = jnp.where(kept[:, None], shifted - offset, 0)

    spread = jax.lax.stop_gradient(jnp.abs(centred).max(axis=0))
    varies = spread > 4 * precision * jnp.abs(origin)
    unit = jnp.where(varies, spread, 1)
    scaled = centred / unit / jnp.sqrt(count - 1)
    basis, independent = _whitening_basis(jax.lax.stop_gradient(scaled) * varies, precision)

    # The basis is a constant, so this Cholesky factor, though close to I, carries the derivative.
    rough = scaled @ basis
    correction = jnp.linalg.cholesky(rough.T @ rough + jnp.diag(~independent))
    orthonormal = rough @ jnp.linalg.inv(correction).T
    factor = unit[:, None] * (scaled.T @ orthonormal)
    factor = jnp.where(independent[:, None], jnp.tril(factor), factor)
    return origin + offset, factor, orthonormal * jnp.sqrt(count - 1)


def _whitening_basis(columns: jax.Array, precision: float) -> tuple[jax.Array, jax.Array]:
    """A triangular B that makes the independent ``columns`` orthonormal and the others zero.

    QR keeps the digits of nearly collinear columns, which forming the covariance would lose.
    """
    triangle = jnp.linalg.qr(columns, mode="r")
    norms = jnp.linalg.norm(triangle, axis=0)
    norms = jnp.where(norms > 0, norms, 1)
    pivoted, order = qr(triangle / norms, mode="r", pivoting=True)
    # The variance that this ignores is 1e-12 of the column's, or its rounding error in float32.
    tolerance = max(math.sqrt(precision), 1e-6)
    independent = (jnp.abs(jnp.diag(pivoted)) > tolerance)[jnp.argsort(order)]
    padded = jnp.vstack([triangle * independent, jnp.diag(~independent)])
    triangle = jnp.linalg.qr(padded, mode="r")
    triangle *= jnp.sign(jnp.diag(triangle))[:, None]
    inverse = solve_triangular(triangle, jnp.eye(len(triangle), dtype=triangle.dtype))
    return inverse * independent * independent[:, None], independent
