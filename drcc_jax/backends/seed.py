"""The first working set, chosen once at construction from two nominal problems."""

from typing import NamedTuple

import numpy as np

from drcc_jax.backends.fallback import solve_on_host
from drcc_jax.opf.inputs import Inputs
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Instance
from drcc_jax.opf.solution import Status

# Independent errors of a tenth of the forecast, met to three standard deviations.
_NOMINAL_SPREAD = 0.1
_NOMINAL_MULTIPLIER = 3.0
_ROUNDS = 25
_ROWS_A_ROUND = 50
_BINDING = 1e-5


class Seed(NamedTuple):
    """Every row, the likeliest to bind first, and how many did bind."""

    ranking: np.ndarray
    binding: int
    instance: Instance


def seed(lines: Lines) -> Seed:
    system = lines.model.system
    spread = np.diag(_NOMINAL_SPREAD * np.abs(system.forecast))
    closeness = np.full(2 * lines.branch_count, -np.inf)
    ids = np.array([-1])
    for multiplier in (0.0, _NOMINAL_MULTIPLIER):
        inputs = Inputs(np.zeros(len(spread)), spread, 1.0, multiplier)
        instance = lines.model.instance(inputs, np)
        ids, excess = _generate_rows(lines, instance, ids)
        # Slack is relative, or a small line at half load would outrank a large, nearly full one.
        limits = np.clip(np.abs(instance.limits.ravel()), 1e-3, 1e12)
        closeness = np.maximum(closeness, np.where(excess > -_BINDING, 0, excess / limits))
    ranking = np.argsort(-closeness, kind="stable").astype(np.int32)
    return Seed(ranking, int(np.sum(closeness == 0)), instance)


def _generate_rows(
    lines: Lines, instance: Instance, ids: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that bind, and each row's excess at the last optimum that was found."""
    all_rows = lines.all_rows(instance, np)
    excess = np.full(2 * lines.branch_count, -np.inf)
    for _ in range(_ROUNDS):
        factors = lines.completed(instance, ids, lines.factors(ids, np), np)
        answer, status = solve_on_host(lines.reduced(instance, ids, np), factors, 1e-7)
        if status != Status.SOLVED:
            break
        excess = lines.excess(instance, all_rows, answer.x, np)
        violated = np.setdiff1d(np.flatnonzero(excess > _BINDING), ids)
        if not violated.size:
            break
        # Rows far from their limit are dropped: a solve grows with the square of their number.
        kept = ids[(ids < 0) | (excess[ids] > -0.05 * np.abs(instance.limits.ravel()[ids]))]
        worst = violated[
            np.argsort(-excess[violated] / np.abs(instance.limits.ravel()[violated]).clip(1e-3))
        ]
        ids = np.concatenate([kept, worst[: _ROWS_A_ROUND + len(kept) // 2]])
    known = ids[(ids < 0) | (excess[ids] > -_BINDING)]
    # Few of the rows still violated after a failure would bind; rank them below those that do.
    pending = np.setdiff1d(np.flatnonzero(excess > _BINDING), ids)
    excess[pending] = -2 * _BINDING
    return known, excess
