"""Errors, row by row, with all that was known when each row was dispatched."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drcc_jax.arrays import Floats
from drcc_jax.exceptions import InputError
from drcc_jax.operation.clock import Times, read_clock
from drcc_jax.opf.system import System
from drcc_jax.tables import ErrorTable
from drcc_jax.uncertainty.inputs import real_array

_KEYWORDS = ("forecast", "load", "pmin", "pmax")
_BY_ROW = ("errors", *_KEYWORDS, "features", "times")


class History:
    """Periods in time order, one a row. Powers are MW. ``history[a:b]`` is a history too.

    Args:
        errors: actual minus forecast injection, rows by sites. An :class:`ErrorTable` also brings
            its forecast, times and site names.
        forecast: the forecast injection, rows by sites.
        load: rows by bus rows, in place of the grid's. One row stands for all, here and below.
        pmin, pmax: rows by generator rows, in place of the grid's.
        features: rows by any number of columns, for the model. A row may hold only what is known
            when it is dispatched.
        times: the start of each row. Gaps are allowed, and so is the hour that a local clock
            repeats. Times with a zone are kept in UTC. By default, a DataFrame's own dates.
        sites: a name for each column of ``errors``.

    >>> History([[1.0], [-2.0], [0.5]], [[30.0], [35.0], [20.0]])[1:]
    History(2 rows, 1 sites)
    """

    def __init__(
        self,
        errors: ArrayLike | ErrorTable,
        forecast: ArrayLike | None = None,
        *,
        load: ArrayLike | None = None,
        pmin: ArrayLike | None = None,
        pmax: ArrayLike | None = None,
        features: ArrayLike | None = None,
        times: ArrayLike | None = None,
        sites: Sequence[str] | None = None,
    ) -> None:
        if isinstance(errors, ErrorTable):
            forecast = errors.forecast if forecast is None else forecast
            times = errors.times if times is None else times
            sites = errors.sites if sites is None else sites
        if forecast is None:
            raise InputError(
                "A history needs the forecast of each row, and these errors come without. Read a "
                "table that has forecasts and actuals, or give the forecasts too."
            )
        labelled = {"forecast": forecast, "load": load, "pmin": pmin, "pmax": pmax}
        index = _shared_index({"errors": errors, **labelled, "features": features})
        if times is None and index is not None and index.dtype.kind == "M":
            times = index
        self.errors = table_of("errors", errors)
        rows, count = self.errors.shape
        self.forecast = table_of("forecast", forecast, rows)
        if self.forecast.shape[1] != count or count == 0:
            raise InputError(
                f"errors has {count} column(s) and forecast {self.forecast.shape[1]}; both need "
                "one for each site."
            )
        self.load, self.pmin, self.pmax = (
            None if values is None else _grid_table(name, values, rows)
            for name, values in (("load", load), ("pmin", pmin), ("pmax", pmax))
        )
        self.features = table_of(
            "features", np.zeros((rows, 0)) if features is None else features, rows
        )
        clock = None if times is None else read_clock(times, rows)
        self.times: Times | None = None if clock is None else clock.times
        self.in_utc = clock is not None and clock.zone is not None
        self.sites = None if sites is None else tuple(map(str, sites))
        if self.sites is not None and len(self.sites) != count:
            raise InputError(f"sites has {len(self.sites)} names for {count} column(s).")

    def __len__(self) -> int:
        return len(self.errors)

    def __getitem__(self, rows: slice | ArrayLike) -> "History":
        """The rows of a slice, a mask or a rising list of positions."""
        try:
            chosen = np.atleast_1d(np.arange(len(self))[rows])  # type: ignore[index]
        except IndexError as error:
            raise InputError(f"Cannot take these rows of {self}: {error}.") from None
        if chosen.ndim != 1 or (np.diff(chosen) <= 0).any():
            raise InputError("The rows of a history must stay in time order, each once.")
        return self.take(rows if isinstance(rows, slice) else chosen)

    def __iter__(self) -> None:
        raise TypeError("A History is not iterable. Slice it, or use its arrays.")

    def __repr__(self) -> str:
        dated = self.times is not None and len(self)
        period = f", {self.times[0]} to {self.times[-1]}" if dated else ""  # type: ignore[index]
        return f"History({len(self):,} rows, {self.errors.shape[1]} sites{period})"

    def take(self, rows: slice | np.ndarray) -> "History":
        """Any rows, in any order: a sample, which is no longer fit for a backtest."""
        part = copy.copy(self)
        for name in _BY_ROW:
            if (values := getattr(self, name)) is not None:
                setattr(part, name, values[rows])
        return part

    @property
    def keywords(self) -> dict[str, Floats]:
        """The layer's keywords, by row."""
        return {name: values for name in _KEYWORDS if (values := getattr(self, name)) is not None}


def check_fits(history: History, system: System) -> None:
    if not isinstance(history, History):
        raise InputError(f"Expected a History, but got a {type(history).__name__}.")
    if not len(history):
        raise InputError("The history has no rows.")
    generators = len(system.grid.generators.bus), "generator rows"
    needs = {
        "forecast": (len(system.buses), "sites"),
        "load": (len(system.grid.buses.number), "bus rows"),
        "pmin": generators,
        "pmax": generators,
    }
    for name, values in history.keywords.items():
        if values.shape[1] != needs[name][0]:
            raise InputError(
                f"The history's {name} has {values.shape[1]} column(s), but {system} has "
                f"{needs[name][0]} {needs[name][1]}."
            )
    names = history.sites or ()
    if names != system.site_names and sorted(names) == sorted(system.site_names):
        raise InputError(
            f"The history's sites are in the order {list(names)}, but the system's in the order "
            f"{list(system.site_names)}."
        )


def table_of(name: str, values: ArrayLike, rows: int | None = None) -> Floats:
    """A finite, read-only copy, rows by columns. A vector is one column."""
    table = np.array(real_array(name, values), float)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2:
        raise InputError(f"{name} has shape {table.shape}, but must be rows by columns.")
    if rows is not None and len(table) != rows:
        raise InputError(
            f"The rows do not line up: there are {rows:,}, but {name} has {len(table):,}."
        )
    _refuse(name, ~np.isfinite(table))
    table.flags.writeable = False
    return table


def _shared_index(tables: dict[str, Any]) -> Any:
    """The index of those that are DataFrames. Labels that disagree are not paired by position."""
    frames = {name: table for name, table in tables.items() if hasattr(table, "columns")}
    indexed = [(name, table.index) for name, table in frames.items() if hasattr(table, "index")]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise InputError(
                f"The rows do not line up: {name} and {indexed[0][0]} have different indexes."
            )
    ours, theirs = (list(getattr(tables[name], "columns", ())) for name in ("errors", "forecast"))
    if ours != theirs and set(ours) == set(theirs):
        raise InputError(f"errors has the columns {ours}, but forecast has them as {theirs}.")
    return indexed[0][1] if indexed else None


def _grid_table(name: str, values: ArrayLike, rows: int) -> Floats:
    array = real_array(name, values)
    if array.ndim != 1:
        return table_of(name, array, rows)
    return np.broadcast_to(table_of(name, array[None]), (rows, len(array)))


def _refuse(name: str, bad: np.ndarray) -> None:
    if bad.any():
        row, column = np.unravel_index(np.argmax(bad), bad.shape)
        raise InputError(
            f"{name} is NaN or infinite in {bad.any(axis=1).sum():,} of {len(bad):,} rows, first "
            f"at {name}[{row}, {column}]. Drop or fill those rows."
        )
