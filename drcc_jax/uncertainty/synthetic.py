"""Seeded synthetic forecast errors, for examples and tests."""

from collections.abc import Callable

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.uncertainty.inputs import plain_number, whole_number

MAX_VALUES = 200_000_000

# The radius that fits Table I of the paper, whose data is not public, and the paper's trim.
_PAPER_RADIUS = 11.191
_PAPER_TRIM = 0.001
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def synthetic_errors(
    rows: int,
    *,
    sites: int = 2,
    kind: str = "gaussian",
    seed: int = 0,
    std: float = 5.3,
    correlation: float = 0.0,
) -> np.ndarray:
    """Synthetic forecast errors of mean zero, rows by sites, in MW. They are not measurements.

    Args:
        rows, sites: the shape of the result.
        kind: ``"gaussian"``; ``"heavy_tailed"`` (Student's t, 4 degrees of freedom);
            ``"skewed"`` (gamma of shape 2, the long tail towards shortfall); ``"autoregressive"``
            (Gaussian, lag-1 autocorrelation 0.9); or ``"paper"``. The last has two sites and is
            fitted so that :func:`estimate`, on some thousands of rows, finds ``std`` and the
            radius near 11 that the paper's Table I implies. It is a stratified sample of a
            Student's t, which is not log-concave, in random order.
        seed: the same seed gives the same errors.
        std: the standard deviation of the total over sites. The default is the paper's.
        correlation: between each pair of sites.

    >>> errors = synthetic_errors(100_000, sites=3)
    >>> errors.shape, round(float(errors.sum(axis=1).std()), 1)
    ((100000, 3), 5.3)
    """
    rows, sites = whole_number("rows", rows, 1), whole_number("sites", sites, 1)
    std, correlation = plain_number("std", std), plain_number("correlation", correlation)
    if rows * sites > MAX_VALUES:
        raise InputError(f"rows times sites may not exceed {MAX_VALUES:,}.")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"Unknown kind {kind!r}. Pass one of: {', '.join(_KINDS)}.")
    if not 0 <= std < np.inf:
        raise InputError(f"std must be finite and at least 0, but is {std}.")
    lowest = -1 / max(sites - 1, 1)
    if not lowest < correlation <= 1:
        raise InputError(
            f"correlation must be in ({lowest:.3g}, 1] for {sites} site(s), but is {correlation}."
        )
    white = _KINDS[kind](np.random.default_rng(whole_number("seed", seed, 0)), rows, sites)
    common = white.mean(axis=1, keepdims=True)
    contrast = np.sqrt((1 - correlation) / (1 + (sites - 1) * correlation))
    return std / np.sqrt(sites) * (common + contrast * (white - common))


def _gaussian(random: np.random.Generator, rows: int, sites: int) -> np.ndarray:
    return random.standard_normal((rows, sites))


def _heavy_tailed(random: np.random.Generator, rows: int, sites: int) -> np.ndarray:
    return random.standard_normal((rows, sites)) * np.sqrt(2 / random.chisquare(4, (rows, 1)))


def _skewed(random: np.random.Generator, rows: int, sites: int) -> np.ndarray:
    return (2 - random.gamma(2, size=(rows, sites))) / np.sqrt(2)


def _autoregressive(random: np.random.Generator, rows: int, sites: int) -> np.ndarray:
    from scipy.signal import lfilter

    memory = 0.9
    shocks = random.standard_normal((rows, sites))
    # The first row keeps the full variance, so that the series is stationary from the start.
    shocks[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], shocks, axis=0)


def _paper(random: np.random.Generator, rows: int, sites: int) -> np.ndarray:
    from scipy.optimize import brentq

    if sites != 2:
        raise InputError(f'kind="paper" has the paper\'s two sites, not {sites}.')
    freedom = brentq(lambda value: _t_distance(_PAPER_TRIM, value) - _PAPER_RADIUS, 2.1, 10)
    # Drawn at random, the few rows that set r would move it by a tenth from seed to seed.
    rank = random.permutation(rows)
    distance = _t_distance((rank + 0.5) / rows, freedom)
    angle = rank * _GOLDEN_ANGLE + random.uniform(0, 2 * np.pi)
    return np.column_stack([distance * np.cos(angle), distance * np.sin(angle)])


def _t_distance(tail: np.ndarray | float, freedom: float) -> np.ndarray:
    """The distance that a bivariate t passes with chance ``tail``, in trimmed deviations."""
    power = 1 - 2 / freedom
    variance = ((1 - _PAPER_TRIM**power) / (power * (1 - _PAPER_TRIM)) - 1) / 2
    return np.sqrt((tail ** (-2 / freedom) - 1) / variance)


# Each gives uncorrelated columns of mean 0 and variance 1.
_KINDS: dict[str, Callable[[np.random.Generator, int, int], np.ndarray]] = {
    "gaussian": _gaussian,
    "heavy_tailed": _heavy_tailed,
    "skewed": _skewed,
    "autoregressive": _autoregressive,
    "paper": _paper,
}
