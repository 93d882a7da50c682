"""The rows of a table of errors: their order in time, and those that copy earlier ones."""

import numpy as np

from drcc_jax.arrays import Flags, Floats, Integers

_SHORTEST_REPEAT = 8


def distinct_rows(errors: object, table: Floats) -> tuple[Integers, Integers]:
    """The row numbers in time order: those that are new, and those that copy earlier ones."""
    times = getattr(errors, "times", None)
    index = getattr(errors, "index", None)
    if times is None and getattr(getattr(index, "dtype", None), "kind", None) == "M":
        times = index
    order = np.arange(len(table)) if times is None else np.asarray(times.argsort(kind="stable"))
    repeated = repeated_rows(table[order])
    return order[~repeated], order[repeated]


def repeated_rows(errors: Floats) -> Flags:
    """Marks each stretch of eight or more distinct rows that exactly copies an earlier one.

    Single rows that recur, as calm hours or rounded values do, are real observations and stay.
    """
    keys = np.zeros(len(errors), np.uint64)
    for column in errors.T:
        keys = (keys ^ (column.astype(float) + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    lag = np.arange(len(errors)) - first[group]
    run = np.cumsum(np.diff(lag, prepend=0) != 0)
    return (lag > 0) & (np.bincount(run)[run] >= _SHORTEST_REPEAT)


def repeat_notes(repeated: Integers) -> list[str]:
    note = f"{len(repeated):,} rows were left out because they copy an earlier stretch exactly."
    return [note] if len(repeated) else []


def column_names(errors: object) -> tuple[str, ...] | None:
    names = getattr(errors, "columns", getattr(errors, "sites", None))
    return None if names is None else tuple(str(name) for name in names)
