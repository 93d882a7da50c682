"""A test of log-concavity for one series, which may be autocorrelated or rounded.

A log-concave law gives three adjacent intervals of one width probabilities with
middle² ≥ left · right. The test scans widths and positions for a middle with too few rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, xlogy

_CELLS_PER_DEVIATION = 16
_MOST_CELLS = 1024
_FEWEST_VALUES = 8
_FEWEST_ROWS_BESIDE = 3


class Dip(NamedTuple):
    """The interval that most lacks rows, and a p-value that allows for the whole scan."""

    p_value: float
    low: float
    high: float


def deepest_dip(series: np.ndarray) -> Dip | None:
    """The strongest evidence against log-concavity, or None if there is too little to test."""
    values = np.unique(series)
    if len(values) < _FEWEST_VALUES:
        return None
    origin, cell = _cells(series, values)
    running = _running_counts(((series - origin) / cell).astype(int))
    edges = _triples(running.shape[1] - 1)
    counts = np.diff(running.sum(axis=0)[edges], axis=0)
    usable = np.minimum(counts[0], counts[2]) >= _FEWEST_ROWS_BESIDE
    if not usable.any():
        return None
    edges, counts = edges[:, usable], counts[:, usable]
    expected = _log_linear_fit(counts)
    deviance = np.maximum(2 * xlogy(counts, counts / expected).sum(axis=0), 0)
    inflation = _variance_inflation(np.diff(running[:, edges], axis=1), expected)
    scores = np.sign(expected[1] - counts[1]) * np.sqrt(deviance / inflation)
    worst = np.argmax(scores)
    low, high = origin + cell * edges[1:3, worst]
    return Dip(min(1.0, float(len(scores) * ndtr(-scores[worst]))), float(low), float(high))


def _cells(series: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The start and the width of the finest histogram."""
    deviation = series.std()
    quartiles = np.quantile(series, [0.25, 0.75])
    body = min(deviation, np.ptp(quartiles) or deviation)
    cell = max(body / _CELLS_PER_DEVIATION, np.ptp(values) / _MOST_CELLS)
    # Rounded data needs the same number of possible values in every cell.
    gaps = np.diff(values)
    gaps = gaps[gaps > min(1e-3 * cell, gaps.max() / 2)]
    step = np.median(gaps[gaps < 1.5 * gaps.min()])
    return values[0] - step / 2, step * math.ceil(cell / step)


def _running_counts(cells: np.ndarray) -> np.ndarray:
    """For each of √rows stretches of time, how many of its rows lie below each cell edge."""
    stretches = np.array_split(cells, math.isqrt(len(cells)))
    edges = cells.max() + 2
    return np.cumsum([np.bincount(part + 1, minlength=edges) for part in stretches], axis=1)


def _triples(cells: int) -> np.ndarray:
    """The four edges of each triple of intervals, as columns."""
    triples, width = [np.empty((4, 0), int)], 1
    while 3 * width <= cells:
        starts = np.arange(0, cells - 3 * width + 1, math.ceil(width / 3))
        triples.append(starts + width * np.arange(4)[:, None])
        width = math.ceil(1.3 * width)
    return np.hstack(triples)


def _log_linear_fit(counts: np.ndarray) -> np.ndarray:
    """The most likely expected counts with middle² = left · right."""
    total = counts.sum(axis=0)
    tilt = (counts[2] - counts[0]) / total
    middle = (np.sqrt(4 - 3 * tilt**2) - 1) / 3
    return total * np.array([(1 - middle - tilt) / 2, middle, (1 - middle + tilt) / 2])


def _variance_inflation(by_stretch: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """How much more the contrast varies between stretches than independent rows would make it."""
    weights = np.array([[1], [-2], [1]]) / expected
    observed = len(by_stretch) * (by_stretch * weights).sum(axis=1).var(axis=0, ddof=1)
    independent = (by_stretch.sum(axis=0) * weights**2).sum(axis=0)
    return np.maximum(observed / independent, 1)
