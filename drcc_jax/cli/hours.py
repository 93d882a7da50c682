"""The rows that ``backtest`` and ``dispatch`` work on: what is known of each before its error."""

import argparse
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from drcc_jax.arrays import Floats, Integers
from drcc_jax.cli.arguments import TABLE_OPTIONS
from drcc_jax.cli.console import Console
from drcc_jax.cli.errors import chosen_columns, table_options
from drcc_jax.datasets import rts_gmlc_year
from drcc_jax.datasets.rts_gmlc_hours import spill_limits
from drcc_jax.exceptions import InputError
from drcc_jax.operation import day_features
from drcc_jax.opf.system import System
from drcc_jax.tables import ErrorTable, read_errors

POLICY = "policy.json"
_INHERITED = ("load_columns", "capacity", *TABLE_OPTIONS)
_COLUMN_FLAGS = ("columns", "column_positions", "column_pair")


@dataclasses.dataclass(frozen=True)
class Source:
    """How the rows of a policy are made. Its file keeps this, so that later days are read alike.

    Attributes:
        flags: the values of the flags that say how to read a table.
        scale: the factor on every forecast and error.
        is_rts_gmlc: whether the load and the generator limits are those of the RTS-GMLC year.
        has_demand: whether the load comes from ``--demand-file``.
        has_features: whether the model gets :func:`day_features`.
    """

    flags: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    scale: float = 1.0
    is_rts_gmlc: bool = False
    has_demand: bool = False
    has_features: bool = False

    def filled_in(self, arguments: argparse.Namespace) -> argparse.Namespace:
        """The arguments, with this source's flags where none are given."""
        names = _INHERITED + _COLUMN_FLAGS * (not chosen_columns(arguments))
        missing = {name: self.flags.get(name) for name in names if getattr(arguments, name) is None}
        return argparse.Namespace(**vars(arguments) | missing)


def reading_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in (*_INHERITED, *_COLUMN_FLAGS)}


def known_ahead(
    source: Source,
    system: System,
    forecast: Floats,
    times: pd.DatetimeIndex | None,
    arguments: argparse.Namespace,
    console: Console,
) -> dict[str, Any]:
    """The keywords of a History for these forecasts, which are already scaled."""
    if times is None:
        if source.has_features or source.is_rts_gmlc or arguments.demand_file:
            raise InputError("These forecasts have no dates. Give a table with a column of times.")
        return {}
    known: dict[str, Any] = {}
    if source.is_rts_gmlc:
        year = rts_gmlc_year()[1]
        rows = positions(times, pd.DatetimeIndex(year.times), "The RTS-GMLC year 2020")
        known = {name: year.keywords[name][rows] for name in ("load", "pmax")}
        known["pmin"] = spill_limits(system, forecast)
    if arguments.demand_file:
        known["load"] = _demand(system, times, arguments, console)
    elif source.has_demand:
        raise InputError("The policy was learned with each row's demand: give --demand-file.")
    if source.has_features:
        spare = {name: known.get(name) for name in ("load", "pmax")}
        spare = spare if source.is_rts_gmlc or source.has_demand else {}
        known["features"] = day_features(forecast, local(times, arguments), **spare)
    return known | {"times": times}


def local(times: pd.DatetimeIndex, arguments: argparse.Namespace) -> pd.DatetimeIndex:
    """Times that are known in UTC, in the zone of --timezone, whose days the market follows."""
    zone = arguments.timezone and arguments.timezone[0]
    return times.tz_convert(zone) if zone and times.tz is not None else times


def time_labels(
    times: pd.DatetimeIndex | None, count: int, arguments: argparse.Namespace
) -> pd.Index:
    if times is None:
        return pd.RangeIndex(1, count + 1, name="row")
    return pd.Index([time.isoformat() for time in local(times, arguments)], name="time")


def read_forecast(path: str, arguments: argparse.Namespace) -> ErrorTable:
    columns = chosen_columns(arguments)
    options = {name: _first(value) for name, value in table_options(arguments).items()}
    return _read_levels(
        path,
        columns=columns and [(c[0], c[0]) if isinstance(c, tuple) else c for c in columns],
        load=True if arguments.load_columns == [] else arguments.load_columns,
        **options,
    )


def positions(times: pd.DatetimeIndex, among: pd.DatetimeIndex | None, name: str) -> Integers:
    """Where each time is. The second of an hour that a local clock repeats matches the second."""
    if among is None or (among.tz is None) != (times.tz is None):
        raise InputError(f"{name} needs times, with a zone only if the forecasts' have one.")

    def keys(index: pd.DatetimeIndex) -> pd.MultiIndex:
        stamps = pd.Series(index.as_unit("s").asi8)
        return pd.MultiIndex.from_arrays([stamps, stamps.groupby(stamps).cumcount()])

    rows = keys(among).get_indexer(keys(times))
    if (rows < 0).any():
        raise InputError(
            f"The rows do not line up: {name} lacks {np.sum(rows < 0):,} of the forecasts' times, "
            f"first {times[int(np.argmax(rows < 0))]}."
        )
    return rows


def _read_levels(path: str, **options: Any) -> ErrorTable:
    """A table with no actuals is read as a pair with itself: its ``forecast`` has the values."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Every error is zero")
        return read_errors(forecast=path, actual=path, **options)


def _first(value: Any) -> Any:
    return value[0] if isinstance(value, tuple) else value


def _demand(
    system: System, times: pd.DatetimeIndex, arguments: argparse.Namespace, console: Console
) -> Floats:
    """Load by bus, from one column of totals or from a column for each bus that changes."""
    path, buses = arguments.demand_file, system.grid.buses
    options = {name: _first(table_options(arguments)[name]) for name in ("timezone", "dayfirst")}
    table = _read_levels(path, columns=arguments.demand_columns, **options)
    assert table.forecast is not None
    demand = table.forecast[positions(times, table.times, str(path))]
    row_of = {
        str(label): row for names in (buses.names, buses.number) for row, label in enumerate(names)
    }
    if all(name in row_of for name in table.sites):
        console.note(f"Demand: {len(table.sites):,} bus(es) from {path}, the rest as in the case.")
        load = np.tile(buses.load, (len(times), 1))
        load[:, [row_of[name] for name in table.sites]] = demand
        return load
    total = buses.load[buses.in_service].sum()
    if len(table.sites) > 1 or not total > 0:
        unknown = next(name for name in table.sites if name not in row_of)
        raise InputError(
            f"{path}: {unknown!r} is no bus of the case. Give a column for each bus, by number or "
            "name, or choose one column of total demand with --demand-columns."
        )
    console.note(f"Demand: {table.sites[0]!r} from {path}, shared among buses as in the case.")
    return demand * buses.load / total
