"""Turn a wide or long table into named series in MW."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from drcc_jax.exceptions import InputError
from drcc_jax.tables import limits, names, numerals
from drcc_jax.tables.axis import Axis, build_axis, infer_lengths, show_length
from drcc_jax.tables.columns import Columns, is_site_label, refuse_times_across, sort_columns
from drcc_jax.tables.model import DAY, HOUR, Floats, Integers, Table
from drcc_jax.tables.stamps import Stamps, read_stamps

_GENERIC_VALUE = re.compile(r"|values?|wert|quantity|power|errors?|[kmg]?wh?")


@dataclass(frozen=True, eq=False)
class Series:
    """One column in MW. Without dates it has no axis, but it may have row numbers."""

    source: str
    name: str
    values: Floats
    axis: Axis | None
    numbering: pd.Index | None


@dataclass(frozen=True, eq=False)
class Offer:
    """A series that a table offers. It is read, and can be refused, only once it is chosen."""

    name: str
    is_empty: bool
    read: Callable[[], Series]


def offers_of(table: Table) -> list[Offer]:
    """Every series in the table: its value columns, for each label if the table is long."""
    if table.cells.empty:
        raise InputError(f"{table.source} has no rows of numbers.")
    columns = sort_columns(table)
    if set(columns.values) <= columns.empty:
        raise InputError(
            f"{table.source} has no column of numbers besides times and row numbers. "
            f"Its columns are {names.listing(table.names)}."
        )
    refuse_times_across(table, columns)
    stamps = read_stamps(table, columns)
    _refuse_hours_across(table, columns, stamps)
    numbering = None if stamps else _numbering(table, columns)
    rows = _usable_rows(table, columns, stamps)
    numbers = cache(partial(numerals.read_numbers, table))
    groups = _group_rows(table, columns, rows, pd.Index(stamps.seconds) if stamps else numbering)
    limits.check_shape(table.source, 1, len(groups) * len(columns.values))

    @cache
    def axis_of(label: str) -> Axis | None:
        return build_axis(table, stamps, groups[label], columns.values) if stamps else None

    def read(label: str, column: int, name: str) -> Series:
        axis = axis_of(label)
        chosen = groups[label] if axis is None else axis.rows
        in_order = len(chosen) == len(table.cells) and (np.diff(chosen) == 1).all()
        values = numbers(column) if in_order else numbers(column)[chosen]
        counted = None if numbering is None else numbering[chosen]
        series = _thin(table, Series(table.source, name, values, axis, counted))
        return _to_megawatts(table, series, table.names[column], label)

    offers = []
    for label in groups:
        for position, column in enumerate(columns.values):
            name = _series_name(table, columns, label, position)
            offers.append(Offer(name, column in columns.empty, partial(read, label, column, name)))
    return offers


def _series_name(table: Table, columns: Columns, label: str, position: int) -> str:
    title = table.names[columns.values[position]]
    generic = _GENERIC_VALUE.fullmatch(" ".join(names.words(names.label(title))))
    if label and len(columns.values) == 1 and generic:
        return label
    return f"{label} {title or f'site {position}'}".strip()


def _numbering(table: Table, columns: Columns) -> pd.Index | None:
    """What tells rows apart in a table without dates."""
    found = sorted({*columns.counters, *columns.clocks, *columns.parts.values()})
    # Beside a real key, the index that pandas wrote says nothing.
    found = [column for column in found if table.names[column] not in ("", "index")] or found
    if not found:
        return None
    return (
        pd.MultiIndex.from_frame(table.cells[found])
        if found[1:]
        else pd.Index(table.cells[found[0]])
    )


def _usable_rows(table: Table, columns: Columns, stamps: Stamps | None) -> Integers:
    if stamps is None:
        return np.arange(len(table.cells))
    untimed = np.isnan(stamps.seconds)
    filled = table.cells.iloc[np.flatnonzero(untimed), columns.values].notna().any(axis=1)
    table.log.drop("no time", filled.sum())
    if untimed.all():
        raise InputError(f"{table.source} has no row with both a date and a time of day.")
    return np.flatnonzero(~untimed)


def _refuse_hours_across(table: Table, columns: Columns, stamps: Stamps | None) -> None:
    titles = [names.words(table.names[column]) for column in columns.values]
    if (
        stamps is None
        or (stamps.seconds % DAY > 0).any()
        or len(titles) not in (24, 25, 48, 96, 288)
    ):
        return
    prefixes = ([], ["h"], ["he"], ["hr"], ["hour"], ["p"], ["period"])
    if all(title[:-1] in prefixes and title[-1:] and title[-1].isdigit() for title in titles):
        raise InputError(
            f"{table.source} seems to have a row for each day and a column for each period. Give "
            "one row for each time, for example with DataFrame.melt. If the columns are sites, "
            "name them 'site 1' and so on."
        )


def _group_rows(
    table: Table, columns: Columns, rows: Integers, moments: pd.Index | None
) -> dict[str, Integers]:
    """The rows of each series in a long table. A wide table is one group with no label."""
    labels = {}
    for column in columns.labels:
        codes, distinct = pd.factorize(table.cells[column].iloc[rows])
        texts = [" ".join(str(cell).split()).removesuffix(".0") for cell in distinct]
        labels[column] = pd.Series(np.array([*texts, ""], dtype=object)[codes], dtype=object)
    keys = _key_columns(table, labels, None if moments is None else moments[rows])
    for column, cells in labels.items():
        if column not in keys and _holds_units(cells):
            table.title_unit = names.unit_of(f"[{cells.max()}]")
        elif column not in keys:
            table.log.note(f"{table.source}: column {table.title(column)} is text and is not used.")
    if not keys:
        return {"": rows}
    joined = labels[keys[0]]
    for column in keys[1:]:
        joined = joined + " " + labels[column]
    codes, distinct = pd.factorize(joined.str.strip())
    limits.check_shape(table.source, 1, len(distinct))
    split = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    groups = dict(zip(distinct, split, strict=True))
    unlabelled = groups.pop("", rows[:0])
    table.log.drop(
        "no site", table.cells.iloc[unlabelled, columns.values].notna().any(axis=1).sum()
    )
    return groups


def _holds_units(cells: pd.Series) -> bool:
    distinct = set(cells.unique()) - {""}
    return (
        bool(distinct)
        and all(text.lower() in names.UNITS for text in distinct - {"W"})
        and distinct != {"W"}
    )


def _key_columns(table: Table, labels: dict[int, pd.Series], moments: pd.Index | None) -> list[int]:
    """The label columns that say which series a row belongs to."""
    counts = {column: cells[cells != ""].value_counts() for column, cells in labels.items()}
    varying = [column for column in labels if len(counts[column]) > 1]
    if not varying:
        return []

    def distinct(keys: list[int], timed: bool = True) -> int:
        frame = pd.DataFrame({key: labels[key] for key in keys}, index=labels[varying[0]].index)
        frame[-1] = moment_codes if timed else 0
        return int((~frame.duplicated()).sum())

    def is_key(column: int) -> bool:
        values = counts[column]
        roles = {names.role_of(text, short=True) for text in values.index[:50]}
        if {"forecast", "actual"} <= roles or _holds_units(labels[column]):
            return True
        if moments is None or moments.is_unique:
            # With nothing to line rows up by, only the name or equal shares mark a long table.
            even = moments is None and values.nunique() == 1 and len(table.names) == len(labels) + 1
            return values.iloc[0] > 1 and (even or is_site_label(table.names[column]))
        return is_site_label(table.names[column])

    moment_codes = 0 if moments is None else moments.factorize()[0]
    keys: list[int] = []
    for column in filter(is_key, varying):
        # A site's number and its name say the same.
        if distinct([*keys, column], False) > distinct(keys, False) or _holds_units(labels[column]):
            keys.append(column)
    while moments is not None and distinct(keys) <= (0.95 if keys else 0.7) * len(moments):
        best = max(varying, key=lambda column: (distinct([*keys, column]), -len(counts[column])))
        if distinct([*keys, best]) == distinct(keys):
            break
        keys.append(best)
    return sorted(keys)


def _thin(table: Table, series: Series) -> Series:
    """Give a column that is filled only every so many rows its own, longer intervals."""
    axis, filled = series.axis, ~np.isnan(series.values)
    if axis is None or not 3 <= filled.sum() <= (len(filled) + 1) / 2:
        return series
    thinned = axis.take(filled)
    length = infer_lengths(np.unique(thinned.starts)).min()
    regular = 0 < axis.lengths.max() < length <= HOUR and not (thinned.starts % length).any()
    if not regular:
        return series
    table.log.note(f"{table.source}: {series.name!r} has a value only every {show_length(length)}.")
    thinned = replace(thinned, lengths=np.full(len(thinned.starts), length))
    return replace(series, values=series.values[filled], axis=thinned)


def _to_megawatts(table: Table, series: Series, title: str, label: str) -> Series:
    where = f"{table.source}: column {series.name!r}"
    unit = table.options.unit
    if unit is None and names.is_not_power(title):
        raise InputError(f"{where} is not power or energy. Convert it to MW, or give unit=.")
    unit = (
        unit or names.unit_of(title) or names.unit_of(label) or table.title_unit or "mw"
    ).lower()
    shown = unit.upper().replace("K", "k").replace("H", "h")
    if unit == "mw":
        return series
    values = series.values * names.UNITS[unit]
    if not unit.endswith("h"):
        table.log.note(f"{table.source}: converted {shown} to MW.")
        return replace(series, values=values)
    axis = series.axis
    if axis is None or not ((axis.lengths > 0) & (axis.lengths <= DAY + HOUR)).all():
        raise InputError(
            f"{where} is energy in {shown}, but no times give the length of an interval. "
            f"Add a column of times, or give unit={shown[:-1]!r} if each row is one hour."
        )
    lengths = " or ".join(map(show_length, pd.unique(axis.lengths)[:4]))
    table.log.note(f"{table.source}: converted {shown} per {lengths} to MW.")
    return replace(series, values=values * (HOUR / axis.lengths))
