"""Checks on the numbers that a caller passes in."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from drcc_jax.exceptions import InputError


def real_array(name: str, values: ArrayLike) -> np.ndarray | jax.Array:
    """Floating-point ``values``: a NumPy array if they are concrete, a JAX array if traced."""
    try:
        array = np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        array = jnp.asarray(values)  # type: ignore[assignment]
    except ValueError:
        raise InputError(f"{name} is ragged: its rows must all have the same length.") from None
    if array.dtype == object:
        array = _from_objects(name, array)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        if not jnp.issubdtype(array.dtype, jnp.integer):
            kind = "text" if array.dtype.kind in "SUT" else f"{array.dtype} values"
            raise InputError(f"{name} must hold real numbers, not {kind}.")
        array = array.astype(float)
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(np.ma.asarray(values)), np.nan, array)
    return array


def error_table(errors: ArrayLike) -> np.ndarray | jax.Array:
    """``errors`` as rows by sites, finite if concrete. A vector is one site's history."""
    table = real_array("errors", errors)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] == 0:
        raise InputError(
            f"errors has shape {table.shape}, but must be rows by sites, with at least one site. "
            "Use jax.vmap for a batch of tables."
        )
    if isinstance(table, np.ndarray) and not np.isfinite(table).all():
        bad = ~np.isfinite(table)
        row, site = np.unravel_index(np.argmax(bad), bad.shape)
        raise InputError(
            f"errors is NaN or infinite in {bad.any(axis=1).sum():,} of {len(table):,} rows, "
            f"first at errors[{row}, {site}]. Drop or fill those rows."
        )
    return table


def plain_number(name: str, value: ArrayLike) -> float:
    """One concrete number, for a setting that cannot be traced."""
    array = real_array(name, value)
    if not isinstance(array, np.ndarray):
        raise InputError(f"{name} cannot be traced. Under jax.jit, make it a static argument.")
    if array.ndim:
        raise InputError(f"{name} must be one number, but has shape {array.shape}.")
    # By way of its digits, so that float32's 0.001 is 0.001 and counts the same rows.
    return float(str(array))


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    for position, value in enumerate(array.flat):
        if not isinstance(value, numbers.Real):
            index = list(map(int, np.unravel_index(position, array.shape)))
            raise InputError(
                f"{name} must hold real numbers, but {name}{index or ''} is {value!r:.60}."
            )
    return array.astype(float)
