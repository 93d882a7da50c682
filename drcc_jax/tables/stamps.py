"""Put a table's date, hour and period columns together into one time for each row."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from drcc_jax.exceptions import InputError
from drcc_jax.tables import dates, names
from drcc_jax.tables.columns import ISSUES, Columns, calendar_seconds, side_of
from drcc_jax.tables.dates import Moments
from drcc_jax.tables.hours import add_time_of_day, read_part
from drcc_jax.tables.model import DAY, Floats, Mask, Table


@dataclass(frozen=True)
class Stamps:
    """Each row's time in seconds since 1970, on the clock of ``zone``. NaN marks a gap."""

    seconds: Floats
    zone: str | None
    lengths: Floats | None
    # "start" or "end" of the interval, or None where neither the table nor the user says.
    side: str | None
    repeated: Mask | None


def read_stamps(table: Table, columns: Columns) -> Stamps | None:
    """The time of each row, or None if the table gives no dates."""
    moments, title = _read_dates(table, columns)
    if moments is None:
        return None
    side = side_of(title)
    zone = moments.zone or dates.zone_in(title) or table.options.timezone
    if _is_whole_days(moments):
        moments, side = add_time_of_day(table, columns, moments, zone) or (moments, side)
        stated = (dates.zone_in(table.names[column]) for column in columns.clocks)
        zone = moments.zone or next(filter(None, stated), zone)
    if moments.lengths is not None:
        side = "start"
    else:
        side = table.options.stamps or ("end" if moments.counts_to_24 else side)
    seconds, zone = moments.instants, zone if moments.offsets is None else "UTC"
    outside = np.abs(seconds) > 200 * 365 * DAY
    if outside.any():
        raise InputError(f"{table.place(np.argmax(outside))}: the year cannot be right.")
    return Stamps(
        _without_jitter(seconds), zone, moments.lengths, side, _repeated_flag(table, columns)
    )


def _without_jitter(seconds: Floats) -> Floats:
    """Round to the minute the times of a logger that is a second or two off."""
    jitter = (seconds + 30) % 60 - 30
    if not 0 < np.nanmax(np.abs(jitter), initial=0) <= 5:
        return seconds
    rounded = seconds - jitter
    return rounded if len(pd.unique(rounded)) == len(pd.unique(seconds)) else seconds


def _is_whole_days(moments: Moments) -> bool:
    return not (moments.seconds % DAY > 0).any() and moments.lengths is None


def _read_dates(table: Table, columns: Columns) -> tuple[Moments | None, str]:
    """The main date column and its name."""

    def read(column: int) -> Moments:
        if column not in columns.serials:
            return dates.read_moments(table, column, dated=True)
        seconds, is_utc = columns.serials[column]
        return Moments(seconds, zone="UTC" if is_utc else None)

    candidates = _date_candidates(table, columns)
    if not candidates:
        return _from_calendar_parts(table, columns), ""
    ends = [column for column in candidates if side_of(table.names[column]) == "end"]
    starts = {column: read(column) for column in candidates if column not in ends}
    ends = ends or _unnamed_end(table, starts)
    starts = {column: moments for column, moments in starts.items() if column not in ends}
    column, moments = _choose_start(table, starts) if starts else (ends[0], read(ends[0]))
    title = table.names[column]
    ends = [end for end in ends if dates.zone_in(table.names[end]) == dates.zone_in(title)]
    if starts and ends and not _is_whole_days(moments):
        moments = replace(moments, lengths=read(ends[0]).seconds - moments.seconds)
    return moments, title


def _unnamed_end(table: Table, columns: dict[int, Moments]) -> list[int]:
    """The second of two columns of times, if each row ends where another starts."""
    if len(columns) != 2:
        return []
    (first, start), (second, end) = ((column, times.seconds) for column, times in columns.items())
    steps = np.diff(np.unique(start))
    zones = {dates.zone_in(table.names[column]) for column in columns}
    if len(zones) > 1 or not len(steps) or (end - start == np.median(steps)).mean() < 0.9:
        return []
    if table.names[first] and side_of(table.names[first]) is None:
        table.log.doubt(
            f"{table.source}: took {table.title(first)} and {table.title(second)} for the start "
            "and end of each interval. time_column= names the time that a row is for."
        )
    return [second]


def _date_candidates(table: Table, columns: Columns) -> list[int]:
    candidates = sorted([*columns.dates, *columns.serials])
    if (wanted := table.options.time_column) is not None:
        titles = [table.names[column] for column in candidates]
        found = [candidates[position] for position in names.Finder(titles).find(str(wanted))]
        if str(wanted) not in titles:
            found = [column for column in candidates if str(column) == str(wanted)] or found
        if len(found) != 1:
            shown = ", ".join(_time_option(table, column) for column in candidates)
            raise InputError(
                f"time_column={wanted!r} is not one of the date columns of {table.source}: "
                f"{shown or 'it has none'}."
            )
        return found
    valid = [c for c in candidates if not set(names.words(table.names[c])) & ISSUES]
    if candidates and not valid and "year" not in columns.parts:
        raise InputError(
            f"{table.source}: column {table.title(candidates[0])} seems to say when a row was "
            "published, not the time it is for. To use it anyway, name it with time_column=."
        )
    return valid


def _time_option(table: Table, column: int) -> str:
    return f"time_column={table.names[column] or column!r}"


def _choose_start(table: Table, starts: dict[int, Moments]) -> tuple[int, Moments]:
    """Among columns that give the same times, take the one that says the most."""

    def is_absolute(column: int) -> bool:
        moments = starts[column]
        return bool(
            moments.offsets is not None or moments.zone or dates.zone_in(table.names[column])
        )

    timed = [column for column in starts if not _is_whole_days(starts[column])] or list(starts)
    absolute = [column for column in timed if is_absolute(column)]
    best, *rivals = absolute or timed

    for rival in rivals:
        zones = {dates.zone_in(table.names[column]) for column in (best, rival)}
        gaps = np.abs(starts[best].instants - starts[rival].instants)
        if len(zones) == 1 and (gaps > 0).any():
            raise InputError(
                f"{table.source} has different times in the columns {table.title(best)} and "
                f"{table.title(rival)}. Say which one the values are for with "
                f"{_time_option(table, best)} or {_time_option(table, rival)}."
            )
    return best, starts[best]


def _from_calendar_parts(table: Table, columns: Columns) -> Moments | None:
    if not {"year", "month", "day"} <= columns.parts.keys():
        return None
    year, month, day = (read_part(table, columns.parts[part]) for part in ("year", "month", "day"))
    seconds = calendar_seconds(np.where(year < 100, year + 2000, year), month, day)
    impossible = np.isnan(seconds) & ~np.isnan(year + month + day)
    if impossible.any():
        raise InputError(f"{table.place(np.argmax(impossible))}: there is no such date.")
    return Moments(seconds)


def _repeated_flag(table: Table, columns: Columns) -> Mask | None:
    if "flag" not in columns.parts:
        return None
    marks = table.cells[columns.parts["flag"]].astype(str).str.strip().str.lower()
    return marks.isin(["y", "yes", "true", "1", "1.0"]).to_numpy(dtype=bool)
