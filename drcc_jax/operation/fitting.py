"""The statistical start: quantile regression of the total error and of each site's."""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from drcc_jax.arrays import Array, Floats, Scalar, xp
from drcc_jax.operation.band import length
from drcc_jax.operation.history import History
from drcc_jax.operation.model import Model, Weights

_ROUNDS, _STEPS_PER_ROUND = 10, 40
_SITES_WEIGHT = 0.2
_RIDGE = 8.0
_BATCH_ENTRIES, _LEAST_BATCH, _MOST_BATCH = 1 << 20, 32, 512
_LONGEST_MEMORY = 48.0
_DEFAULT = optax.adam(optax.cosine_decay_schedule(0.05, _ROUNDS * _STEPS_PER_ROUND))
_FOR_OWN_MODELS = optax.adam(optax.cosine_decay_schedule(0.02, _ROUNDS * _STEPS_PER_ROUND))


class _Score(NamedTuple):
    """``tails`` is the share of totals to leave below and above; ``units`` are in MW."""

    tails: Floats
    radius: float
    units: Floats
    ridge: float


def independent_rows(history: History) -> float:
    """How many independent rows the history is worth, by the total's lag-1 autocorrelation."""
    total = history.errors.sum(axis=1)
    total = total - total.mean()
    correlation = max(total[1:] @ total[:-1] / max(total @ total, 1e-300), 0.0)
    return len(total) * max((1 - correlation) / (1 + correlation), 1 / _LONGEST_MEMORY)


def fit_quantiles(
    model: Model,
    rows: History,
    target: float,
    seed: int,
    *,
    below: float = 0.5,
    held_out: History | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> Model:
    """Fit the edges of μ ± zσ by the pinball loss, with the share ``below`` of misses below.

    The default model is held near the static fit by a ridge that fades as the data grows. Any
    other stops where it does best on ``held_out``.
    """
    permitted, sites = 1 - target, rows.errors.shape[1]
    spread = np.asarray(_directions(rows.errors.T)).std(axis=1)
    score = _Score(
        tails=permitted * np.array([below, 1 - below]),
        radius=NormalDist().inv_cdf(1 - permitted / 2),
        units=np.maximum(spread, 1e-3 * spread.max() + 1e-6),
        ridge=0.0 if model.is_own else _RIDGE / independent_rows(rows),
    )
    optimizer = optimizer or (_FOR_OWN_MODELS if model.is_own else _DEFAULT)
    size = int(np.clip(_BATCH_ENTRIES // sites**2, _LEAST_BATCH, _MOST_BATCH))
    random, state, models = np.random.default_rng(seed), optimizer.init(model.weights), [model]
    for _ in range(_ROUNDS):
        drawn = random.integers(len(rows), size=(_STEPS_PER_ROUND, size))
        model, state = _round(optimizer, model, state, score, _arrays(rows.take(drawn)))
        models.append(model)
    if held_out is None:
        return model
    sample = _arrays(held_out.take(slice(None, None, len(held_out) // (8 * size) + 1)))
    losses = [float(_jitted_loss(one.weights, one, score, sample)) for one in models]
    return models[int(np.argmin(np.nan_to_num(losses, nan=np.inf)))]


def descend(
    optimizer: optax.GradientTransformation,
    weights: Weights,
    state: optax.OptState,
    loss: Callable[[Weights], jax.Array],
    value: Scalar,
    gradient: Weights,
) -> tuple[Weights, optax.OptState]:
    """One step of any optimiser, also of one that searches along a line."""
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, weights, value=value, grad=gradient, value_fn=loss
    )
    return optax.apply_updates(weights, updates), state


def _arrays(rows: History) -> tuple[Floats, Floats, Floats]:
    return rows.forecast, rows.features, rows.errors


@functools.partial(jax.jit, static_argnums=0)
def _round(
    optimizer: optax.GradientTransformation,
    model: Model,
    state: optax.OptState,
    score: _Score,
    batches: tuple[Array, ...],
) -> tuple[Model, optax.OptState]:
    def step(carry: tuple[Weights, optax.OptState], batch: tuple[Array, ...]) -> tuple:
        loss = functools.partial(_loss, model=model, score=score, batch=batch)
        return descend(optimizer, *carry, loss, *jax.value_and_grad(loss)(carry[0])), None

    (weights, state), _ = jax.lax.scan(step, (model.weights, state), batches)
    return model.with_weights(weights), state


def _loss(weights: Weights, model: Model, score: _Score, batch: tuple[Array, ...]) -> jax.Array:
    sites = batch[2].shape[1]
    tails = jnp.full((2, 2 * sites + 1), score.tails.mean()).at[:, 0].set(score.tails)
    importance = jnp.full(2 * sites + 1, _SITES_WEIGHT / sites).at[0].set(1.0)

    def of_row(forecast: Array, features: Array, error: Array) -> jax.Array:
        mu, factor = model.with_weights(weights)(forecast, features)
        offset, width = _directions(error - mu), score.radius * length(_directions(factor))
        excess = (jnp.stack([-offset, offset]) - width) / score.units
        return (jax.nn.relu(excess) / tails - excess).sum(axis=0) @ importance

    loss = jax.vmap(of_row)(*batch).mean()
    if model.is_own:
        return loss
    sizes = {"total": 1.0, "contrast": _SITES_WEIGHT, "sites": _SITES_WEIGHT / sites}
    return loss + score.ridge * sum(sizes[name] * jnp.sum(weights[name] ** 2) for name in sizes)


_jitted_loss = jax.jit(_loss)


def _directions(by_site: Array) -> Array:
    """The total, which reserves cover; each site; and each against the rest, as lines see them."""
    total = by_site.sum(axis=0, keepdims=True)
    return xp.concatenate([total, by_site, by_site - total / len(by_site)])
