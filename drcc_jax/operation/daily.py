"""Daily use: schedule tomorrow, and count the newest actuals."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from drcc_jax.arrays import Flags, Floats
from drcc_jax.exceptions import InputError
from drcc_jax.layer import DRCCLayer
from drcc_jax.operation.clock import DAY, joined, seconds, within
from drcc_jax.operation.dispatcher import dispatch
from drcc_jax.operation.history import History, table_of
from drcc_jax.operation.online import results_of
from drcc_jax.operation.policy import Policy, check_policy
from drcc_jax.opf.solution import Solution

_BATCH = 24
# Misses at one radius that pile up for longer than this would overshoot when counted at last.
_ISSUED_KEPT = 4 * DAY


class Schedule(NamedTuple):
    """A dispatch for each row.

    Attributes:
        radius: the one that each row carries. Where ``capped``, it is the largest feasible one.
        policy: it remembers the radius of these rows, to count them on when they are known.
    """

    solution: Solution
    radius: Floats
    capped: Flags
    policy: Policy


def schedule(
    layer: DRCCLayer, policy: Policy, forecast: ArrayLike, **known: ArrayLike | None
) -> Schedule:
    """Dispatch rows whose errors are still to come, as :func:`backtest` would.

    Args:
        forecast: rows by sites, MW.
        known: the keywords of :class:`History`: load, pmin, pmax, features and times.
    """
    forecast = table_of("forecast", forecast)
    rows = History(np.zeros_like(forecast), forecast, **known)  # type: ignore[arg-type]
    check_policy(layer, policy, rows)
    outcome = dispatch(layer, policy.model, rows, policy.radius, _BATCH)
    if rows.times is not None:
        stamps = seconds(rows.times).tolist()
        issued = dict(policy.ledger.issued) | dict.fromkeys(stamps, policy.radius)
        kept = sorted(item for item in issued.items() if abs(item[0] - stamps[-1]) < _ISSUED_KEPT)
        ledger = dataclasses.replace(policy.ledger, issued=tuple(kept), in_utc=rows.in_utc)
        policy = dataclasses.replace(policy, ledger=ledger)
    return Schedule(outcome.solution, outcome.radius, outcome.capped, policy)


def new_rows(policy: Policy, history: History) -> Flags:
    """The rows that the policy was not learned on and has not counted."""
    if history.times is None:
        raise InputError("An update needs the time of each row, so that none is counted twice.")
    ledger = policy.ledger
    return ~within(ledger.learned, history.times) & ~within(ledger.counted, history.times)


def settled(policy: Policy) -> Policy:
    """The policy once the errors of a backtest's last rows are known too."""
    rule = policy.rule.after(policy.ledger.pending)[0]
    ledger = dataclasses.replace(policy.ledger, pending=())
    return dataclasses.replace(policy, rule=rule, ledger=ledger)


def update_policy(layer: DRCCLayer, policy: Policy, history: History) -> Policy:
    """The policy after the online rule has counted rows whose errors are now known.

    A row that it has met before, by its time, is skipped. A row that :func:`schedule` issued in the
    last four days is judged at the radius that it had then, and any other at the running radius.
    """
    check_policy(layer, policy, history)
    rows, policy = history[new_rows(policy, history)], settled(policy)
    assert rows.times is not None
    rule, issued = policy.rule, dict(policy.ledger.issued)
    then = np.array([issued.get(stamp, math.nan) for stamp in seconds(rows.times).tolist()])
    for start in range(0, len(rows), _BATCH):
        span = slice(start, start + _BATCH)
        radii = np.where(np.isnan(then[span]), rule.radius, then[span])
        outcome = dispatch(layer, policy.model, rows.take(span), radii, _BATCH)
        rule = rule.after(results_of(outcome.held, outcome.capped))[0]
    counted = joined(policy.ledger.counted, rows.times, policy.ledger.step)
    ledger = dataclasses.replace(policy.ledger, counted=counted, in_utc=history.in_utc)
    return dataclasses.replace(policy, rule=rule, ledger=ledger)
