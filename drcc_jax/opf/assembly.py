"""From the optimum of the reduced problem to a :class:`Solution` in the grid's own units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Instance
from drcc_jax.opf.reduced import injections, safe_sqrt
from drcc_jax.opf.solution import PerConstraint, Slack, Solution, Status


class Optimum(NamedTuple):
    """What a back end returns, in the instance's scales. All is finite whatever the status.

    Attributes:
        reserves: up and down, by unit.
        local_prices, row_prices, balance_prices: the multipliers.
        reserve_prices: the multipliers of the up and down reserve constraints, by unit.
    """

    value: jax.Array
    x: jax.Array
    reserves: jax.Array
    ids: jax.Array
    local_prices: jax.Array
    reserve_prices: jax.Array
    row_prices: jax.Array
    balance_prices: jax.Array
    status: jax.Array
    fallback: jax.Array
    residual: jax.Array
    iterations: jax.Array
    state: Any


def assemble(lines: Lines, instance: Instance, optimum: Optimum) -> Solution:
    model, units, system = lines.model, lines.model.units, lines.model.system
    power, price = model.power, instance.price
    x, overloads = optimum.x[:, : units.count], optimum.x[0, units.count :] * power
    output, scaled_participation = injections(instance.local, x)
    output, participation = output * power, scaled_participation / instance.reserve_scale
    reserves = optimum.reserves * power
    by_device = units.to_devices @ output + units.fixed_output

    def by_row(values: jax.Array) -> jax.Array:
        used = jnp.where(optimum.ids >= 0, values, 0.0)
        return jnp.zeros(2 * lines.branch_count).at[optimum.ids].add(used).reshape(2, -1)

    f, t = lines.unit_flows(instance, x)
    flows, response = (instance.base_flows + f) * power, t / instance.reserve_scale
    # Row l is the change in flow l for an error at each site.
    exposure = (
        system.site_factors
        - response[:, None] * system.island_sites[system.power_flow.branch_island]
    )
    flow_prices = by_row(optimum.row_prices) * price
    congestion = system.power_flow.sensitivities((flow_prices[0] - flow_prices[1])[:, None])[:, 0]
    energy = -optimum.balance_prices @ units.island_buses * price
    unit_prices = jnp.concatenate([optimum.local_prices[:2], optimum.reserve_prices]) * price

    shed, spill = output @ units.shed, -(output @ units.spill)
    shortfall = jnp.sum(reserves * units.shed)
    overload = by_row(overloads).sum(axis=0) if lines.soft else jnp.zeros(lines.branch_count)
    cost = optimum.value * price * power + instance.constant_cost
    if model.smoothing:
        cost -= model.smoothing_cost(output, participation)
    return Solution(
        cost=cost,
        reserve_cost=jnp.sum(reserves * instance.reserve_price * ~units.shed),
        generation=by_device[: units.generator_count],
        participation=units.to_generators(participation),
        reserve_up=units.to_generators(reserves[0]),
        reserve_down=units.to_generators(reserves[1]),
        flows=flows,
        flow_response=response,
        flow_mean=flows + exposure @ instance.mu * power,
        flow_std=safe_sqrt(jnp.sum((exposure @ instance.sigma_sqrt) ** 2, axis=1)) * power,
        flow_min=-instance.limits[1] * power,
        flow_max=instance.limits[0] * power,
        dc_flows=by_device[units.generator_count :],
        prices=energy - congestion,
        shadow_prices=PerConstraint(
            *(units.to_generators(row[: units.count]) for row in unit_prices), *flow_prices
        ),
        slack=Slack(
            load_shed=shed,
            spill=spill,
            reserve_shortfall=shortfall,
            overload=overload,
            penalty=(model.penalty or 0.0) * (shed + spill + shortfall + overload.sum()),
        ),
        status=optimum.status,
        ok=optimum.status == Status.SOLVED,
        fallback=optimum.fallback,
        residual=optimum.residual,
        iterations=optimum.iterations,
        state=optimum.state,
    )


def blanked(solution: Solution, ok: jax.Array) -> Solution:
    """NaN for every number unless ``ok``. No derivative passes through a blanked number."""
    diagnostics = {"status", "ok", "fallback", "residual", "iterations", "state"}
    return Solution(
        **{
            name: value
            if name in diagnostics
            else jax.tree.map(lambda leaf: jnp.where(ok, leaf, np.nan), value)
            for name, value in vars(solution).items()
        }
    )
