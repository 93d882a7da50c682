"""Divide a history of errors, by time, into rows to tune on and rows to certify on."""

import dataclasses
import math

from drcc_jax.arrays import Floats, Integers
from drcc_jax.counting.dependence import is_dependent, tail_inflation
from drcc_jax.counting.rows import distinct_rows
from drcc_jax.exceptions import InputError

_GAP_MEMORIES = 5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Split:
    """Row numbers into the errors, each set in time order.

    Attributes:
        tuning: the earlier rows, which alone set the statistics and the tuned parameters.
        held_out: the later rows, which set the certificate. After dependent rows comes a gap.
        repeated: rows in neither set, because they copy an earlier stretch.
    """

    tuning: Integers
    held_out: Integers
    repeated: Integers

    def __repr__(self) -> str:
        return f"Split({len(self.tuning):,} tuning rows, {len(self.held_out):,} held out)"


def split_rows(
    errors: object, table: Floats, holdout: float, risk: float, independent: bool | None
) -> tuple[Split, float]:
    """The split, and how many rows count as one, judged by the tuning rows alone."""
    order, repeated = distinct_rows(errors, table)
    count = len(order) - math.ceil(holdout * len(order))
    fewest = table.shape[1] + 1
    if count < fewest:
        raise InputError(
            f"errors has too few rows: of {len(order)} distinct ones, {count} are left to tune on "
            f"with holdout={holdout:g}, and {table.shape[1]} site(s) need at least {fewest}."
        )
    tuning = table[order[:count]]
    dependent = is_dependent(tuning) if independent is None else not independent
    inflation = tail_inflation(tuning, risk) if dependent else 1.0
    gap = min(math.ceil(_GAP_MEMORIES * inflation), (len(order) - count) // 4) if dependent else 0
    return Split(order[:count], order[count + gap :], repeated), inflation
