"""The time of day, from columns of clock times, hours, minutes or numbered periods."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from drcc_jax.exceptions import InputError
from drcc_jax.tables import dates, numerals
from drcc_jax.tables.columns import Columns, side_of
from drcc_jax.tables.dates import Moments
from drcc_jax.tables.model import DAY, HOUR, Floats, Table

_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)


def read_part(table: Table, column: int) -> Floats:
    """Whole numbers, which may be written "HE01", "2*" or "Jan"."""
    if table.cells[column].dtype.kind in "iuf":
        numbers = numerals.read_numbers(table, column)
    else:
        codes, distinct = pd.factorize(table.cells[column])
        numbers = np.array([*map(_part_number, distinct), np.nan])[codes]
    wrong = (numbers < 0) | (numbers > 10_000)
    if wrong.any():
        raise table.refusal(np.argmax(wrong), column, "is not part of a date or time.")
    return numbers


def _part_number(cell: object) -> float:
    if numerals.is_missing(cell):
        return np.nan
    text = numerals.tidy(str(cell))
    if digits := re.fullmatch(r"\D*(\d+(?:[.,]\d+)?)\D*", text):
        return float(digits[1].replace(",", "."))
    return dates.month_number(text) or -1


def add_time_of_day(
    table: Table, columns: Columns, days: Moments, zone: str | None
) -> tuple[Moments, str | None] | None:
    """Add the clock, hour or period column to a column of bare dates."""
    parts = columns.parts
    seconds = days.seconds
    if np.isnan(seconds).mean() > 0.5:
        # Merged cells give the date on each day's first row only.
        seconds = pd.Series(seconds).ffill().to_numpy()
    if columns.clocks:
        clock, side = _read_clock_columns(table, columns.clocks)
        if days.offsets is not None and clock.offsets is None:
            clock = replace(clock, offsets=days.offsets)
        return replace(clock, seconds=seconds + clock.seconds), side
    if "hour" in parts or "time" in parts:
        elapsed, length, side = _read_hours(table, parts)
    elif "period" in parts:
        elapsed, length, side = *_read_periods(table, parts["period"], seconds), "start"
    else:
        return None
    if length is None:
        return replace(days, seconds=seconds + elapsed), side
    if days.offsets is None:
        elapsed = _to_wall_clock(table, seconds, elapsed, length, zone)
    return replace(days, seconds=seconds + elapsed, lengths=np.full(len(seconds), length)), side


def _read_clock_columns(table: Table, clocks: list[int]) -> tuple[Moments, str | None]:
    first, *others = sorted(clocks, key=lambda column: side_of(table.names[column]) == "end")
    clock = dates.read_moments(table, first, dated=False)
    for column in others:
        if side_of(table.names[column]) == "end":
            end = dates.read_moments(table, column, dated=False)
            return replace(clock, lengths=(end.seconds - clock.seconds) % DAY), "start"
    return clock, side_of(table.names[first])


def _read_hours(table: Table, parts: dict[str, int]) -> tuple[Floats, int | None, str | None]:
    """Seconds since midnight, the interval's length if rows are numbered, and the side marked."""
    column = parts["hour"] if "hour" in parts else parts["time"]
    hours = read_part(table, column)
    side = side_of(table.names[column])
    lowest, highest = np.nanmin(hours), np.nanmax(hours)
    if highest >= 100:
        wrong = (hours > 2400) | (hours % 100 >= 60)
        if wrong.any():
            raise table.refusal(np.argmax(wrong), column, "is not a time of day such as 1330.")
        closes = highest == 2400 and lowest > 0
        return hours // 100 * HOUR + hours % 100 * 60, None, "end" if closes else side
    if highest > 25:
        raise table.refusal(np.nanargmax(hours), column, "is not an hour of the day.")
    side = table.options.stamps or side
    from_one = lowest >= 1 and (highest >= 24 or side == "end")
    if (hours % 1 > 0).any():
        return np.round(hours * 60) * 60, None, "end" if from_one or highest == 24 else side
    if "minute" in parts:
        minutes = read_part(table, parts["minute"])
        if np.nanmax(minutes) > 60:
            raise table.refusal(np.nanargmax(minutes), parts["minute"], "is not a minute.")
        clock = hours * HOUR + minutes * 60
        if np.nanmax(clock) > DAY:
            clock -= HOUR
        closes = np.nanmax(clock) == DAY and np.nanmin(clock) > 0
        return clock, None, "end" if closes else table.options.stamps
    within = read_part(table, parts["period"]) if "period" in parts else np.zeros(1)
    if np.nanmax(within) in (2, 4, 6, 12):
        length = HOUR // int(np.nanmax(within))
        return (hours - from_one) * HOUR + (within - np.nanmin(within)) * length, length, "start"
    return ((hours - 1) * HOUR, HOUR, "start") if from_one else (hours * HOUR, None, side)


def _read_periods(table: Table, column: int, days: Floats) -> tuple[Floats, int]:
    periods = read_part(table, column)
    periods = periods - min(np.nanmin(periods), 1)
    counts = pd.Series(periods).groupby(days).max() + 1
    highest = counts.max()
    fitting = [n for n in _PERIODS_A_DAY if (counts == n).any() and highest <= n + n // 24]
    fitting += [n for n in _PERIODS_A_DAY if abs(highest - n) == n // 24]
    if not fitting and highest > 24:
        raise table.refusal(
            np.nanargmax(periods),
            column,
            "is the highest period, which leaves the length of a period open. "
            "Give at least one whole day, or a column of times.",
        )
    length = DAY // (fitting[0] if fitting else 24)
    return periods * length, length


def _to_wall_clock(
    table: Table, days: Floats, elapsed: Floats, length: int, zone: str | None
) -> Floats:
    """Turn periods that count on through a day of 23 or 25 hours into times of day."""
    # Without a zone, any that changes its clock on that day gives the rows their order.
    europe = "Europe/London" if length == HOUR // 2 else "Europe/Brussels"
    zones = [zone] if zone else [europe, "America/New_York", "Australia/Sydney"]
    spans = pd.Series(elapsed).groupby(days).max() + length
    elapsed = elapsed.copy()
    for day, span in spans[(spans == DAY - HOUR) | (spans > DAY)].items():
        rows = days == day
        naive = pd.to_datetime([day, day + DAY], unit="s")
        for name in zones:
            midnights = naive.tz_localize(name, ambiguous=[True, True], nonexistent="shift_forward")
            if (midnights[1] - midnights[0]).total_seconds() == span:
                local = midnights[0] + pd.to_timedelta(elapsed[rows], unit="s")
                elapsed[rows] = (local.tz_localize(None) - naive[0]).total_seconds()
                break
        else:
            if span > DAY:
                raise InputError(
                    f"{table.place(np.argmax(rows & (elapsed >= DAY)))}: the day has more than 24 "
                    "hours, but no clock change is known for it. Give the right timezone=."
                )
    return elapsed
