"""Divide a history of errors, by time, into rows to tune on and rows to certify on."""

import dataclasses
import math
from typing import Any

import numpy as np

from drcc_jax.calibration.dependence import is_dependent, repeated_rows, tail_inflation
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

    tuning: np.ndarray
    held_out: np.ndarray
    repeated: np.ndarray

    def __repr__(self) -> str:
        return f"Split({len(self.tuning):,} tuning rows, {len(self.held_out):,} held out)"


def distinct_rows(errors: Any, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row numbers in time order: those that are new, and those that copy earlier ones."""
    times = getattr(errors, "times", None)
    index = getattr(errors, "index", None)
    if times is None and getattr(getattr(index, "dtype", None), "kind", None) == "M":
        times = index
    order = np.arange(len(table)) if times is None else np.asarray(times.argsort(kind="stable"))
    repeated = repeated_rows(table[order])
    return order[~repeated], order[repeated]


def split_rows(
    errors: Any, table: np.ndarray, holdout: float, risk: float, independent: bool | None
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


def repeat_notes(repeated: np.ndarray) -> list[str]:
    note = f"{len(repeated):,} rows were left out because they copy an earlier stretch exactly."
    return [note] if len(repeated) else []


def column_names(errors: Any) -> tuple[str, ...] | None:
    names = getattr(errors, "columns", getattr(errors, "sites", None))
    return None if names is None else tuple(str(name) for name in names)
