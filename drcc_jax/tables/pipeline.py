"""Check the arguments of ``read_errors`` and run its stages in turn."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.tables import names
from drcc_jax.tables.assembly import assemble
from drcc_jax.tables.model import Floats, Log, Mask, Options, Table
from drcc_jax.tables.result import ErrorTable
from drcc_jax.tables.selection import Menu, Name, Selector, Site, sites_in_one, sites_in_two
from drcc_jax.tables.series import offers_of
from drcc_jax.tables.sources import open_table
from drcc_jax.tables.workbooks import TwoSheets


def run(
    source: Any,
    forecast: Any,
    actual: Any,
    columns: Any,
    load: Any,
    capacity: Any,
    drop_flagged: bool,
    settings: dict[str, Any],
) -> ErrorTable:
    given = [table is not None for table in (source, forecast, actual)]
    if given not in ([True, False, False], [False, True, True]):
        raise InputError("Give either one table, or both forecast= and actual=.")
    selectors = _selectors(columns)
    log = Log()
    if source is None:
        sites = _read_two(forecast, actual, selectors, settings, log)
    elif isinstance(settings["sheet"], tuple | list):
        sites = _read_two(source, source, selectors, settings, log)
    else:
        sites = _read_one(source, selectors, settings, log)
    _check_distinct(sites)
    for site in sites[:20]:
        if site.forecast and site.forecast.name != site.actual.name:
            log.note(f"{site.name!r} is {site.actual.name!r} minus {site.forecast.name!r}.")
    return assemble(sites, _loads(load, sites), _capacities(capacity, sites), drop_flagged, log)


def _read_one(
    source: Any, selectors: list[Selector] | None, settings: dict[str, Any], log: Log
) -> list[Site]:
    first, second = _options(settings)
    start = source.tell() if hasattr(source, "seekable") and source.seekable() else None
    try:
        table = open_table(source, "error", first, log)
    except TwoSheets:
        if start is not None:
            source.seek(start)
        return _read_two(source, source, selectors, settings, log)
    if first != second:
        raise InputError("An option may be a pair only with two tables, forecast= and actual=.")
    return sites_in_one(_menu(table), selectors, log)


def _read_two(
    forecast: Any, actual: Any, selectors: list[Selector] | None, settings: dict[str, Any], log: Log
) -> list[Site]:
    first, second = _options(settings)
    forecasts = open_table(forecast, "forecast", first, log)
    if actual is forecast and hasattr(actual, "seekable") and actual.seekable():
        actual.seek(0)
    actuals = open_table(actual, "actual", second, log)
    if forecasts.source == actuals.source:
        forecasts.source += " (forecast)"
        actuals.source += " (actual)"
    return sites_in_two(_menu(forecasts), _menu(actuals), selectors, log)


def _menu(table: Table) -> Menu:
    return Menu(table.source, offers_of(table), table.has_header)


def _options(settings: dict[str, Any]) -> tuple[Options, Options]:
    """The options for the forecast table and for the actual table."""
    pairs = {k: v if isinstance(v, tuple | list) else (v, v) for k, v in settings.items()}
    for name, pair in pairs.items():
        if len(pair) != 2:
            raise InputError(f"{name} must be one value or a pair (forecast's, actual's).")
    first, second = (Options(**{k: pair[side] for k, pair in pairs.items()}) for side in (0, 1))
    return first, second


def _name(value: Any, option: str) -> Name:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    raise InputError(f"{option} takes names or positions, not {value!r}.")


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _selectors(columns: Any) -> list[Selector] | None:
    if columns is None:
        return None
    if isinstance(columns, set | frozenset | Mapping) or not (items := _as_list(columns)):
        raise InputError("columns must be a list of at least one name, in the order of the sites.")
    return [
        (_name(item[0], "columns"), _name(item[1], "columns"))
        if isinstance(item, tuple | list) and len(item) == 2
        else _name(item, "columns")
        for item in items
    ]


def _check_distinct(sites: list[Site]) -> None:
    seen = set()
    for site in sites:
        if (site.forecast, site.actual) in seen:
            raise InputError(f"columns names {site.actual.name!r} twice.")
        seen.add((site.forecast, site.actual))


def _site_position(wanted: Any, sites: list[Site], option: str) -> int:
    name = _name(wanted, option)
    titles = [site.name for site in sites]
    if isinstance(name, int) and str(name) not in titles and 0 <= name < len(sites):
        return name
    full = [f"{site.actual.name} {site.forecast.name if site.forecast else ''}" for site in sites]
    found = names.matches(str(name), titles) or names.matches(str(name), full)
    if len(found) != 1:
        raise InputError(f"{option}: {name!r} must fit exactly one of {names.listing(titles)}.")
    return found[0]


def _loads(load: Any, sites: list[Site]) -> Mask:
    is_load = np.full(len(sites), load is True)
    if load is not None and not isinstance(load, bool):
        is_load[[_site_position(name, sites, "load") for name in _as_list(load)]] = True
    return is_load


def _capacities(capacity: Any, sites: list[Site]) -> Floats:
    result = np.full(len(sites), np.nan)
    if capacity is None:
        return result
    positions: Any = slice(None)
    if hasattr(capacity, "items"):
        positions = [_site_position(name, sites, "capacity") for name, _ in capacity.items()]
        capacity = [value for _, value in capacity.items()]
    try:
        result[positions] = np.asarray(capacity, dtype=float)
    except (ValueError, TypeError):
        raise InputError(
            f"capacity must be one number in MW, one for each of the {len(sites)} sites, "
            "or a mapping from site names to numbers."
        ) from None
    if (result <= 0).any() or np.isinf(result).any():
        raise InputError("capacity must be positive and finite.")
    return result
