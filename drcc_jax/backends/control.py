"""Control flow and host calls that keep their meaning under ``vmap`` and with x64 off."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drcc_jax.backends.precision import in_float64


def select(condition: jax.Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def per_device(tree: Any) -> Any:
    """Inside ``shard_map``, mark every value as differing by device; elsewhere do nothing.

    ``shard_map`` wants a loop's start, or both branches of a condition, marked as the result is.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Any) -> Any:
        marked = jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(axis for axis in axes if axis not in marked), to="varying")

    return jax.tree.map(mark, tree) if axes else tree


def loop(running: Callable[[Any], Any], advance: Callable[[Any], Any], state: Any) -> Any:
    return lax.while_loop(running, lambda state: per_device(advance(state)), per_device(state))


def if_any(needed: jax.Array, function: Callable[[], Any], default: Any) -> Any:
    """``function() if needed else default``. A batch skips it only if no item needs it."""
    return loop(lambda state: state[0], lambda _: (False, function()), (needed, default))[1]


def either(needed: jax.Array, general: Callable[..., Any], quick: Callable[..., Any]) -> Any:
    """``general if needed else quick``, for two functions that agree wherever both apply.

    Unlike :func:`rarely` it has derivatives, and a batch takes ``general`` if any item needs it.
    """

    def chosen(needed: jax.Array, *args: Any) -> Any:
        return lax.cond(
            _in_any_item(needed),
            lambda: per_device(general(*args)),
            lambda: per_device(quick(*args)),
        )

    # Recomputing spares the quick branch from filling the general one's residuals with zeros.
    return functools.partial(jax.checkpoint(chosen, prevent_cse=False), needed)


@jax.custom_batching.custom_vmap
def _in_any_item(flag: jax.Array) -> jax.Array:
    return flag


@_in_any_item.def_vmap
def _in_any_item_of_batch(_: int, __: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_item(flags.any()), False


def rarely(needed: jax.Array, function: Callable[..., Any], default: Any, *args: Any) -> Any:
    """``function(*args) if needed else default``, where only the items that need it pay.

    Under ``vmap`` a plain ``lax.cond`` runs both branches for the whole batch. ``function`` may
    not close over traced values, and the result has no derivative.
    """
    # Jitted so that the batching rule below reuses the trace.
    return _rarely(needed, jax.jit(function), default, args)


def _rarely(needed: jax.Array, function: Callable[..., Any], default: Any, args: Any) -> Any:
    @jax.custom_batching.custom_vmap
    def choose(needed: jax.Array, default: Any, args: Any) -> Any:
        return lax.cond(needed, lambda: per_device(function(*args)), lambda: per_device(default))

    @choose.def_vmap
    @in_float64
    def choose_each(size: int, batched: Any, *operands: Any) -> tuple[Any, Any]:
        def with_batch_axis(has_axis: bool, leaf: jax.Array) -> jax.Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        needed, default = jax.tree.map(with_batch_axis, tuple(batched[:2]), operands[:2])

        def one_by_one(needed: jax.Array, default: Any, args: Any) -> Any:
            def item(index: jax.Array) -> Any:
                own = jax.tree.map(lambda has, leaf: leaf[index] if has else leaf, batched[2], args)
                return choose(needed[index], jax.tree.map(lambda leaf: leaf[index], default), own)

            return lax.map(item, jnp.arange(size))

        result = _rarely(needed.any(), one_by_one, default, (needed, default, operands[2]))
        return result, jax.tree.map(lambda _: True, result)

    return choose(needed, default, args)


def on_host(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """Call a NumPy function whose result has the shapes and types of ``like``.

    Values travel as the bits of one float64 vector, because with x64 off JAX would round the
    arguments and results of a callback to float32.
    """
    argument_layout, result_layout = jax.eval_shape(lambda: (args, like))
    result_size = sum(leaf.size for leaf in jax.tree.leaves(result_layout))

    def call(bits: Any) -> np.ndarray:
        values = np.ascontiguousarray(bits).view(np.float64).ravel()
        result = function(*_unpack(values, argument_layout))
        return _pack(result, np).view(np.uint32).reshape(-1, 2)

    bits = jax.pure_callback(
        call,
        jax.ShapeDtypeStruct((result_size, 2), np.uint32),
        lax.bitcast_convert_type(_pack(args, jnp), np.uint32),
        vmap_method="sequential",
    )
    return _unpack(lax.bitcast_convert_type(bits, np.float64), result_layout)


def _pack(tree: Any, xp: Any) -> Any:
    return xp.concatenate([xp.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves(tree)])


def _unpack(values: Any, layout: Any) -> Any:
    shapes, structure = jax.tree.flatten(layout)
    ends = np.cumsum([shape.size for shape in shapes])
    leaves = [
        values[end - shape.size : end].reshape(shape.shape).astype(shape.dtype)
        for shape, end in zip(shapes, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, leaves)
