"""Find columns that are sums of others, and would count each error twice."""

import numpy as np

from drcc_jax.tables.model import Floats, Integers

_FEWEST_ROWS = 6
_SAMPLE_ROWS = 2000
# Sums of only some of the columns are searched for in tables up to this wide.
_MOST_COLUMNS = 100


def find_sums(values: Floats) -> dict[int, list[int]]:
    """Each column that is a sum of others, up to rounding, with the columns that it adds."""
    if len(values) > _SAMPLE_ROWS:
        # Evenly spaced rows could all fall in the night.
        values = values[np.random.default_rng(0).integers(len(values), size=_SAMPLE_ROWS)]
    rows, width = values.shape
    if rows < _FEWEST_ROWS or width < 3 or np.abs(values).max() > 1e100:
        return {}
    spread, steps, whole = values.std(axis=0), _last_digit(values), values.sum(axis=1)

    def fits(column: int, parts: Integers, summed: Floats, share: float) -> bool:
        gap = values[:, column] - summed
        rounding = 0.501 * (steps[column] + steps[parts].sum()) + 0.01 * spread[column]
        if gap.std() >= share * spread[column] or (np.abs(gap) > rounding).mean() > 0.05:
            return False
        # Two equal columns beside an idle one are twins, not a sum.
        return int((spread[parts] > gap.std() + 1e-9 * spread[column]).sum()) > 1

    sums = {}
    for column in range(width):
        others = np.delete(np.arange(width), column)
        if fits(column, others, whole - values[:, column], 0.35):
            sums[column] = others.tolist()
    if sums or width > min(_MOST_COLUMNS, rows - _FEWEST_ROWS):
        return sums
    centred = values - values.mean(axis=0)
    scaled = centred / np.where(spread > 0, spread, 1)
    factor = np.linalg.qr(centred).R
    unexplained = 1 / np.diag(np.linalg.inv(scaled.T @ scaled / rows + 1e-9 * np.eye(width)))
    for column in np.flatnonzero((unexplained < 0.1) & (spread > 0)).tolist():
        from scipy.optimize import nnls

        others = np.delete(np.arange(width), column)
        parts = others[nnls(factor[:, others], factor[:, column], maxiter=100 * width)[0] > 0.5]
        # Among so many possible sums, one must fit more closely to be no accident.
        if fits(column, parts, values[:, parts].sum(axis=1), 0.12):
            sums[column] = parts.tolist()
    return sums


def _last_digit(values: Floats) -> Floats:
    """The unit that each column is rounded to, or 0."""
    steps = np.zeros(values.shape[1])
    for step in (0.001, 0.01, 0.1, 1, 10):
        steps[(np.abs(values / step - np.round(values / step)) < 1e-4).all(axis=0)] = step
    return np.where(values.any(axis=0), steps, 0)
