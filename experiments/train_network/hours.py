"""The RTS-GMLC year, split by time."""

from typing import NamedTuple

import numpy as np

import drcc_jax as dj

_REPEATED_WEEK = np.datetime64("2020-03-01"), np.datetime64("2020-03-08")
_VALIDATION_START = np.datetime64("2020-08-01")
_TEST_START = np.datetime64("2020-10-01")


class Hours(NamedTuple):
    """Hours in time order. ``row`` is each one's place in the year."""

    row: np.ndarray
    load: np.ndarray
    forecast: np.ndarray
    errors: np.ndarray

    def take(self, which: slice | np.ndarray) -> "Hours":
        return Hours(*(field[which] for field in self))


def split_year() -> tuple[Hours, Hours, Hours]:
    """Training, validation and test hours. 1-7 March is left out: it repeats 23-29 February."""
    data = dj.rts_gmlc_data()
    year, times = (
        Hours(np.arange(len(data.times)), data.load, data.forecast, data.errors),
        data.times,
    )
    repeated = (times >= _REPEATED_WEEK[0]) & (times < _REPEATED_WEEK[1])
    return (
        year.take((times < _VALIDATION_START) & ~repeated),
        year.take((times >= _VALIDATION_START) & (times < _TEST_START)),
        year.take(times >= _TEST_START),
    )
