"""Conditions that keep their meaning under ``vmap`` and ``shard_map``."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def per_device(tree: Any) -> Any:
    """Inside ``shard_map``, mark every value as differing by device; elsewhere do nothing.

    ``shard_map`` wants a loop's start, or both branches of a condition, marked as the result is.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Any) -> Any:
        marked = jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(axis for axis in axes if axis not in marked), to="varying")

    return jax.tree.map(mark, tree) if axes else tree


def either(needed: jax.Array, general: Callable[..., Any], quick: Callable[..., Any]) -> Any:
    """``general if needed else quick``, for two functions that agree wherever both apply.

    A batch takes ``general`` if any item needs it.
    """

    def chosen(*args: Any) -> Any:
        return lax.cond(
            in_any_item(needed),
            lambda: per_device(general(*args)),
            lambda: per_device(quick(*args)),
        )

    return chosen


@jax.custom_batching.custom_vmap
def in_any_item(flag: jax.Array) -> jax.Array:
    """Under ``vmap``, whether any item has the flag, so that a condition stays a condition."""
    return flag


@in_any_item.def_vmap
def in_any_item_of_batch(_: int, __: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_item(flags.any()), False
