"""The cvxpylayers back end with users' own CVXPY terms.

Those terms can have any form, so the answer is polished, checked and differentiated as a general
cone program. Reserves are variables here, since a user may ask for more than the errors need.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drcc_jax.backends import conic_newton
from drcc_jax.backends.checked_layer import Canonical, CheckedLayer, LayerOutput
from drcc_jax.backends.conic import solve_with_clarabel
from drcc_jax.backends.conic_derivative import differentiable_optimum
from drcc_jax.backends.control import loop, select
from drcc_jax.backends.cvxpy_model import ConicData, ConicModel
from drcc_jax.backends.polish import ACCEPTED_RESIDUAL
from drcc_jax.backends.precision import jit_float64
from drcc_jax.backends.search import RUNNING
from drcc_jax.backends.seed import Seed
from drcc_jax.backends.user_terms import UserTerms
from drcc_jax.backends.working_set import LINE_TOLERANCE, WorkingSet
from drcc_jax.opf.assembly import Optimum
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Instance
from drcc_jax.opf.reduced import Rows, safe_sqrt
from drcc_jax.opf.solution import Dispatch, Status

_ROUNDS = 40
_TOLERANCES = (1e-10, 1e-8)
# Scaled. A free reserve would otherwise be left at an arbitrary size.
_LEAST_RESERVE_PRICE = 1e-7
# Scaled. Newton's method on a general cone program cannot resolve a smaller floor.
_LEAST_FLOOR = 1e-6


class _Answer(NamedTuple):
    x: Any
    z: Any
    v: Any
    residual: Any
    status: Any


class _PolishingLayer(CheckedLayer):
    def answer_like(self, x: jax.Array, z: jax.Array) -> _Answer:
        return _Answer(x, z, z, np.float64(0), np.int32(0))

    def solve(self, canonical: Canonical) -> _Answer:
        program = self.program(canonical)
        for tolerance in _TOLERANCES:
            rough = solve_with_clarabel(program, tolerance)
            if rough.status == Status.INFEASIBLE:
                return _Answer(rough.x, rough.z, rough.z, np.inf, Status.INFEASIBLE)
            best = conic_newton.polish(program, rough.x, rough.z - rough.s)
            if best.error < ACCEPTED_RESIDUAL:
                return _Answer(best.x, best.z, best.v, best.error, Status.SOLVED)
        return _Answer(best.x, best.z, best.v, best.error, Status.STALLED)


def _blunted(rows: Rows) -> Rows:
    """Take a tiny floor out of the norm and off the bound, which errs on the safe side."""
    floor = lax.stop_gradient(rows.kappa * safe_sqrt(rows.floor_squared))
    tiny = (floor < _LEAST_FLOOR) & (rows.kappa > 0)
    return rows._replace(
        floor_squared=jnp.where(tiny, 0.0, rows.floor_squared), bound=rows.bound - tiny * floor
    )


class ExtendedBackend:
    """One DPP layer with ``slots`` line limits. It has no warm start and no spare slots."""

    def __init__(
        self,
        lines: Lines,
        seed: Seed,
        slots: int,
        constraints: Callable[[Dispatch], Any] | None,
        cost: Callable[[Dispatch], Any] | None,
    ) -> None:
        self.lines, self.ids = lines, seed.ranking[:slots]
        model, units = lines.model, lines.model.units
        data, local = ConicData.nominal(lines, seed.instance, self.ids)
        self._model = conic = ConicModel(data, local)

        self._reserves = [cp.Variable(units.count) for _ in range(2)]
        need, price = (cp.Parameter((2, units.count), name=name) for name in ("need", "price"))
        participation = conic.participation[: units.count]
        self._needs = [
            reserve >= cp.multiply(need[side], participation)
            for side, reserve in enumerate(self._reserves)
        ]
        caps = [
            reserve[np.isfinite(cap)] <= cap[np.isfinite(cap)] / model.power
            for reserve, cap in zip(self._reserves, model.reserve_caps, strict=True)
            if np.isfinite(cap).any()
        ]

        terms = UserTerms(self._dispatch(seed.instance.reserve_scale), constraints, cost)
        self.user_parameters = terms.parameters
        objective = conic.objective + terms.cost / (model.price * model.power)
        objective += sum(price[side] @ reserve for side, reserve in enumerate(self._reserves))
        self.problem = cp.Problem(
            cp.Minimize(objective), [*conic.constraints, *self._needs, *caps, *terms.constraints]
        )
        self.layer = _PolishingLayer(self.problem, [*data, need, price, *terms.parameters.values()])
        self._search = jit_float64(self._generate_lines)

    def search(self, instance: Instance, valid: Any, _: Any, parameters: Any) -> Any:
        return self._search(instance, valid, parameters)

    def optimum(self, instance: Instance, found: Any, parameters: Any) -> Optimum:
        layer, model, (ids, answer) = self.layer, self._model, found
        zeros = jax.tree.map(jnp.zeros_like, answer[:3])
        point = select(answer.status == Status.SOLVED.value, answer[:3], zeros)
        # Only the layer's map from parameters to the cone program is used; its solve is dead code.
        program = self._call_layer(instance, ids, parameters).program
        value, x, z = differentiable_optimum(layer, program, *point)
        unit_limits, line_limits, power_balance, _ = (z[layer.rows[c.id]] for c in model.priced)
        reserves = jnp.stack([x[layer.columns[reserve.id]] for reserve in self._reserves])
        return Optimum(
            value=value,
            x=x[layer.columns[model.x.id]].reshape(len(instance.local.linear), -1),
            reserves=reserves * instance.local.responds,
            ids=ids,
            local_prices=unit_limits.reshape(len(instance.local.bounds), -1)[
                :, : reserves.shape[1]
            ],
            reserve_prices=jnp.stack([z[layer.rows[need.id]] for need in self._needs]),
            row_prices=line_limits[::3],
            balance_prices=power_balance,
            status=answer.status,
            fallback=jnp.zeros((), bool),
            residual=answer.residual,
            iterations=jnp.zeros((), np.int32),
            state=None,
        )

    def _dispatch(self, reserve_scale: float) -> Dispatch:
        model, units = self.lines.model, self.lines.model.units
        to_devices, count = units.to_devices.matrix, units.generator_count
        output = model.power * to_devices @ self._model.output[: units.count] + units.fixed_output
        up, down = (
            model.power * to_devices[:count] @ cp.multiply(units.responds * 1.0, reserve)
            for reserve in self._reserves
        )
        participation = (
            to_devices[:count] @ self._model.participation[: units.count] / reserve_scale
        )
        dc_flows = output[count:] if units.device_count > count else np.zeros(0)
        return Dispatch(output[:count], participation, up, down, dc_flows)

    def _call_layer(self, instance: Instance, ids: jax.Array, parameters: Any) -> LayerOutput:
        lines = self.lines
        problem = lines.reduced(instance, ids)
        without_reserves = problem.local._replace(linear=problem.local.linear.at[1].set(0))
        factors = lines.completed(instance, ids, lines.factors(ids))
        price = instance.reserve_price / instance.price
        price += lax.stop_gradient(jnp.maximum(_LEAST_RESERVE_PRICE - price, 0))
        return self.layer.run(
            *ConicData.of(
                problem._replace(local=without_reserves, rows=_blunted(problem.rows)), factors
            ),
            instance.reserve_need,
            jnp.where(instance.local.responds > 0, price, 1.0),
            *(parameters[name] for name in self.user_parameters),
        )

    def _generate_lines(self, instance: Instance, valid: jax.Array, parameters: Any) -> Any:
        lines, layer, model = self.lines, self.layer, self._model
        all_rows = lines.all_rows(instance)
        blank = jax.tree.map(jnp.asarray, WorkingSet.blank(lines, instance, self.ids))

        def solve_once(state: tuple) -> tuple:
            ids, _, rounds = state
            answer = self._call_layer(instance, ids, parameters).answer
            x = answer.x[layer.columns[model.x.id]].reshape(blank.point.x.shape)
            excess = lines.excess(instance, all_rows, x)
            price = answer.z[layer.rows[model.line_limits.id]][::3]
            urgency = jnp.where(price > 0, price, -jnp.abs(excess[ids]))
            working = WorkingSet(
                ids, blank.point._replace(faces=jnp.stack([urgency] * 2)), blank.tilt
            )
            excess = working.outside(excess)
            extend = (answer.status != Status.INFEASIBLE.value) & jnp.any(excess > LINE_TOLERANCE)
            full = jnp.all(urgency > 0) | (rounds >= _ROUNDS)
            status = jnp.where(
                extend, jnp.where(full, Status.OVER_CAPACITY.value, RUNNING), answer.status
            )
            ids = working.with_violated(lines, excess).ids
            return ids, answer._replace(status=status.astype(np.int32)), rounds + 1

        rows, columns = layer.constraint_pattern.shape
        start = layer.answer_like(jnp.zeros(columns - 1), jnp.zeros(rows))
        status = jnp.where(valid, RUNNING, Status.INVALID_INPUT.value).astype(np.int32)
        state = (blank.ids, start._replace(status=status), jnp.zeros((), np.int32))
        return loop(lambda state: state[1].status == RUNNING, solve_once, state)[:2]
