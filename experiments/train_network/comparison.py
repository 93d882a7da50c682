"""Premiums at equal reliability, with intervals from a block bootstrap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_BLOCK_HOURS = 72
_RESAMPLES = 2000
_RADIUS_STEP = 1.2
_MOST_STEPS = 5


class Frontier(NamedTuple):
    """One method at rising ``radii``. ``premium`` and ``held`` are radii by hours."""

    radii: np.ndarray
    premium: np.ndarray
    held: np.ndarray

    def premium_at(self, target: float, weights: np.ndarray | None = None) -> np.ndarray:
        """The mean premium at reliability ``target``, for each row of ``weights`` on the hours."""
        reliability, premium = (_mean(table, weights) for table in (self.held, self.premium))
        return first_reaching(target, reliability, premium)

    def radius_at(self, target: float) -> float:
        """The radius that gives ``target``, or the one that comes nearest if none does."""
        reliability = self.held.mean(axis=1)
        radius = first_reaching(target, reliability, self.radii)
        nearest = self.radii[np.argmin(np.abs(reliability - target))]
        return float(nearest if np.isnan(radius) else radius)


def radii_around(
    target: float,
    span: tuple[float, float],
    reliability_of: Callable[[float], float],
    start: float,
    halvings: int,
) -> np.ndarray:
    """Radii whose reliabilities cover ``span``, if a few steps can, and lie close at ``target``."""
    radii = [start]
    for _ in range(_MOST_STEPS):
        if reliability_of(radii[0]) >= span[0]:
            radii.insert(0, radii[0] / _RADIUS_STEP)
        if reliability_of(radii[-1]) < span[1]:
            radii.append(radii[-1] * _RADIUS_STEP)
    for _ in range(halvings):
        after = int(np.argmax([reliability_of(radius) >= target for radius in radii]))
        if after > 0:
            radii.insert(after, (radii[after - 1] + radii[after]) / 2)
    return np.array(radii)


def first_reaching(target: float, reliability: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``values`` interpolated where ``reliability`` first reaches ``target``, on the last axis.

    Reliability need not rise with the radius, as the dispatch moves too. The answer is NaN where
    the target lies outside the frontier: nothing is extrapolated.
    """
    after = np.argmax(reliability >= target, axis=-1, keepdims=True)
    pair = np.concatenate([after - 1, after], axis=-1)
    low, high = np.moveaxis(np.take_along_axis(reliability, pair, -1), -1, 0)
    start, end = np.moveaxis(np.take_along_axis(values, pair, -1), -1, 0)
    rise = np.where(after[..., 0] > 0, high - low, np.nan)
    return start + (end - start) * (target - low) / rise


def block_weights(rows: np.ndarray, seed: int) -> np.ndarray:
    """Resamples by hours: how often each hour is drawn, when whole three-day blocks are drawn."""
    _, block = np.unique((rows - rows[0]) // _BLOCK_HOURS, return_inverse=True)
    count = block.max() + 1
    draws = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    return draws[:, block]


def interval(resampled: np.ndarray) -> tuple[float, float]:
    """The central 95%. A resample that is NaN counts against both ends, so it widens them."""
    unknown = np.isnan(resampled)
    low = np.quantile(np.where(unknown, -np.inf, resampled), 0.025, method="lower")
    high = np.quantile(np.where(unknown, np.inf, resampled), 0.975, method="higher")
    return float(low), float(high)


def _mean(table: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    if weights is None:
        return table.mean(axis=1)
    return weights @ table.T / weights.sum(axis=-1, keepdims=True)
