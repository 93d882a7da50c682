"""Loops and branches in which a batch pays only for the items that need them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from drcc_jax.backends.control import per_device
from drcc_jax.backends.precision import in_float64


def select(condition: jax.Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def loop(running: Callable[[Any], Any], advance: Callable[[Any], Any], state: Any) -> Any:
    return lax.while_loop(running, lambda state: per_device(advance(state)), per_device(state))


def if_any(needed: jax.Array, function: Callable[[], Any], default: Any) -> Any:
    """``function() if needed else default``. A batch skips it only if no item needs it."""
    return loop(lambda state: state[0], lambda _: (False, function()), (needed, default))[1]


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
