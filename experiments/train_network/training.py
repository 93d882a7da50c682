"""Training by likelihood, and training through the layer."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular

from experiments.train_network.dispatch import Dispatcher
from experiments.train_network.hours import Hours
from experiments.train_network.models import Network, predict

TRAINING_RADIUS = 2.5
_LEARNING_RATE = 3e-3
_LIKELIHOOD_STEPS = 1500


class Run(NamedTuple):
    """The network that did best on the validation hours, and the losses at each check."""

    network: Network
    best_step: int
    steps: np.ndarray
    training: np.ndarray
    validation: np.ndarray


def fit_likelihood(network: Network, training: Hours, validation: Hours, seed: int) -> Run:
    def loss(network: Network, hours: Hours) -> float:
        return float(negative_log_likelihood(network, hours))

    gradient = eqx.filter_jit(eqx.filter_grad(negative_log_likelihood))
    batches = _batches(training, _LIKELIHOOD_STEPS, 256, seed)
    return _descend(network, gradient, batches, loss, (training, validation), checks=30)


def fit_through_layer(
    network: Network,
    dispatcher: Dispatcher,
    training: Hours,
    validation: Hours,
    steps: int,
    seed: int,
) -> Run:
    """The losses are premiums plus the charge for violation, on a sample of each period."""
    watched = training.take(slice(None, None, 19)), validation.take(slice(None, None, 5))
    base_cost = {hours.row[0]: dispatcher.base_cost(hours) for hours in watched}

    def loss(network: Network, hours: Hours) -> float:
        outcome = dispatcher.outcome(network, TRAINING_RADIUS, hours)
        return float(np.nanmean(outcome.loss - base_cost[hours.row[0]]))

    def gradient(network: Network, hours: Hours) -> Network:
        return layer_gradient(network, dispatcher, hours)

    batches = _batches(training, steps, 32, seed)
    return _descend(network, gradient, batches, loss, watched, checks=5)


def layer_gradient(network: Network, dispatcher: Dispatcher, hours: Hours) -> Network:
    """The gradient of the mean loss. The chain rule is split so that the layer compiles once."""
    mu, factor = predict(network, hours.forecast)
    (by_mu, by_factor), _ = dispatcher(mu, TRAINING_RADIUS * factor, hours)
    count = len(hours.row)
    return _pull_back(network, hours.forecast, (by_mu / count, TRAINING_RADIUS * by_factor / count))


@eqx.filter_jit
def negative_log_likelihood(network: Network, hours: Hours) -> jax.Array:
    """The Gaussian one, as a mean over the hours and without its constant."""

    def of_hour(forecast: jax.Array, error: jax.Array) -> jax.Array:
        mu, factor = network(forecast)
        whitened = solve_triangular(factor, error - mu, lower=True)
        return whitened @ whitened / 2 + jnp.log(jnp.diag(factor)).sum()

    return jax.vmap(of_hour)(hours.forecast, hours.errors).mean()


@eqx.filter_jit
def _pull_back(network: Network, forecasts: np.ndarray, cotangents: tuple) -> Network:
    _, pull = eqx.filter_vjp(lambda network: predict(network, forecasts), network)
    return pull(cotangents)[0]


def _batches(hours: Hours, count: int, size: int, seed: int) -> list[Hours]:
    drawn = np.random.default_rng(seed).integers(len(hours.row), size=(count, size))
    return [hours.take(rows) for rows in drawn]


def _descend(
    network: Network,
    gradient: Callable[[Network, Hours], Network],
    batches: list[Hours],
    loss: Callable[[Network, Hours], float],
    watched: tuple[Hours, Hours],
    checks: int,
) -> Run:
    """Adam on a cosine schedule, with the loss on training and validation hours checked in turn."""
    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, len(batches)))
    state = optimiser.init(eqx.filter(network, eqx.is_array))

    @eqx.filter_jit
    def update(network: Network, gradient: Network, state: optax.OptState) -> tuple:
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, updates), state

    steps = np.unique(np.linspace(0, len(batches), checks + 1).astype(int))
    networks = [network]
    for step, batch in enumerate(batches, 1):
        network, state = update(network, gradient(network, batch), state)
        if step in steps:
            networks.append(network)
    training, validation = (np.array([loss(one, hours) for one in networks]) for hours in watched)
    best = int(np.argmin(validation))
    return Run(networks[best], int(steps[best]), steps, training, validation)
