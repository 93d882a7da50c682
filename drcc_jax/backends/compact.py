"""What both back ends share: two sizes of working set, warm starts, and the derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drcc_jax.backends.control import rarely, select
from drcc_jax.backends.derivative import differentiable_optimum
from drcc_jax.backends.precision import jit_float64
from drcc_jax.backends.search import RUNNING, Outcome, Strategy, search
from drcc_jax.backends.seed import Seed
from drcc_jax.backends.working_set import WorkingSet
from drcc_jax.opf.assembly import Optimum
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Instance
from drcc_jax.opf.reduced import multipliers
from drcc_jax.opf.solution import Status

_LEAST_SPARE_SLOTS = 128
_HOLDS_RESERVE = 1e-9


class WarmStart(NamedTuple):
    working: WorkingSet
    usable: Any


class CompactBackend:
    """Searches in ``len(ids)`` slots, and in several times as many for an item where that fails."""

    def __init__(
        self, lines: Lines, seed: Seed, slots: int, usual: Strategy, spare: Strategy
    ) -> None:
        self.lines, self.ids = lines, seed.ranking[:slots]
        self.spare_slots = min(max(4 * slots, _LEAST_SPARE_SLOTS), len(seed.ranking))
        self._usual, self._spare = usual, spare
        self._seed_factors = lines.factors(self.ids, np)
        self._search_usual = jit_float64(self._in_usual_slots)
        self._search_spare = jit_float64(self._in_spare_slots_if_needed)
        self._cold = WarmStart(
            WorkingSet.blank(lines, seed.instance, _padded(self.ids, self.spare_slots)), np.False_
        )

    def search(self, instance: Instance, valid: Any, warm_start: Any, _: Any) -> Outcome:
        shapes = functools.partial(jax.tree.map, np.shape)
        if shapes(warm_start) != shapes(self._cold):
            warm_start = self._cold
        outcome, failed, warm = self._search_usual(instance, valid, warm_start)
        # Outside jit and vmap, the larger solver is not even compiled until it is needed.
        if isinstance(failed, jax.core.Tracer) or failed:
            return self._search_spare(instance, outcome, failed, warm)
        return outcome

    def optimum(self, instance: Instance, outcome: Outcome, _: Any) -> Optimum:
        lines = self.lines
        solved = outcome.status == Status.SOLVED.value
        blank = WorkingSet.blank(lines, instance, np.full(self.spare_slots, -1))
        found = select(solved, outcome.working, blank)
        value, point = differentiable_optimum(lines, self._factors, len(self.ids), instance, found)

        units = lines.model.units.count
        local_prices = multipliers(point.local[:, :units])
        reserves = instance.reserve_need * point.x[1, :units]
        reserve_prices = instance.reserve_price / instance.price
        if lines.model.has_reserve_caps:
            reserve_prices += local_prices[3:5]
        return Optimum(
            value=value,
            x=point.x,
            reserves=reserves,
            ids=found.ids,
            local_prices=local_prices,
            reserve_prices=jnp.where(reserves > _HOLDS_RESERVE, reserve_prices, 0.0),
            row_prices=multipliers(point.faces).sum(axis=0),
            balance_prices=point.balance[0],
            status=outcome.status,
            fallback=outcome.fallback,
            residual=outcome.residual,
            iterations=outcome.iterations,
            state=WarmStart(found, solved),
        )

    def _in_usual_slots(
        self, instance: Instance, valid: jax.Array, warm_start: WarmStart
    ) -> tuple[Outcome, jax.Array, jax.Array]:
        """The outcome, whether it calls for the spare slots, and whether they can start warm."""
        lines, slots = self.lines, len(self.ids)
        warm = warm_start.usable & jnp.all(warm_start.working.ids < 2 * lines.branch_count)
        working = select(warm, warm_start.working, self._cold.working)
        overflows = working.overflows(slots)
        status = jnp.where(overflows, Status.OVER_CAPACITY.value, RUNNING)
        status = jnp.where(valid, status, Status.INVALID_INPUT.value)
        start = Outcome.start(working.resized(lines, slots), status)
        outcome = search(lines, self._factors, self._usual, instance, start, warm)
        found = select(overflows, working, outcome.working.resized(lines, self.spare_slots))
        failed = (outcome.status == Status.OVER_CAPACITY.value) | (
            outcome.status == Status.STALLED.value
        )
        return outcome._replace(working=found), failed, overflows

    def _in_spare_slots_if_needed(
        self, instance: Instance, before: Outcome, needed: jax.Array, warm: jax.Array
    ) -> Outcome:
        def run(instance: Instance, before: Outcome, warm: jax.Array) -> Outcome:
            start = before._replace(status=jnp.asarray(RUNNING, np.int32))
            outcome = search(self.lines, self.lines.factors, self._spare, instance, start, warm)
            return outcome._replace(working=outcome.working.by_urgency(self.lines))

        return rarely(needed, run, before, instance, before, warm)

    def _factors(self, ids: jax.Array) -> jax.Array:
        if self.lines.factors_are_tabled or len(ids) != len(self.ids):
            return self.lines.factors(ids)
        seeded = jnp.asarray(self._seed_factors)
        return rarely(jnp.any(ids != self.ids), self.lines.factors, seeded, ids)


def _padded(ids: np.ndarray, slots: int) -> np.ndarray:
    return np.pad(ids, (0, slots - len(ids)), constant_values=-1)
