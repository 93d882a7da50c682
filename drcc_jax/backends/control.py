"""Conditions that keep their meaning under ``vmap`` and ``shard_map``."""

from collections.abc import Callable

import jax
from jax import lax

from drcc_jax.arrays import Array, PyTree


def per_device(tree: PyTree) -> PyTree:
    """Inside ``shard_map``, mark every value as differing by device; elsewhere do nothing.

    ``shard_map`` wants a loop's start, or both branches of a condition, marked as the result is.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Array) -> Array:
        marked = jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(axis for axis in axes if axis not in marked), to="varying")

    return jax.tree.map(mark, tree) if axes else tree


def either(needed: Array, general: Callable[..., PyTree], quick: Callable[..., PyTree]) -> PyTree:
    """``general if needed else quick``, for two functions that agree wherever both apply.

    A batch takes ``general`` if any item needs it.
    """

    def chosen(*args: PyTree) -> PyTree:
        return lax.cond(
            in_any_item(needed),
            lambda: per_device(general(*args)),
            lambda: per_device(quick(*args)),
        )

    return chosen


@jax.custom_batching.custom_vmap
def in_any_item(flag: Array) -> Array:
    """Under ``vmap``, whether any item has the flag, so that a condition stays a condition."""
    return flag


@in_any_item.def_vmap
def in_any_item_of_batch(_: int, __: object, flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_item(flags.any()), False
