"""Serial dependence: whether rows have it, and how many rows count as one."""

import numpy as np
from scipy import fft, special

_TEST_LEVEL = 0.01
_TEST_LAGS = (1, 48)
_TESTED_SITES = 8
_BATCHES = 30
_FEWEST_TAIL_ROWS = 30


def is_dependent(errors: np.ndarray) -> bool:
    """Ljung–Box tests on the ranks of the errors and of their sizes.

    Together they call at most about 1% of independent series dependent. Sizes matter because calm
    and stormy spells cluster failures even where the errors themselves are uncorrelated.
    """
    rows = len(errors)
    if rows < 8:
        return False
    widest = np.argsort(-errors.std(axis=0), kind="stable")[:_TESTED_SITES]
    series = [errors.sum(axis=1), *errors.T[widest], *_sizes(errors)]
    smallest = 1.0
    for values in series:
        _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - counts / 2)[group]
        lags = np.arange(1, min(max(_TEST_LAGS), rows // 4) + 1)
        terms = rows * (rows + 2) * _autocorrelation(ranks)[lags] ** 2 / (rows - lags)
        for count in _TEST_LAGS:
            smallest = min(smallest, special.chdtrc(len(terms[:count]), terms[:count].sum()))
    return bool(smallest * len(series) * len(_TEST_LAGS) < _TEST_LEVEL)


def inflation(events: np.ndarray) -> float:
    """How many times the variance of a count of ``events`` exceeds the binomial one; at least 1.

    It is the larger of two estimates. Geyer's initial positive sequence is precise for a short
    memory. Batch means, with batches of 1/30 of the rows, also see daily cycles and long spells.
    """
    correlation = _autocorrelation(events)
    pairs = correlation[: len(correlation) // 2 * 2].reshape(-1, 2).sum(axis=1)
    initial = 2 * pairs[np.cumprod(pairs > 0) > 0].sum() - 1
    width = max(len(events) // _BATCHES, 1)
    batched = 2 * (1 - np.arange(width) / width) @ correlation[:width] - 1
    return float(max(1.0, initial, batched))


def tail_inflation(errors: np.ndarray, risk: float) -> float:
    """The :func:`inflation` to expect of a dispatch that fails in the share ``risk`` of rows."""
    share = min(max(risk, _FEWEST_TAIL_ROWS / len(errors)), 0.5)
    tails = [size > np.quantile(size, 1 - share) for size in _sizes(errors)]
    return float(np.mean([inflation(tail) for tail in tails]))


def _sizes(errors: np.ndarray) -> list[np.ndarray]:
    offsets = errors - np.median(errors, axis=0)
    return [np.abs(offsets.sum(axis=1)), np.linalg.norm(offsets, axis=1)]


def _autocorrelation(values: np.ndarray) -> np.ndarray:
    centred = values - np.mean(values)
    if not centred.any():
        return np.zeros(len(values))
    size = fft.next_fast_len(2 * len(values))
    covariance = fft.irfft(np.abs(fft.rfft(centred, size)) ** 2, size)[: len(values)]
    return covariance / covariance[0]
