"""Flag readings that cannot be right, and say what they do to the radius."""

import numpy as np

from drcc_jax.tables import names
from drcc_jax.tables.model import Floats, Log, Mask

# Plants run a little over their rating, and draw a little power when idle.
_CAPACITY_MARGIN = 0.1
# A normal error would have to lie twelve standard deviations out.
_ERROR_FACTOR = 6.0
_READING_FACTOR = 2.0
_FEWEST_ROWS = 20
# An hour or two, at the usual resolutions.
_SHIFTS = (1, 2, 4, 8, 12)
_BLOCK = 2**16


def beyond_capacity(values: Floats, capacity: float, *, signed: bool) -> Mask:
    """Readings that a site of this size cannot give. Errors are ``signed``."""
    top = (1 + _CAPACITY_MARGIN) * capacity
    return (values > top) | (values < (-top if signed else -_CAPACITY_MARGIN * capacity))


def gross_errors(errors: Floats) -> Mask:
    """Errors many times further from the median than 95% of the site's others."""
    distance = np.abs(errors - np.median(errors))
    # Solar errors are exactly zero all night, which says nothing of their spread.
    spread = distance[distance > 0]
    if len(spread) < _FEWEST_ROWS:
        return np.zeros(len(errors), dtype=bool)
    return distance > _ERROR_FACTOR * np.quantile(spread, 0.95, method="lower")


def gross_readings(values: Floats, partner: Floats) -> Mask:
    """Readings far above both their own usual level and nearly all of the partner series."""
    own, other = (np.abs(v[np.isfinite(v) & (v != 0)]) for v in (values, partner))
    if min(len(own), len(other)) < _FEWEST_ROWS:
        return np.zeros(len(values), dtype=bool)
    ceiling = max(np.quantile(own, 0.95, method="lower"), np.quantile(other, 0.999, method="lower"))
    return np.abs(values) > _READING_FACTOR * ceiling


def radius(errors: Floats) -> float:
    """The largest Mahalanobis distance of a row from the mean, with no trimming."""
    if len(errors) < 2:
        return 0.0
    mean = errors.mean(axis=0)
    scale = np.maximum(errors.max(axis=0) - mean, mean - errors.min(axis=0))
    scale[scale == 0] = 1
    blocks = np.array_split(errors, -(-len(errors) // _BLOCK))
    covariance = sum((z := (block - mean) / scale).T @ z for block in blocks) / (len(errors) - 1)
    precision = np.linalg.pinv(covariance, rcond=1e-12, hermitian=True)
    squares = ((((z := (b - mean) / scale) @ precision) * z).sum(axis=1).max() for b in blocks)
    return float(np.sqrt(max(squares)))


def note_oddities(errors: Floats, forecast: Floats | None, sites: list[str], log: Log) -> None:
    """Point out columns that are valid numbers but unlikely to be what the user meant."""
    if len(errors) < errors.shape[1]:
        log.note(f"There are fewer rows ({len(errors)}) than sites; is the table transposed?")
    low, high = errors.min(axis=0), errors.max(axis=0)
    seen: dict[tuple[float, float], int] = {}
    for column, site in enumerate(sites):
        twin = seen.setdefault((low[column], high[column]), column)
        if low[column] == high[column]:
            log.note(f"The error of {site!r} is {low[column]:g} MW in every row.")
        elif twin != column and np.array_equal(errors[:, twin], errors[:, column]):
            log.note(f"{sites[twin]!r} and {site!r} have the same errors in every row.")
        elif len(errors) >= _FEWEST_ROWS and (low[column] >= 0 or high[column] <= 0):
            log.note(f"The errors of {site!r} never change sign; check its columns and unit.")
        elif forecast is not None and len(errors) >= _FEWEST_ROWS:
            expected = np.abs(forecast[:, column]).mean()
            found = np.abs(forecast[:, column] + errors[:, column]).mean()
            if max(expected, found) > 2 * min(expected, found):
                log.note(
                    f"{site!r} averages {found:.4g} MW against a forecast of {expected:.4g} MW; "
                    "check its columns and unit."
                )


def note_shift(errors: Floats, forecast: Floats, log: Log) -> None:
    """Point out forecasts that fit much better some rows off, as they do on another clock."""
    expected = forecast[:_BLOCK].sum(axis=1)
    found = expected + errors[:_BLOCK].sum(axis=1)
    reach = max(_SHIFTS)
    if len(found) < 10 * reach:
        return
    inner = found[reach:-reach]
    spreads = {
        shift: np.abs(inner - np.roll(expected, shift)[reach:-reach]).mean()
        for shift in (0, *_SHIFTS, *(-shift for shift in _SHIFTS))
    }
    best = min(spreads, key=spreads.__getitem__)
    if spreads[best] < 0.7 * spreads[0]:
        log.note(
            f"The errors would be {1 - spreads[best] / spreads[0]:.0%} smaller with the forecasts "
            f"moved {abs(best)} row(s) {'later' if best > 0 else 'earlier'}. "
            "Check timezone= and stamps=."
        )


def looks_like_load(name: str) -> bool:
    found = set(names.words(name))
    return bool(found & {"load", "demand", "consumption", "netzlast", "verbrauch", "consommation"})
