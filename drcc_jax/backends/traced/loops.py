"""Loops and branches in which a batch pays only for the items that need them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from drcc_jax.arrays import Array, PyTree
from drcc_jax.backends.control import per_device
from drcc_jax.backends.precision import in_float64


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def loop(
    running: Callable[[PyTree], PyTree], advance: Callable[[PyTree], PyTree], state: PyTree
) -> PyTree:
    return lax.while_loop(running, lambda state: per_device(advance(state)), per_device(state))


def if_any(needed: Array, function: Callable[[], PyTree], default: PyTree) -> PyTree:
    """``function() if needed else default``. A batch skips it only if no item needs it."""
    return loop(lambda state: state[0], lambda _: (False, function()), (needed, default))[1]


def rarely(
    needed: Array, function: Callable[..., PyTree], default: PyTree, *args: PyTree
) -> PyTree:
    """``function(*args) if needed else default``, where only the items that need it pay.

    Under ``vmap`` a plain ``lax.cond`` runs both branches for the whole batch. ``function`` may
    not close over traced values, and the result has no derivative.
    """
    # Jitted so that the batching rule below reuses the trace.
    return _rarely(needed, jax.jit(function), default, args)


def _rarely(
    needed: Array, function: Callable[..., PyTree], default: PyTree, args: PyTree
) -> PyTree:
    @jax.custom_batching.custom_vmap
    def choose(needed: Array, default: PyTree, args: PyTree) -> PyTree:
        return lax.cond(needed, lambda: per_device(function(*args)), lambda: per_device(default))

    @choose.def_vmap
    @in_float64
    def choose_each(size: int, batched: PyTree, *operands: PyTree) -> tuple[PyTree, PyTree]:
        def with_batch_axis(has_axis: bool, leaf: jax.Array) -> jax.Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        needed, default = jax.tree.map(with_batch_axis, tuple(batched[:2]), operands[:2])

        def one_by_one(needed: Array, default: PyTree, args: PyTree) -> PyTree:
            def item(index: jax.Array) -> PyTree:
                own = jax.tree.map(lambda has, leaf: leaf[index] if has else leaf, batched[2], args)
                return choose(needed[index], jax.tree.map(lambda leaf: leaf[index], default), own)

            return lax.map(item, jnp.arange(size))

        result = _rarely(needed.any(), one_by_one, default, (needed, default, operands[2]))
        return result, jax.tree.map(lambda _: True, result)

    return choose(needed, default, args)
