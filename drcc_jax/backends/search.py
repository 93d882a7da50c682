"""Line generation: solve on a working set, check every line, add the violated ones, repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drcc_jax.backends.control import loop, rarely
from drcc_jax.backends.line_check import line_check
from drcc_jax.backends.polish import ACCEPTED_RESIDUAL, Candidate, polish
from drcc_jax.backends.working_set import LINE_TOLERANCE, WorkingSet
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Instance
from drcc_jax.opf.reduced import Reduced
from drcc_jax.opf.solution import Status

RUNNING = -1
# Polishing takes a few steps for each new row, so past this many a fresh solve is quicker.
_MOST_ROWS_TO_POLISH_IN = 3
# Even an unpolished point shows that a row violated by this much belongs in the set.
_CLEAR_VIOLATION = 1e-4
_MEMBER_TOLERANCE = 1e-7


class Strategy(NamedTuple):
    """How to solve on one working set. Attempt 0 polishes the point in hand.

    Attributes:
        solver: (problem, factors, attempt, last candidate) to a new candidate; in attempt 0,
            to the last one.
        budgets: the polishing steps allowed in each attempt.
        rounds: the most solves before giving up.
        fallback_attempt: the attempt that counts as falling back.
    """

    solver: Callable[[Reduced, jax.Array, jax.Array, Candidate], Candidate]
    budgets: tuple[int, ...]
    rounds: int
    fallback_attempt: int = -1


class Outcome(NamedTuple):
    working: WorkingSet
    status: jax.Array
    residual: jax.Array
    iterations: jax.Array
    fallback: jax.Array

    @classmethod
    def start(cls, working: WorkingSet, status: Any = RUNNING) -> "Outcome":
        count = jnp.zeros((), np.int32)
        return cls(working, jnp.asarray(status, np.int32), jnp.full((), np.inf), count, count > 0)


def search(
    lines: Lines,
    factors_of: Callable[[jax.Array], jax.Array],
    strategy: Strategy,
    instance: Instance,
    start: Outcome,
    warm: jax.Array,
) -> Outcome:
    """Run while the status is ``RUNNING``. ``SOLVED`` means that every line was checked."""
    check_lines = line_check(lines, instance)

    def solve_once(state: tuple[Outcome, jax.Array, jax.Array]) -> tuple:
        outcome, attempt, rounds = state
        ids = outcome.working.ids
        problem = lines.reduced(instance, ids)
        factors = lines.completed(instance, ids, factors_of(ids))
        held = Candidate(*outcome.working[1:], jnp.zeros((), bool), jnp.zeros((), np.int32))
        candidate = strategy.solver(problem, factors, attempt, held)
        budget = jnp.asarray(strategy.budgets, np.int32)[attempt] * ~candidate.infeasible
        candidate, residual = polish(problem, factors, candidate, budget)
        working = WorkingSet(ids, candidate.point, candidate.tilt)

        excess = check_lines(candidate.point.x)
        inside = jnp.where(ids >= 0, excess[ids], 0)
        if lines.soft:
            inside -= candidate.point.x[0, lines.model.units.count :]
        optimal = (residual < ACCEPTED_RESIDUAL) & jnp.all(inside < _MEMBER_TOLERANCE)
        excess = working.outside(excess)
        violated = jnp.sum(~(excess <= LINE_TOLERANCE))
        worst = jnp.max(excess)
        extend = jnp.where(optimal, violated > 0, (attempt > 0) & (worst > _CLEAR_VIOLATION))
        extend &= ~candidate.infeasible

        exhausted = rounds + 1 >= strategy.rounds
        status = jnp.select(
            [
                candidate.infeasible,
                optimal & ~extend,
                extend & (exhausted | jnp.all(working.urgency > 0)),
                ~extend & (exhausted | (attempt + 1 == len(strategy.budgets))),
            ],
            [
                Status.INFEASIBLE.value,
                Status.SOLVED.value,
                Status.OVER_CAPACITY.value,
                Status.STALLED.value,
            ],
            RUNNING,
        )
        outcome = Outcome(
            working=rarely(
                extend, lambda w, e: w.with_violated(lines, e), working, working, excess
            ),
            status=status.astype(np.int32),
            residual=jnp.maximum(residual, worst),
            iterations=outcome.iterations + candidate.iterations,
            fallback=outcome.fallback | (attempt == strategy.fallback_attempt),
        )
        afresh = ~optimal | (violated > _MOST_ROWS_TO_POLISH_IN)
        return outcome, jnp.where(extend, afresh, attempt + 1).astype(np.int32), rounds + 1

    state = (start, (~warm).astype(np.int32), jnp.zeros((), np.int32))
    return loop(lambda state: state[0].status == RUNNING, solve_once, state)[0]
