"""Train the four methods, choose their radii, and run them on the test hours."""

import functools
from typing import NamedTuple

import numpy as np

from experiments.train_network.comparison import Frontier, radii_around
from experiments.train_network.dispatch import Dispatcher, Outcome
from experiments.train_network.hours import Hours
from experiments.train_network.models import Network
from experiments.train_network.training import (
    TRAINING_RADIUS,
    Run,
    fit_likelihood,
    fit_through_layer,
)

TARGET = 0.95
STATIC = "static"
STATIC_BY_LAYER = "static, through the layer"
BY_LIKELIHOOD = "network, likelihood"
BY_LAYER = "network, through the layer"
# Wide enough that nearly every bootstrap resample still reaches the target.
_TEST_SPAN = 0.90, 0.97


class Result(NamedTuple):
    """A method on the test hours: its frontier, and its outcome at the validation ``radius``.

    ``slack`` is the frontier's, radii by hours.
    """

    frontier: Frontier
    radius: float
    premium: np.ndarray
    outcome: Outcome
    slack: np.ndarray


def train(
    dispatcher: Dispatcher, training: Hours, validation: Hours, steps: int, seed: int
) -> tuple[dict[str, Network], dict[str, Run]]:
    static = Network(training, seed, blind=True)
    by_likelihood = fit_likelihood(Network(training, seed), training, validation, seed)
    runs = {BY_LIKELIHOOD: by_likelihood}
    for name, start in ((STATIC_BY_LAYER, static), (BY_LAYER, by_likelihood.network)):
        runs[name] = fit_through_layer(start, dispatcher, training, validation, steps, seed)
    trained = {name: runs[name].network for name in (STATIC_BY_LAYER, BY_LIKELIHOOD, BY_LAYER)}
    return {STATIC: static, **trained}, runs


def evaluate(
    dispatcher: Dispatcher, networks: dict[str, Network], validation: Hours, test: Hours
) -> dict[str, Result]:
    validation_base, test_base = dispatcher.base_cost(validation), dispatcher.base_cost(test)
    results = {}
    for name, network in networks.items():
        sweep = Sweep(dispatcher, network, validation, validation_base)
        radius = sweep.frontier((TARGET, TARGET), TRAINING_RADIUS).radius_at(TARGET)
        sweep = Sweep(dispatcher, network, test, test_base)
        frontier = sweep.frontier(_TEST_SPAN, radius)
        slack = np.stack([sweep.outcome(r).slack for r in frontier.radii])
        results[name] = Result(
            frontier, radius, sweep.premium(radius), sweep.outcome(radius), slack
        )
    return results


class Sweep:
    """One network on one period, solved once at each radius that is asked for."""

    def __init__(
        self, dispatcher: Dispatcher, network: Network, hours: Hours, base_cost: np.ndarray
    ) -> None:
        self.outcome = functools.cache(lambda radius: dispatcher.outcome(network, radius, hours))
        self._base_cost = base_cost

    def premium(self, radius: float) -> np.ndarray:
        """A failed solve is charged the highest premium of any hour, so that it never pays."""
        premium = self.outcome(radius).cost - self._base_cost
        return np.where(np.isnan(premium), np.nanmax(premium), premium)

    def frontier(self, span: tuple[float, float], start: float) -> Frontier:
        radii = radii_around(TARGET, span, lambda r: self.outcome(r).held.mean(), start, halvings=2)
        return Frontier(
            radii,
            np.stack([self.premium(radius) for radius in radii]),
            np.stack([self.outcome(radius).held for radius in radii]),
        )
