"""The line constraints (24): all of them for checking, a chosen few for solving.

Row r is branch r from its from-bus to its to-bus, and row ``branches + r`` the other direction.
A working set is an array of row numbers, in which −1 is an empty slot.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from drcc_jax.opf.model import Instance, Model
from drcc_jax.opf.reduced import Local, Reduced, Rows, injections

# Up to this many entries the branches-by-units factors are tabled; beyond, rows are solved for.
_LARGEST_TABLE = 2_000_000
_QUICKER_THAN_A_SOLVE = 50_000
_EMPTY_ROW = Rows(mean=0.0, kappa=0.0, spread=0.0, centre=0.0, floor_squared=0.0, bound=1.0)


class Lines:
    """Builds rows for a :class:`Model`.

    In soft mode each slot of the working set has an overload, which a back end sees as one more
    unit after the model's own.
    """

    def __init__(self, model: Model) -> None:
        self.model, self._flow = model, model.system.power_flow
        self.branch_count = len(self._flow.shift_flows)
        self.soft = model.penalty is not None
        self._table = None
        if self.branch_count * model.units.count <= _LARGEST_TABLE:
            self._table = self._flow.flows(model.units.injection.matrix.toarray())

    @property
    def factors_are_tabled(self) -> bool:
        return self._table is not None

    def reduced(self, instance: Instance, ids: Any, xp: Any = jnp) -> Reduced:
        """The problem with only the rows ``ids``."""
        direction, branch = xp.divmod(xp.maximum(ids, 0), self.branch_count)
        rows = self._rows(instance, branch, direction, 1 - 2 * direction, xp)
        used = self._used(instance, ids, xp)
        rows = Rows(*(xp.where(used, *pair) for pair in zip(rows, _EMPTY_ROW, strict=True)))
        local = instance.local
        if self.soft:
            local = self._with_overloads(instance, len(ids), xp)
        return Reduced(local, rows, instance.targets)

    def factors(self, ids: Any, xp: Any = jnp) -> Any:
        """Rows by units: the flow in each row from one unit of output."""
        direction, branch = xp.divmod(xp.maximum(ids, 0), self.branch_count)
        if self._table is not None:
            factors = xp.asarray(self._table)[branch]
        else:
            chosen = (xp.arange(self.branch_count)[:, None] == branch) * 1.0
            factors = (self.model.units.extraction @ self._flow.sensitivities(chosen)).T
        return factors * ((1 - 2 * direction) * (ids >= 0))[:, None]

    def completed(self, instance: Instance, ids: Any, factors: Any, xp: Any = jnp) -> Any:
        """``factors`` as a back end needs them: no unlimited rows, and the overloads' columns."""
        factors = factors * self._used(instance, ids, xp)[:, None]
        return xp.concatenate([factors, -np.eye(len(ids))], axis=1) if self.soft else factors

    def unit_flows(self, instance: Instance, x: Any, xp: Any = jnp) -> Any:
        """The f and t of every branch."""
        units = self.model.units
        injected = injections(instance.local, x[:, : units.count], xp)
        if self._table is not None and self._table.size <= _QUICKER_THAN_A_SOLVE:
            return xp.stack([self._table @ part for part in injected])
        return self._flow.flows(units.injection @ injected.T).T

    def flow_moments(self, instance: Instance, x: Any) -> Any:
        """Every branch's mean flow, and its deviation along the total error, from one solve."""
        units = self.model.units
        output, response = injections(instance.local, x[:, : units.count])
        response = response / instance.reserve_scale
        of_units = [
            output - instance.total_mean[units.island] * response,
            instance.total_spread[units.island] * response,
        ]
        by_bus = units.injection @ jnp.stack(of_units, axis=1)
        by_bus += units.at_sites @ jnp.stack([instance.mu, -instance.along_total], axis=1)
        mean_flow, deviation = self._flow.flows(by_bus).T
        return instance.base_flows + mean_flow, deviation

    def row_flows(self, instance: Instance, ids: Any, x: Any) -> Any:
        """The f and t of the rows ``ids``, less their overloads."""
        units = self.model.units.count
        direction, branch = jnp.divmod(jnp.maximum(ids, 0), self.branch_count)
        if self._table is None:
            flows = self.unit_flows(instance, x)[:, branch]
        else:
            flows = injections(instance.local, x[:, :units]) @ jnp.asarray(self._table)[branch].T
        flows *= (1 - 2 * direction) * self._used(instance, ids, jnp)
        return flows.at[0].add(-x[0, units:]) if self.soft else flows

    def all_rows(self, instance: Instance, xp: Any = jnp) -> Rows:
        """Every row, as arrays that broadcast to (2, branches)."""
        return self._rows(instance, slice(None), slice(None), np.array([[1], [-1]]), xp)

    def excess(self, instance: Instance, rows: Rows, x: Any, xp: Any = jnp) -> Any:
        """By row number, the violation of every line constraint, overloads not counted."""
        f, t = self.unit_flows(instance, x, xp)
        sign = np.array([[1], [-1]])
        return rows.excess(sign * f, sign * t, xp).ravel()

    def floor_squared(self, instance: Instance, branch: Any, xp: Any = jnp) -> Any:
        """The variance of these branches' flows that no participation can remove."""
        site_factors = xp.asarray(self.model.system.site_factors)[branch]
        return xp.sum((site_factors @ instance.across_total) ** 2, axis=1)

    def _used(self, instance: Instance, ids: Any, xp: Any) -> Any:
        return (ids >= 0) & (instance.limits.ravel()[xp.maximum(ids, 0)] < np.inf)

    def _rows(self, instance: Instance, branch: Any, direction: Any, sign: Any, xp: Any) -> Rows:
        site_factors = xp.asarray(self.model.system.site_factors)[branch]
        island = xp.asarray(self._flow.branch_island)[branch] if self._flow.island_count > 1 else 0
        mean_flow = xp.asarray(instance.base_flows)[branch] + site_factors @ instance.mu
        return Rows(
            mean=instance.total_mean[island] / instance.reserve_scale,
            kappa=instance.kappa[direction, branch],
            spread=instance.total_spread[island] / instance.reserve_scale,
            centre=sign * (site_factors @ instance.along_total),
            floor_squared=self.floor_squared(instance, branch, xp),
            bound=instance.limits[direction, branch] - sign * mean_flow,
        )

    def _with_overloads(self, instance: Instance, count: int, xp: Any) -> Local:
        local = instance.local
        variables, constraints, _ = local.normals.shape
        is_output = np.arange(variables) == 0
        normals = np.zeros((variables, constraints))
        normals[0, 0] = -1
        column = Local(
            quadratic=~is_output * 1.0,
            linear=is_output * self.model.penalty / instance.price,
            normals=normals,
            bounds=(np.arange(constraints) > 0) * 1.0,
            responds=np.zeros(()),
            lowest=np.zeros(variables),
            highest=is_output * 1e12,
            balance=np.zeros(len(local.balance)),
        )
        return Local(
            *(
                xp.concatenate([own, xp.repeat(extra[..., None], count, axis=-1)], axis=-1)
                for own, extra in zip(local, column, strict=True)
            )
        )
