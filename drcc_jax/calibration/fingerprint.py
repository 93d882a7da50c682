"""Recognise the rows that a calibration used, without keeping them."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from drcc_jax.arrays import Floats, Integers
from drcc_jax.counting.rows import row_keys

_MOST_KEYS = 256
_WIDTHS = (1, 2, 4, 8, 16, 32)
_RARE = 1e-3
_FALSE_ALARM = 1e-6


class Fingerprint(NamedTuple):
    """A sample of the hashes of stretches of ``width`` rows that occur only once.

    Rounded errors recur by chance, so their stretches are wider than one row.

    Attributes:
        chance: at most how often a new stretch has one of the ``keys`` by coincidence.
    """

    width: int
    keys: tuple[int, ...]
    chance: float

    @classmethod
    def of(cls, rows: Floats) -> "Fingerprint":
        for width in _WIDTHS:
            keys, counts = np.unique(_stretch_keys(rows, width), return_counts=True)
            single, pairs = keys[counts == 1], np.count_nonzero(counts == 2)
            if pairs < _RARE * len(single) and 4 * len(single) >= len(rows):
                break
        # Good and Turing's estimate of how likely the singles are, with room for its own error.
        chance = (2 * pairs + 4) / len(rows) * min(1, _MOST_KEYS / max(len(single), 1))
        return cls(width, tuple(single[:_MOST_KEYS].tolist()), float(chance))

    def is_in(self, rows: Floats) -> bool:
        """Whether more of the stretches recur in ``rows`` than coincidence explains."""
        found = np.isin(self.keys, _stretch_keys(rows, self.width)).sum()
        expected = min(self.chance * len(rows), len(self.keys) / 4)
        return bool(found and special.pdtrc(found - 1, expected) < _FALSE_ALARM)


def _stretch_keys(rows: Floats, width: int) -> Integers:
    """In single precision, which a cast or a text file keeps; of 48 bits, which JSON does."""
    if len(rows) < width:
        return np.zeros(0, np.int64)
    with np.errstate(over="ignore"):
        keys = row_keys(rows.astype(np.float32))
    return (row_keys(sliding_window_view(keys, width)) >> np.uint64(16)).astype(np.int64)
