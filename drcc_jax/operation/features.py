"""Features that any day-ahead forecast brings with it."""

import numpy as np
from numpy.typing import ArrayLike

from drcc_jax.arrays import Floats, Integers
from drcc_jax.operation.clock import DAY, HOUR, read_clock, seconds
from drcc_jax.operation.history import table_of

_NEARBY = 3 * HOUR


def day_features(
    forecast: ArrayLike,
    times: ArrayLike,
    *,
    load: ArrayLike | None = None,
    pmax: ArrayLike | None = None,
) -> Floats:
    """Six columns on the time of day, and on how the total forecast moves within its day.

    A front that comes early or late makes a large error where the forecast changes. The columns
    are the sine and cosine of the time of day; then, for the rows within three hours and for the
    whole day, their mean less the row's own value, and their standard deviation.

    With ``load`` or ``pmax``, each by row, a seventh column is Σ forecast + Σ pmax − Σ load.
    Reserve is cheap in hours with power to spare, and training can learn to buy more of it then.

    A row's features use forecasts of its own calendar day only, so they are known a day ahead.
    Days are those of the times' own zone.

    >>> day_features([10.0, 30.0], ["2024-05-01 00:00", "2024-05-01 01:00"])[0].tolist()
    [0.0, 1.0, 10.0, 10.0, 10.0, 10.0]
    """
    total = table_of("forecast", forecast).sum(axis=1)
    clock = read_clock(times, len(total))
    day, second = np.divmod(seconds(clock.local), DAY)
    # An hour that a local clock repeats must not put the stamps out of order.
    stamps = np.maximum.accumulate(seconds(clock.times))
    columns = np.zeros((len(total), 4))
    for rows in np.split(np.arange(len(total)), np.flatnonzero(np.diff(day)) + 1):
        columns[rows] = _within_day(total[rows], stamps[rows]) if rows.size else 0
    angle = 2 * np.pi * second / DAY
    given = [("load", load, -1), ("pmax", pmax, 1)]
    spare = [
        sign * table_of(name, values, len(total)).sum(axis=1)
        for name, values, sign in given
        if values is not None
    ]
    extra = [sum(spare, total)] if spare else []
    return np.column_stack([np.sin(angle), np.cos(angle), columns, *extra])


def _within_day(total: Floats, stamps: Integers) -> Floats:
    offset = total - total.mean()
    first = np.searchsorted(stamps, stamps - _NEARBY)
    last = np.searchsorted(stamps, stamps + _NEARBY, side="right")
    sums = np.cumsum(np.vstack([[0, 0], np.column_stack([offset, offset**2])]), axis=0)
    mean, square = (sums[last] - sums[first]).T / (last - first)
    spread = np.sqrt(np.maximum(square - mean**2, 0))
    return np.column_stack([mean - offset, spread, -offset, np.full(len(total), total.std())])
