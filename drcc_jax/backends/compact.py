"""What both back ends share: two sizes of working set, warm starts, and the optimum's derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drcc_jax.backends.control import rarely, select
from drcc_jax.backends.derivative import differentiable_optimum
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
    usable: jax.Array


class CompactBackend:
    """Searches in ``len(ids)`` slots, and in several times as many for an item where that fails."""

    def __init__(
        self, lines: Lines, seed: Seed, slots: int, usual: Strategy, spare: Strategy
    ) -> None:
        self.lines, self.ids = lines, seed.ranking[:slots]
        self.spare_slots = min(max(4 * slots, _LEAST_SPARE_SLOTS), len(seed.ranking))
        self._usual, self._spare = usual, spare
        self._seed_factors = lines.factors(self.ids, np)

    def __call__(self, instance: Instance, valid: jax.Array, warm_start: Any, _: Any) -> Optimum:
        lines = self.lines
        outcome = self._search(lax.stop_gradient(instance), valid, warm_start)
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
            row_prices=sum(multipliers(point.faces)),
            balance_prices=point.balance[0],
            status=outcome.status,
            fallback=outcome.fallback,
            residual=outcome.residual,
            iterations=outcome.iterations,
            state=WarmStart(found, solved),
        )

    def _search(self, instance: Instance, valid: jax.Array, warm_start: Any) -> Outcome:
        lines, slots = self.lines, len(self.ids)
        working, warm = self._starting_point(instance, warm_start)
        status = jnp.where(
            jnp.any(working.urgency[slots:] > 0), Status.OVER_CAPACITY.value, RUNNING
        )
        start = Outcome.start(
            working.resized(lines, slots), jnp.where(valid, status, Status.INVALID_INPUT.value)
        )
        usual = search(lines, self._factors, self._usual, instance, start, warm)
        skipped = start.status != RUNNING
        usual = usual._replace(
            working=select(skipped, working, usual.working.resized(lines, self.spare_slots))
        )
        overflowed = usual.status == Status.OVER_CAPACITY.value
        failed = overflowed | (usual.status == Status.STALLED.value)
        return rarely(failed, self._search_in_spare_slots, usual, instance, usual, skipped)

    def _search_in_spare_slots(
        self, instance: Instance, before: Outcome, warm: jax.Array
    ) -> Outcome:
        start = before._replace(status=jnp.asarray(RUNNING, np.int32))
        outcome = search(self.lines, self.lines.factors, self._spare, instance, start, warm)
        return outcome._replace(working=outcome.working.by_urgency(self.lines))

    def _starting_point(self, instance: Instance, warm_start: Any) -> tuple[WorkingSet, jax.Array]:
        ids = np.pad(self.ids, (0, self.spare_slots - len(self.ids)), constant_values=-1)
        cold = WorkingSet.blank(self.lines, instance, ids)
        shapes = functools.partial(jax.tree.map, jnp.shape)
        if not isinstance(warm_start, WarmStart) or shapes(warm_start.working) != shapes(cold):
            return cold, jnp.zeros((), bool)
        given = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), warm_start.working, cold)
        usable = warm_start.usable & jnp.all(given.ids < 2 * self.lines.branch_count)
        return select(usable, lax.stop_gradient(given), cold), usable

    def _factors(self, ids: jax.Array) -> jax.Array:
        if self.lines.factors_are_tabled or len(ids) != len(self.ids):
            return self.lines.factors(ids)
        seeded = jnp.asarray(self._seed_factors)
        return rarely(jnp.any(ids != self.ids), self.lines.factors, seeded, ids)
