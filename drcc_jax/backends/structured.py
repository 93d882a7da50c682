"""The pure-JAX back end."""

import jax
import jax.numpy as jnp

from drcc_jax.backends.compact import CompactBackend
from drcc_jax.backends.control import if_any, rarely
from drcc_jax.backends.fallback import clarabel_candidate
from drcc_jax.backends.interior_point import interior_point
from drcc_jax.backends.polish import Candidate
from drcc_jax.backends.search import Strategy
from drcc_jax.backends.seed import Seed
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.reduced import Reduced

# Over all units: the more there are, the more near ties the method has to tell apart.
_LOOSE_GAP = 3e-6
_TIGHT_GAP = 1e-10
# For hundreds of units whose costs nearly tie, which polishing would sort out one step each.
_TIGHTEST_GAP = 1e-15


def structured_backend(lines: Lines, seed: Seed, slots: int, fallback: bool) -> CompactBackend:
    usual = Strategy(_loose_then_tight, budgets=(16, 16, 40), rounds=10)
    budgets = (40, 100, 200, 200)
    spare = Strategy(_tight_then_clarabel, budgets, rounds=60, fallback_attempt=3)
    if not fallback:
        spare = Strategy(_tight, budgets[:3], spare.rounds)
    return CompactBackend(lines, seed, slots, usual, spare)


def _loose_then_tight(
    problem: Reduced, factors: jax.Array, attempt: jax.Array, held: Candidate
) -> Candidate:
    loose = _LOOSE_GAP / factors.shape[1]
    gap = jnp.where(attempt == 1, loose, min(_TIGHT_GAP, loose / 30))
    return if_any(attempt > 0, lambda: interior_point(problem, factors, gap), held)


def _tight(problem: Reduced, factors: jax.Array, attempt: jax.Array, held: Candidate) -> Candidate:
    gap = jnp.where(attempt == 1, _TIGHT_GAP, _TIGHTEST_GAP)
    needed = (attempt == 1) | (attempt == 2)
    return if_any(needed, lambda: interior_point(problem, factors, gap), held)


def _tight_then_clarabel(
    problem: Reduced, factors: jax.Array, attempt: jax.Array, held: Candidate
) -> Candidate:
    own = _tight(problem, factors, attempt, held)
    return rarely(attempt == 3, clarabel_candidate, own, problem, factors)
