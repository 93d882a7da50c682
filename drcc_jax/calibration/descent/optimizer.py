"""A user's optax optimiser, or the default, in the one form that a step calls."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from drcc_jax.exceptions import InputError


@functools.lru_cache(maxsize=8)
def prepared(given: optax.GradientTransformation | None) -> optax.GradientTransformationExtraArgs:
    """The same object for the same optimiser, so that its steps are compiled once."""
    if given is None:
        # The large eps keeps Adam from turning a gradient that is only solver noise into a step.
        return optax.chain(optax.clip_by_global_norm(3.0), optax.adam(0.04, b2=0.99, eps=1e-3))
    optimizer = optax.with_extra_args_support(given)
    try:
        if _looks_ahead(optimizer):
            optimizer = _with_slow_weights(optimizer)
        toy_path.eval_shape(optimizer, 1)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            "optimizer cannot take a step from a gradient, the parameters, value=, grad= and "
            f"value_fn=, which is all that calibrate gives it. {type(error).__name__}: {error}"
        ) from error
    return optimizer


@functools.partial(jax.jit, static_argnums=(0, 1))
def toy_path(optimizer: optax.GradientTransformationExtraArgs, steps: int) -> jax.Array:
    """The size of each step on a fixed problem in three unknowns."""

    def step(carry: tuple[jax.Array, optax.OptState], count: jax.Array) -> tuple[tuple, jax.Array]:
        def loss(point: jax.Array) -> jax.Array:
            return jnp.array([1e-3, 0.3, 5.0]) @ jnp.sqrt(1 + (point - jnp.cos(count)) ** 2)

        point, state = carry
        value, gradient = jax.value_and_grad(loss)(point)
        change, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        return (point + change, state), jnp.abs(change)

    start = jnp.zeros(3)
    return jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(float(steps)))[1]


def _looks_ahead(optimizer: optax.GradientTransformation) -> bool:
    def is_lookahead(node: object) -> bool:
        return isinstance(node, optax.LookaheadState)

    state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(jnp.zeros(3)))
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))


def _with_slow_weights(
    lookahead: optax.GradientTransformationExtraArgs,
) -> optax.GradientTransformationExtraArgs:
    """Lookahead wants fast and slow parameters. The run moves the fast; the state has the rest.

    The slow ones are kept as their lead on the fast, which stays true when a step is shortened.
    """

    def init(fast: optax.Params) -> optax.OptState:
        lead = jax.tree.map(jnp.zeros_like, fast)
        return lookahead.init(optax.LookaheadParams.init_synced(fast)), lead

    def update(gradient: optax.Updates, state: Any, fast: Any = None, **extra: Any) -> Any:
        inner, lead = state
        both = optax.LookaheadParams(fast, jax.tree.map(jnp.add, fast, lead))
        change, inner = lookahead.update(gradient, inner, both, **extra)
        lead = jax.tree.map(lambda x, slow, quick: x + slow - quick, lead, change.slow, change.fast)
        return change.fast, (inner, lead)

    return optax.GradientTransformationExtraArgs(init, update)
