"""Training through the layer: lower the cost, at a fixed share of misses."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from drcc_jax.arrays import Array, Floats, Integers, Scalar
from drcc_jax.counting import realised, reliability
from drcc_jax.layer import DRCCLayer
from drcc_jax.operation.band import length
from drcc_jax.operation.dispatcher import Keywords, is_feasible, scheduled_cost, slack_mw, soft_twin
from drcc_jax.operation.fitting import descend
from drcc_jax.operation.history import History
from drcc_jax.operation.model import Model, Weights
from drcc_jax.operation.radius import distances, guess_radius
from drcc_jax.per_layer import per_layer

_MOST_STEPS, _ROWS_PER_STEP = 120, 16
_RATE, _SLOW_RATE = 0.03, 0.003
# A miss is smoothed over about this share of the band's half-width, on each side of its edge.
_BLUR = 0.25
# A line carries only a part of an error, so a MW of overload is a deeper miss than one of reserve.
_OVERLOAD_WEIGHT = 3.0
_RIDGE_SHARE = 0.15
_STEPS_PER_REPORT = 20
_MEMORY = 0.9
_STIFFNESS = 2.5
_RADIUS_GAIN = 0.04


class _Batch(NamedTuple):
    """``weight`` undoes the sampling, and sums to about 1."""

    features: Array
    keywords: Keywords
    errors: Array
    weight: Array


class _State(NamedTuple):
    """``slopes`` are running means of how cost and smoothed misses change with ``log_radius``."""

    weights: Weights
    optimizer: optax.OptState
    log_radius: Scalar
    slopes: Array


def default_steps(rows: int) -> int:
    """Few rows get few steps, and so stay near the statistical fit."""
    return min(rows // _ROWS_PER_STEP, _MOST_STEPS)


def train(
    layer: DRCCLayer,
    model: Model,
    rows: History,
    target: float,
    *,
    steps: int,
    batch_size: int,
    ridge: float,
    optimizer: optax.GradientTransformation | None,
    seed: int,
    report: Callable[[str], None],
) -> Model:
    """Descend on cost + price · misses, while the radius keeps the misses at the target.

    The price is the one at which a larger radius would neither gain nor lose. The gradient is
    then that of the premium at the target, in units of the log of the radius.
    """
    optimizer = optimizer or _default_optimizer(steps, model.is_own)
    ridge *= _RIDGE_SHARE / len(rows)
    log_radius = np.log(guess_radius(model, rows, target))
    memory = jax.device_get(optimizer.init(model.weights))
    state = _State(jax.device_get(model.weights), memory, log_radius, np.zeros(2))
    step_once, random = _compiled_step(soft_twin(layer), optimizer), np.random.default_rng(seed)
    for start in range(0, steps, _STEPS_PER_REPORT):
        chances = _chances(model.with_weights(state.weights), rows, target)
        shares = []
        for _ in range(min(_STEPS_PER_REPORT, steps - start)):
            batch = _batch(rows, random.choice(len(rows), batch_size, p=chances), chances)
            # As NumPy arrays, so that every step has the first one's types.
            state, share = jax.device_get(
                step_once(model, state, batch, 1 - target, ridge, log_radius)
            )
            shares.append(share)
        missed, short = np.mean(shares, axis=0)
        report(
            f"Step {start + len(shares)} of {steps} through the layer: {1 - missed:.1%} held, and "
            f"{short:.1%} could not carry the radius of {math.exp(state.log_radius):.2f}."
        )
    return model.with_weights(state.weights)


@functools.cache
def _default_optimizer(steps: int, is_own: bool) -> optax.GradientTransformation:
    def adam(rate: float) -> optax.GradientTransformation:
        return optax.adam(optax.cosine_decay_schedule(rate, steps))

    if is_own:
        return adam(_SLOW_RATE)
    # Only the few rows that overload a line speak for the sites' weights, so their steps are noisy.
    rates = {"total": _RATE, "contrast": _SLOW_RATE, "sites": _SLOW_RATE}
    return optax.partition({name: adam(rates[name]) for name in rates}, {n: n for n in rates})


def _chances(model: Model, rows: History, target: float) -> Floats:
    """Only rows near the edge say how misses change, so they get half of each batch."""
    distance = distances(model, rows)
    near = distance >= np.quantile(distance, max(1 - 3 * (1 - target), 0.0))
    return (1 / len(rows) + near / near.sum()) / 2


def _batch(rows: History, drawn: Integers, chances: Floats) -> _Batch:
    sample = rows.take(drawn)
    weight = 1 / (chances[drawn] * len(rows) * len(drawn))
    return _Batch(sample.features, sample.keywords, sample.errors, weight)


@per_layer
def _compiled_step(layer: DRCCLayer, optimizer: optax.GradientTransformation) -> Callable:
    return jax.jit(functools.partial(_step, layer, optimizer))


def _step(
    layer: DRCCLayer,
    optimizer: optax.GradientTransformation,
    start: Model,
    state: _State,
    batch: _Batch,
    permitted: Scalar,
    ridge: Scalar,
    anchor: Scalar,
) -> tuple[_State, jax.Array]:
    def means(weights: Weights, log_radius: Scalar) -> tuple[jax.Array, jax.Array]:
        of_row = functools.partial(cost_and_miss, layer, start.with_weights(weights), log_radius)
        smooth, counts = jax.vmap(of_row)(batch.features, batch.keywords, batch.errors)
        return jnp.dot(batch.weight, smooth), jnp.dot(batch.weight, counts)

    values, pull_back, counts = jax.vjp(means, state.weights, state.log_radius, has_aux=True)
    # In a lambda, or JAX would print the whole program in search of a name for it.
    by_weights, by_radius = jax.vmap(lambda seed: pull_back(seed))(jnp.eye(2, dtype=values.dtype))
    latest = jnp.nan_to_num(jnp.abs(by_radius), posinf=0.0)
    slopes = jnp.where(state.slopes > 0, _MEMORY * state.slopes + (1 - _MEMORY) * latest, latest)
    # A model that shrinks while the radius grows would lose its μ, so the price pulls it back.
    drift = jnp.exp(_STIFFNESS * jnp.clip(state.log_radius - anchor, -0.3, 0.3))
    prices = jnp.where(slopes.min() > 0, jnp.stack([1 / drift, drift]) / slopes, 0.0)

    def pull(weights: Weights) -> jax.Array:
        moves = [jnp.sum((weights[key] - start.weights[key]) ** 2) for key in weights]
        return jnp.stack(moves).sum() * ridge

    def loss(weights: Weights) -> jax.Array:
        return prices @ means(weights, state.log_radius)[0] + pull(weights)

    gradient = jax.tree.map(
        lambda both, own: jnp.nan_to_num(jnp.tensordot(prices, both, 1) + own).astype(own.dtype),
        by_weights,
        jax.grad(pull)(state.weights),
    )
    value = prices @ values + pull(state.weights)
    weights, memory = descend(optimizer, state.weights, state.optimizer, loss, value, gradient)
    # A row that the grid cannot carry says nothing about the radius.
    missed, short = counts
    excess = missed / permitted - (batch.weight.sum() - short)
    log_radius = state.log_radius + _RADIUS_GAIN * jnp.clip(excess, -1, 3)
    return _State(weights, memory, log_radius, slopes), counts


def cost_and_miss(
    layer: DRCCLayer,
    model: Model,
    log_radius: Scalar,
    features: Array,
    keywords: Keywords,
    error: Array,
) -> tuple[jax.Array, jax.Array]:
    """One row's cost and smoothed miss; then whether it missed, and whether it was infeasible.

    Violation is zero inside the limits. Measured under a stretched error, it also sees the rows
    that only just hold. A deep miss counts for more, by its log: with a true step, training gives
    up whole kinds of hours, which fails in the season when those are common.
    """
    mu, factor = model(keywords["forecast"], features)
    radius = jnp.exp(log_radius)
    solution = layer(mu, factor, radius, 1.0, throw=False, **keywords)
    feasible = is_feasible(solution)
    width = radius * jnp.maximum(length(factor.sum(axis=0)), length(factor).max())
    outcome = realised(layer.system, solution, mu + (1 + _BLUR) * (error - mu))
    violation = outcome.shortfall + outcome.surplus + _OVERLOAD_WEIGHT * outcome.overload
    depth = jnp.where(solution.ok, violation + slack_mw(solution), 0.0) / (_BLUR * width)
    cost = jnp.where(solution.ok, scheduled_cost(solution), 0.0)
    smooth = [cost, jnp.log1p(depth**2 / (1 + depth))]
    held = reliability(layer.system, solution, error[None]).held[0]
    return jnp.stack(smooth), jnp.stack([feasible & ~held, ~feasible]) * 1.0
