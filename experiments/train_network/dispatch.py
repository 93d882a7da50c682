"""The one compiled function that contains the layer, and the system it dispatches."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import drcc_jax as dj
from experiments.train_network.hours import Hours
from experiments.train_network.models import Network, predict

# The loss charges this for the first MW of violation, and less for later ones: reliability counts
# failures, whatever their size.
_VIOLATION_PRICE = 1000.0
_VIOLATION_SCALE_MW = 100.0
_MOST_THREADS = 8


class Outcome(NamedTuple):
    """One value for each hour. Where the solve failed, ``ok`` and ``held`` are False.

    Attributes:
        loss: ``cost`` plus the charge for violation.
        cost: scheduled generation and reserves, without the penalty on slack.
        held: whether every limit held under the hour's own error.
        slack: all that soft mode gave up, MW.
        excess_spill: spill that was scheduled beyond the wind that came, MW.
    """

    loss: Any
    cost: Any
    held: Any
    ok: Any
    slack: Any
    excess_spill: Any


def year_layer() -> dj.DRCCLayer:
    """The all-year system, in which spill gives no reserve.

    Its cap on spill is the plant's rating. Left free, training learns to buy cheap reserve by
    spilling wind that does not blow.
    """
    year = dj.rts_gmlc_system(all_year=True)
    provides_reserve = year.provides_reserve.copy()
    provides_reserve[_spill_rows(year)] = False
    system = dj.System(
        year.grid,
        year.buses,
        year.forecast,
        year.reserve_cost,
        provides_reserve=provides_reserve,
        site_names=year.site_names,
    )
    return dj.DRCCLayer(system, "structured", soft=True, smoothing=1e-3, capacity=10)


def _spill_rows(system: dj.System) -> np.ndarray:
    return np.array([system.grid.generators.names.index(f"{n} spill") for n in system.site_names])


class Dispatcher:
    """Solves hour by hour in threads, so that one compilation serves batches of every length."""

    def __init__(self, layer: dj.DRCCLayer) -> None:
        self.layer = layer
        self.solves = self.failures = 0
        self._solve = jax.jit(jax.grad(self._loss, argnums=(0, 1), has_aux=True))

    def __call__(self, mu: Any, factor: Any, hours: Hours) -> tuple[tuple[Any, Any], Outcome]:
        """Each hour's derivative of its loss in μ and in the factor, and its outcome."""
        items = zip(np.asarray(mu), np.asarray(factor), *hours[1:], strict=True)
        # The first hour goes alone, so that only one thread compiles.
        results = [self._solve_hour(next(items))]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            results += pool.map(self._solve_hour, items)
        gradients, outcome = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        self.solves += len(outcome.ok)
        self.failures += int(np.sum(~outcome.ok))
        return gradients, outcome

    def outcome(self, network: Network, radius: float, hours: Hours) -> Outcome:
        mu, factor = predict(network, hours.forecast)
        return self(mu, radius * factor, hours)[1]

    def base_cost(self, hours: Hours) -> np.ndarray:
        """Each hour's cost with no uncertainty."""
        mu = np.zeros_like(hours.errors)
        return self(mu, np.zeros((*mu.shape, mu.shape[1])), hours)[1].cost

    def _solve_hour(self, arguments: tuple) -> tuple:
        return jax.device_get(self._solve(*arguments))

    def _loss(self, mu: Any, factor: Any, load: Any, forecast: Any, error: Any) -> tuple:
        system = self.layer.system
        solution = self.layer(mu, factor, 1.0, 1.0, load=load, forecast=forecast, throw=False)
        slack = solution.slack
        spill = -solution.generation[_spill_rows(system)]
        cost = solution.cost - slack.penalty
        violation = jnp.where(solution.ok, dj.realised(system, solution, error).violation, 0.0)
        charge = _VIOLATION_PRICE * _VIOLATION_SCALE_MW * jnp.log1p(violation / _VIOLATION_SCALE_MW)
        return jnp.where(solution.ok, cost + charge, 0.0), Outcome(
            loss=cost + charge,
            cost=cost,
            held=dj.reliability(system, solution, error[None]).held[0],
            ok=solution.ok,
            slack=slack.load_shed + slack.spill + slack.reserve_shortfall + slack.overload.sum(),
            excess_spill=jax.nn.relu(spill - forecast - error).sum(),
        )
