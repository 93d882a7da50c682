"""Checks of whether a history of errors fits the formulations' assumptions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtr, chdtri, fdtri, ndtri

from drcc_jax.exceptions import InputError
from drcc_jax.uncertainty.diagnosis import Diagnosis
from drcc_jax.uncertainty.dips import deepest_dip
from drcc_jax.uncertainty.ellipsoid import outlier_count
from drcc_jax.uncertainty.fit import trimmed_fit
from drcc_jax.uncertainty.inputs import error_table, plain_number

_FEWEST_ROWS = 20
_TRIMS = (0.0, 0.001, 0.01)
_STRETCH_COUNTS = (16, 8, 4, 2)
_NOTABLE_AUTOCORRELATION = 0.1


def diagnose(
    errors: ArrayLike,
    trim: float = 0.001,
    *,
    names: Sequence[str] | None = None,
    level: float = 0.05,
) -> Diagnosis:
    """Check errors for log-concavity, outliers and autocorrelation, and see how settled r is.

    Log-concavity is tested for each site and for their total, after trimming. It allows for
    autocorrelation and for rounded values. It needs thousands of rows to see a heavy tail.

    Args:
        errors: rows by sites, in time order, at least 20 rows. It cannot be traced.
        trim: as in :func:`estimate`.
        names: of the sites. The default is the table's own column names, if it has any.
        level: the chance of a false alarm that each of the three checks allows.

    >>> from drcc_jax.uncertainty import synthetic_errors
    >>> diagnosis = diagnose(synthetic_errors(5000, kind="autoregressive"))
    >>> diagnosis.log_concave, diagnosis.autocorrelated
    (True, True)
    """
    table = _checked_table(errors)
    trim, level = plain_number("trim", trim), plain_number("level", level)
    if not 0 < level < 0.5:
        raise InputError(f"level is a false-alarm rate and must be in (0, 0.5), but is {level}.")
    labels = _series_names(errors, names, table.shape[1])
    fit = trimmed_fit(table, outlier_count(table.shape, trim))
    kept = np.asarray(fit.kept)
    series = _series(table, kept)
    dips = [deepest_dip(values[kept]) for values in series]
    p_values = [dip.p_value for dip in dips if dip]
    lag_one = [_lag_one(values, kept) for values in series]
    strongest = int(np.argmax(np.abs(lag_one)))
    by_chance = -ndtri(level / (2 * len(series))) / np.sqrt(len(table))
    return Diagnosis(
        rows=len(table),
        trim=trim,
        radius=float(fit.radius),
        series=labels,
        log_concave=min(p_values) * len(p_values) > level if p_values else None,
        log_concavity_p=tuple(dip.p_value if dip else None for dip in dips),
        dips=tuple((dip.low, dip.high) if dip else None for dip in dips),
        outlier_rows=_outlier_rows(table, level),
        autocorrelated=bool(abs(lag_one[strongest]) > max(by_chance, _NOTABLE_AUTOCORRELATION)),
        autocorrelation=tuple(lag_one),
        effective_rows=_effective_rows(series[strongest], kept),
        radius_by_rows=_radius_by_rows(table, trim) | {len(table): (float(fit.radius),) * 3},
        radius_by_trim={
            share: float(fit.radius) if share == trim else _radius(table, share)
            for share in sorted({*_TRIMS, trim})
        },
    )


def _checked_table(errors: ArrayLike) -> np.ndarray:
    table = error_table(errors)
    if not isinstance(table, np.ndarray):
        raise InputError("diagnose needs concrete errors: call it outside jit, grad and vmap.")
    needed = _rows_needed(table.shape[1])
    if len(table) < needed:
        raise InputError(
            f"errors has too few rows to diagnose: {len(table)}, where {table.shape[1]} site(s) "
            f"need at least {needed}. Each row is one time and each column one site."
        )
    return table


def _rows_needed(sites: int) -> int:
    """Enough for a fit at any trim."""
    return max(_FEWEST_ROWS, 2 * sites + 2)


def _series_names(errors: object, names: Sequence[str] | None, sites: int) -> tuple[str, ...]:
    if names is None:
        columns = list(getattr(errors, "columns", getattr(errors, "sites", ())))
        named = len(columns) == sites and all(isinstance(column, str) for column in columns)
        names = columns if named else [f"site {site + 1}" for site in range(sites)]
    if isinstance(names, str) or len(names) != sites:
        raise InputError(f"names must list one name for each of the {sites} site(s).")
    return (*map(str, names), *["total"] * (sites > 1))


def _series(table: np.ndarray, kept: np.ndarray) -> list[np.ndarray]:
    """Each site and their total. One that varies by rounding error alone is made constant."""
    columns = [np.array(column, float) for column in table.T]
    sizes = [np.abs(column[kept]).max() for column in columns]
    if len(columns) > 1:
        columns.append(table.sum(axis=1, dtype=float))
        sizes.append(sum(sizes))
    rounding = 8 * np.finfo(float if table.dtype.itemsize >= 8 else np.float32).eps
    return [
        column * (np.ptp(column[kept]) > rounding * size)
        for column, size in zip(columns, sizes, strict=True)
    ]


def _outlier_rows(table: np.ndarray, level: float) -> tuple[int, ...]:
    """The rows that a Gaussian sample of this size has with chance ``level``, farthest first."""
    rows = len(table)
    # A fixed, light trim: outliers must not hide by widening Σ, nor appear as the user trims more.
    dropped = outlier_count(table.shape, 0.001)
    fit = trimmed_fit(table, dropped)
    independent = np.diag(fit.factor) > 0
    rank = max(int(independent.sum()), 1)
    deviations = table - fit.mu
    inverse = np.linalg.inv(fit.factor[np.ix_(independent, independent)])
    scores = deviations[:, independent] @ inverse.T
    squared = np.einsum("ij,ij->i", scores, scores)
    if not independent.all():
        stray = np.abs(deviations - scores @ fit.factor[:, independent].T)[:, ~independent]
        rounding = 1e-6 * np.abs(table[fit.kept][:, ~independent]).max(axis=0)
        squared[(stray > 10 * stray[fit.kept].max(axis=0) + rounding).any(axis=1)] = np.inf
    shrinkage = chdtr(rank + 2, chdtri(rank, dropped / rows)) / (1 - dropped / rows)
    reach = rank * (rows + 1) / (rows - rank) * fdtri(rank, rows - rank, 1 - level / rows)
    beyond = np.flatnonzero(squared * shrinkage > reach)
    return tuple(beyond[np.argsort(-squared[beyond], kind="stable")].tolist())


def _centred(series: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Deviations of unit length. A trimmed row becomes zero, so the others keep their times."""
    deviations = np.where(kept, series - series[kept].mean(), 0)
    return deviations / (np.linalg.norm(deviations) or 1)


def _lag_one(series: np.ndarray, kept: np.ndarray) -> float:
    deviations = _centred(series, kept)
    return float(deviations[1:] @ deviations[:-1])


def _effective_rows(series: np.ndarray, kept: np.ndarray) -> int:
    """Rows over the sum of the autocorrelations, up to the first pair of lags that is negative."""
    rows = len(series)
    length = 2 ** (2 * rows).bit_length()
    spectrum = np.abs(np.fft.rfft(_centred(series, kept), length)) ** 2
    pairs = np.fft.irfft(spectrum)[: rows - rows % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - 1
    return max(1, round(rows / max(float(time), 1)))


def _radius_by_rows(table: np.ndarray, trim: float) -> dict[int, tuple[float, float, float]]:
    spans = {}
    for count in _STRETCH_COUNTS:
        rows = len(table) // count
        if rows >= _rows_needed(table.shape[1]):
            radii = [_radius(part, trim) for part in np.split(table[: rows * count], count)]
            spans[rows] = (min(radii), float(np.median(radii)), max(radii))
    return spans


def _radius(table: np.ndarray, trim: float) -> float:
    return float(trimmed_fit(table, outlier_count(table.shape, trim)).radius)
