"""The paper's problem (23)-(32), written as a reduced problem.

The same code runs on NumPy at construction and on JAX in a call: ``xp`` is the array module.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drcc_jax.opf.inputs import Inputs, default_keywords
from drcc_jax.opf.reduced import Local, positive_part, safe_sqrt
from drcc_jax.opf.solution import PerConstraint
from drcc_jax.opf.system import System
from drcc_jax.opf.units import Units

_PENALTY_OVER_HIGHEST_PRICE = 100.0
_SMALLEST_RESERVE_SCALE = 1e-3
_FIXED_RESERVE_SCALE = 0.1
# An infeasibility proof takes this many typical units as the limit of an unlimited one.
_UNLIMITED_OUTPUT = 1e7
# MW. Even with no uncertainty, soft mode must prefer a generator to an unbalanced share.
_LEAST_SHORTFALL = 1e-3


class Instance(NamedTuple):
    """The problem of one call before its rows are chosen.

    Power is in units of ``Model.power``, cost in ``price · Model.power``, and participation is
    multiplied by ``reserve_scale``. Fields from ``kappa`` on have one row for each direction.
    ``along_total`` and ``across_total`` split each site's row of L into its parts along and across
    its island's total Lᵀ1, which leaves every line a cone of dimension 3.
    """

    price: Any
    reserve_scale: Any
    constant_cost: Any
    local: Local
    targets: Any
    reserve_need: Any
    reserve_price: Any
    mu: Any
    sigma_sqrt: Any
    total_mean: Any
    total_spread: Any
    along_total: Any
    across_total: Any
    base_flows: Any
    kappa: Any
    limits: Any


class Model:
    """Builds an :class:`Instance` from a call's inputs.

    Attributes:
        power: the MW of one scaled unit: the mean range of a generator.
        penalty: the price of a MW of slack, or None outside soft mode.
        fixed_scales: whether every call has the same scales, as users' CVXPY terms need.
    """

    def __init__(
        self,
        system: System,
        soft: bool = False,
        penalty: float | None = None,
        smoothing: float = 0.0,
        fixed_scales: bool = False,
    ) -> None:
        self.system, self.smoothing, self.fixed_scales = system, smoothing, fixed_scales
        self.units = units = Units(system, soft)
        buses = system.grid.buses
        size = np.abs(buses.load[buses.in_service]).sum() + np.abs(system.forecast).sum() or 100.0
        ranges = np.minimum(units.upper - units.lower, size) * ~(units.shed | units.spill)
        self.power = float(ranges.sum() / len(units.devices))
        self._typical_output = np.clip(ranges / 2, units.lower, units.upper)
        self._weights = np.sqrt(ranges) / np.sqrt(ranges).sum()
        self._curve_slope = np.nanmax(np.abs(units.slopes), axis=0, initial=0)
        defaults = self._completed(Inputs(None, None, None, None))
        marginal = self._marginal_costs(*self._generation_costs(defaults, np)[:2], np)
        self.price = float(self._price(marginal, np))
        highest = max(np.max(marginal + self._reserve_prices(defaults, np).sum(axis=0)), 1.0)
        self.penalty = float(penalty or _PENALTY_OVER_HIGHEST_PRICE * highest) if soft else None
        self.reserve_caps = np.stack(
            [units.of_generators(cap) for cap in (system.reserve_up_max, system.reserve_down_max)]
        )
        self.reserve_caps[:, ~units.responds | units.shed] = np.inf
        self.has_reserve_caps = bool(np.isfinite(self.reserve_caps).any())

    def instance(self, inputs: Inputs, xp: Any = jnp) -> Instance:
        system, units = self.system, self.units
        inputs = self._completed(inputs)
        multiplier = inputs.multiplier
        if not isinstance(multiplier, PerConstraint):
            multiplier = PerConstraint(*[multiplier] * len(PerConstraint._fields))
        kappa = PerConstraint(*(inputs.radius * part for part in multiplier))

        # Each island balances the total error of its own sites.
        mu, sigma_sqrt = inputs.mu / self.power, inputs.sigma_sqrt / self.power
        total_mean, total_factor = system.island_sites @ mu, system.island_sites @ sigma_sqrt
        total_spread = safe_sqrt(xp.sum(total_factor**2, axis=1), xp)
        direction = total_factor / xp.where(total_spread > 0, total_spread, 1.0)[:, None]
        along_total = xp.sum(sigma_sqrt * direction[system.site_island], axis=1)

        swing = self._swing(kappa, total_mean, total_spread, xp)
        quadratic, linear, constant_cost = self._generation_costs(inputs, xp)
        price, reserve_scale = self._scales(quadratic, linear, swing, xp)
        swing = swing / reserve_scale
        reserve_need = positive_part(swing[2:], xp)
        if self.penalty is not None:
            reserve_need += units.shed * _LEAST_SHORTFALL / (self.power * reserve_scale)
        reserve_price = self._reserve_prices(inputs, xp) + units.shed * (self.penalty or 0)
        reserve = reserve_need * reserve_price
        quadratic, linear = self._objective(quadratic, linear, reserve, price, reserve_scale, xp)
        normals, bounds = self._unit_constraints(swing[:2], reserve_need, price, xp)
        lowest, highest = self._enclosure(swing[:2], price, reserve_scale, xp)
        responds = units.responds * 1.0
        demand, base_flows = self._forecast_flows(inputs)
        return Instance(
            price=price,
            reserve_scale=reserve_scale,
            constant_cost=constant_cost,
            local=Local(
                quadratic, linear, normals, bounds, responds, lowest, highest, units.balance
            ),
            targets=xp.stack([demand, reserve_scale * system.island_sites.any(axis=1)]),
            reserve_need=reserve_need,
            reserve_price=reserve_price,
            mu=mu,
            sigma_sqrt=sigma_sqrt,
            total_mean=total_mean,
            total_spread=total_spread,
            along_total=along_total,
            across_total=sigma_sqrt - along_total[:, None] * direction[system.site_island],
            base_flows=base_flows,
            kappa=xp.stack([xp.broadcast_to(part, base_flows.shape) for part in kappa[4:]]),
            limits=self._flow_limits(inputs, xp),
        )

    def smoothing_cost(self, output: Any, participation: Any) -> Any:
        """The term that smoothing adds to the objective, for output in MW."""
        return 0.5 * self.smoothing * jnp.sum(output**2 + (self.power * participation) ** 2)

    def _completed(self, inputs: Inputs) -> Inputs:
        defaults = default_keywords(self.system)
        missing = {name: value for name, value in defaults.items() if getattr(inputs, name) is None}
        return inputs._replace(**missing)

    def _swing(self, kappa: PerConstraint, total_mean: Any, total_spread: Any, xp: Any) -> Any:
        """The worst move of a unit with participation 1, in each of its four chance constraints."""
        units = self.units
        unit_kappa = xp.stack([units.of_generators(part, xp) for part in kappa[:4]])
        if self.penalty is not None:
            largest = xp.take_along_axis(unit_kappa, xp.argmax(unit_kappa, axis=1)[:, None], 1)
            unit_kappa += units.shed * largest
        shift = np.array([[-1], [1], [-1], [1]]) * total_mean[units.island]
        return units.responds * (unit_kappa * total_spread[units.island] + shift)

    def _scales(self, quadratic: Any, linear: Any, swing: Any, xp: Any) -> tuple[Any, Any]:
        if self.fixed_scales:
            return self.price, _FIXED_RESERVE_SCALE
        price = self._price(self._marginal_costs(quadratic, linear, xp), xp)
        scales = price, xp.maximum(xp.max(abs(swing)), _SMALLEST_RESERVE_SCALE)
        return jax.lax.stop_gradient(scales) if xp is jnp else scales

    def _forecast_flows(self, inputs: Inputs) -> tuple[Any, Any]:
        """Each island's demand, and the flows from everything but the units.

        An input left at its default is a NumPy array, so these are then solved while tracing.
        """
        units, flow = self.units, self.system.power_flow
        load = inputs.load * self.system.grid.buses.in_service
        injection = units.fixed_injection + units.at_sites @ inputs.forecast - load
        flows = flow.flows(injection[:, None])[:, 0] + flow.shift_flows
        return -units.island_buses @ injection / self.power, flows / self.power

    def _flow_limits(self, inputs: Inputs, xp: Any) -> Any:
        flow = self.system.power_flow
        rating = xp.where(self.system.grid.branches.in_service, inputs.line_limits, np.inf)
        by_angle = np.stack([flow.angle_flow_max, -flow.angle_flow_min])
        return xp.where(rating <= by_angle, rating, by_angle) / self.power

    def _generation_costs(self, inputs: Inputs, xp: Any) -> tuple[Any, Any, Any]:
        """Quadratic and linear cost by unit, and the cost that no decision changes."""
        units, grid = self.units, self.system.grid

        def by_device(of_generators: Any, of_links: np.ndarray) -> Any:
            both = [xp.broadcast_to(of_generators, (units.generator_count,)), of_links]
            return xp.where(units.in_service, xp.concatenate(both), 0.0)

        quadratic = by_device(inputs.quadratic_cost, grid.dc_lines.costs.quadratic)
        linear = by_device(inputs.linear_cost, grid.dc_lines.costs.linear)
        constant = by_device(grid.generators.costs.constant, grid.dc_lines.costs.constant)
        fixed = xp.sum((quadratic * units.fixed_output + linear) * units.fixed_output + constant)
        fixed = fixed + units.fixed_curve_cost
        return units.of_devices(quadratic, xp), units.of_devices(linear, xp), fixed

    def _reserve_prices(self, inputs: Inputs, xp: Any) -> Any:
        down = inputs.reserve_cost if inputs.reserve_cost_down is None else inputs.reserve_cost_down
        return xp.stack(
            [self.units.of_generators(cost, xp) for cost in (inputs.reserve_cost, down)]
        )

    def _marginal_costs(self, quadratic: Any, linear: Any, xp: Any) -> Any:
        return xp.abs(linear) + 2 * quadratic * np.abs(self._typical_output) + self._curve_slope

    def _price(self, marginal: Any, xp: Any) -> Any:
        """A typical marginal cost. A mean of roots discounts a few very dear emergency units."""
        typical = xp.sum(self._weights * xp.sqrt(marginal)) ** 2
        return xp.where(typical > 0, typical, 1.0)

    def _objective(
        self, quadratic: Any, linear: Any, reserve: Any, price: Any, reserve_scale: Any, xp: Any
    ) -> tuple[Any, Any]:
        """(23), with the reserves (28) replaced by the least that each participation needs."""
        units, ones = self.units, np.ones(self.units.count)
        slack_price = (self.penalty or 0) * (units.shed * 1.0 - units.spill)
        smoothing = self.smoothing * self.power / price
        curvature = [
            2 * quadratic * self.power / price + smoothing,
            # A unit that may not respond has its d held at 0 by cost alone.
            xp.where(units.responds, smoothing / reserve_scale**2, 1.0),
        ]
        slope = [(linear + slack_price) / price, xp.sum(reserve, axis=0) / price]
        if len(units.slopes):
            curvature, slope = [*curvature, 0 * ones], [*slope, ones]
        return xp.stack(curvature), xp.stack(slope)

    def _unit_constraints(
        self, swing: Any, reserve_need: Any, price: Any, xp: Any
    ) -> tuple[Any, Any]:
        """Normals (variables, constraints, units) and bounds; 0 ≤ 1 fills what does not apply."""
        units = self.units
        lower, upper = units.lower / self.power, units.upper / self.power
        rise, fall = swing * ~units.shed

        def constraint(applies: Any, bound: Any, p: Any = 0.0, d: Any = 0.0, y: Any = 0.0) -> Any:
            normal = [xp.where(applies, part, 0.0) for part in (p, d, y)]
            return xp.stack([*normal, xp.where(applies, bound, 1.0)])

        # (31) asks p ≥ 0, or p ≥ Pmin where that is negative. It matters only if the mean error
        # outweighs the spread, and then implies (27) for a unit with Pmin ≤ 0.
        lifted = xp.where(lower > 0, fall, positive_part(fall, xp))
        constraints = [
            constraint(np.isfinite(upper), upper, p=1.0, d=rise),
            constraint(np.isfinite(lower), -lower, p=-1.0, d=lifted),
            constraint(units.responds, 0.0, d=-1.0),
        ]
        if self.has_reserve_caps:
            for cap, need in zip(self.reserve_caps, reserve_need, strict=True):
                constraints.append(
                    constraint(np.isfinite(cap) & (need > 0), cap / self.power, d=need)
                )
        if np.any(units.responds & (lower > 0)):
            constraints.append(constraint((lower > 0) & (fall < 0), 0.0, p=-1.0))
        for slope, intercept in zip(units.slopes, units.intercepts, strict=True):
            bound = -np.nan_to_num(intercept) / (price * self.power)
            constraints.append(
                constraint(np.isfinite(slope), bound, p=np.nan_to_num(slope) / price, y=-1.0)
            )
        table = xp.stack(constraints, axis=1)
        return table[: 3 if len(units.slopes) else 2], table[3]

    def _enclosure(self, swing: Any, price: Any, reserve_scale: Any, xp: Any) -> tuple[Any, Any]:
        units = self.units
        overshoot = xp.maximum(-swing, 0) * reserve_scale
        highest = np.minimum(units.upper / self.power, _UNLIMITED_OUTPUT) + overshoot[0]
        lowest = np.maximum(units.lower / self.power, -_UNLIMITED_OUTPUT) - overshoot[1]
        bounds = [(lowest, highest), (np.zeros(units.count), units.responds * reserve_scale)]
        if len(units.slopes):
            offset = np.nanmax(np.abs(units.intercepts), axis=0) / self.power
            size = (self._curve_slope * xp.maximum(abs(lowest), abs(highest)) + offset) / price
            bounds.append((-size, size))
        return xp.stack([pair[0] for pair in bounds]), xp.stack([pair[1] for pair in bounds])
