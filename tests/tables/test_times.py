"""Times in their many spellings, and the join by time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from drcc_jax.exceptions import InputError
from drcc_jax.tables import read_errors

# Rising numbers show which row is which.
pytestmark = pytest.mark.filterwarnings("ignore:.*(output levels|Every error is zero)")
HOURS = pd.date_range("2024-01-13", periods=48, freq="h")


def table(header, row, times=HOURS):
    """One site whose value is the row's number plus one half."""
    return f"{header},north\n" + "".join(f"{row(t)},{n}.5\n" for n, t in enumerate(times))


def after(time, minutes=60):
    return time + pd.Timedelta(minutes=minutes)


def frame(start, values, step="h", zone=None, name="north"):
    times = pd.date_range(start, periods=len(values), freq=step, tz=zone)
    return pd.DataFrame({name: np.asarray(values, dtype=float)}, index=times)


SPELLINGS = {
    "iso": ("time", lambda t: t.isoformat()),
    "fractions": ("time", lambda t: f"{t}.000"),
    "jitter": ("time", lambda t: t + pd.Timedelta(seconds=t.hour % 3 - 1)),
    "compact": ("time", lambda t: f"{t:%Y%m%dT%H%M%S}"),
    "digits": ("time", lambda t: f"{t:%Y%m%d%H}"),
    "digits, unknown name": ("moment", lambda t: f"{t:%Y%m%d%H%M}"),
    "day first": ("time", lambda t: f"{t:%d/%m/%Y %H:%M}"),
    "month first": ("time", lambda t: f"{t.month}/{t.day}/{t:%y %I:%M:%S %p}"),
    "month name": ("time", lambda t: f'"{t:%b %d, %Y %I:%M %p}"'),
    "weekday": ("time", lambda t: f"{t:%a %d-%b-%Y %H:%M}"),
    "serial": ("time", lambda t: f"{(t - pd.Timestamp('1899-12-30')) / pd.Timedelta('1D'):.5f}"),
    "range": ("MTU", lambda t: f"{t:%d.%m.%Y %H:%M} - {after(t):%d.%m.%Y %H:%M}"),
    "iso interval": ("interval", lambda t: f"{t.isoformat()}/{after(t).isoformat()}"),
    "short range": ("time", lambda t: f"{t:%Y-%m-%d %H:%M}-{after(t):%H:%M}"),
    "start and end": ("End,Start", lambda t: f"{after(t)},{t}"),
    "end only": ("Interval Ending", after),
    "issue time first": ("issued,valid", lambda t: f"{after(t.floor('D'), -720)},{t}"),
    "date and clock": ("Date,Heures", lambda t: f"{t:%Y-%m-%d,%H:%M}"),
    "date and range": ("Date,Hours", lambda t: f"{t:%d-%m-%Y,%H} - {after(t):%H}"),
    "date, from and to": ("Datum,von,bis", lambda t: f"{t:%d.%m.%Y,%H:%M},{after(t):%H:%M}"),
    "hours from 0": ("date,hour", lambda t: f"{t:%Y%m%d},{t.hour}"),
    "hours from 1": ("date,hour", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}"),
    "HE": ("OPR_DT,OPR_HR", lambda t: f"{t:%Y-%m-%d},HE{t.hour + 1:02}"),
    "to 24:00": ("DeliveryDate,HourEnding", lambda t: f"{t:%m/%d/%Y},{t.hour + 1:02}:00"),
    "to 24:00 in one": ("time", lambda t: f"{t:%m/%d/%Y} {t.hour + 1:02}:00"),
    "hundreds": ("date,time", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}00"),
    "merged dates": ("date,hour", lambda t: f"{t.date() if t.hour == 0 else ''},{t.hour}"),
    "parts": ("Year,Month,Day,Hour,Minute", lambda t: f"{t:%Y,%b,%d,%H,%M}"),
    "periods": ("Year,Month,Day,Period", lambda t: f"{t:%Y,%m,%d},{t.hour + 1}"),
    "calendar features": ("time,hour,weekday,month", lambda t: f"{t},{t:%H,%w,%m}"),
}


@pytest.mark.parametrize(("header", "row"), SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_of_local_time(file, header, row):
    errors = read_errors(file(table(header, row)))
    assert list(errors.times) == list(HOURS)
    assert errors.values.tolist() == [[n + 0.5] for n in range(48)]


ABSOLUTE = {
    "z": ("time", lambda t: f"{t.isoformat()}Z"),
    "offset": ("time", lambda t: f"{after(t, -300):%Y-%m-%d %H:%M}-05:00"),
    "half-hour offset": ("time", lambda t: f"{after(t, 330).isoformat()}+0530"),
    "abbreviation": ("time", lambda t: f"{after(t, -480)} PST"),
    "header": ("Time (UTC+2)", lambda t: after(t, 120)),
    "zone pair": ("MTU (CET/CEST)", lambda t: f"{after(t)} - {after(t, 120)}"),
    "local and utc": (
        "datetime_beginning_ept,datetime_beginning_utc",
        lambda t: f"{after(t, -300)},{t}",
    ),
    "unix": ("timestamp", lambda t: int(t.timestamp())),
    "unix milliseconds": ("", lambda t: int(t.timestamp()) * 1000),
}


@pytest.mark.parametrize(("header", "row"), ABSOLUTE.values(), ids=ABSOLUTE)
def test_spellings_of_absolute_time(file, header, row):
    errors = read_errors(file(table(header, row)))
    assert list(errors.times) == list(HOURS.tz_localize("UTC"))
    assert errors.sites == ("north",)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date,period", lambda t: f"{t.date()},{t.hour * 4 + t.minute // 15 + 1}"),
        ("date,hour,interval", lambda t: f"{t.date()},{t.hour + 1},{t.minute // 15 + 1}"),
        ("date,hour,minute", lambda t: f"{t.date()},{t.hour + 1},{t.minute}"),
        ("date,hour,minute", lambda t: f"{t.date()},{t.hour},{t.minute + 15}"),
        ("date,hour", lambda t: f"{t.date()},{t.hour + t.minute / 60}"),
    ],
)
def test_numbered_quarter_hours(file, header, row):
    times = pd.date_range("2024-01-13", periods=120, freq="15min")
    assert list(read_errors(file(table(header, row, times))).times) == list(times)


def test_hours_under_bare_dates_keep_their_order(file):
    errors = read_errors(file(table("date", lambda t: t.date())))
    assert errors.values[:, 0].tolist() == [n + 0.5 for n in range(48)]
    assert errors.times is None


def test_forecasts_on_another_clock_are_pointed_out():
    output = 50 + np.random.default_rng(0).normal(size=300).cumsum()
    actual = frame("2024-01-01", output + np.tile([0.1, -0.1], 150))
    assert not read_errors(forecast=frame("2024-01-01", output), actual=actual).notes
    with pytest.warns(UserWarning, match="timezone="):
        errors = read_errors(forecast=frame("2024-01-01 01:00", output), actual=actual)
    assert "1 row(s) earlier" in errors.notes[0]


def test_an_ambiguous_date_needs_dayfirst(file):
    path = file("time,a\n01/02/2024 00:00,1.5\n01/02/2024 01:00,2.5\n")
    with pytest.raises(InputError, match=r"line 2.*01/02/2024.*dayfirst=True"):
        read_errors(path)
    assert read_errors(path, dayfirst=True).times[0].month == 2
    assert read_errors(path, dayfirst=False).times[0].month == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,a\n2024-01-01,1\nsoon,2\n2024-01-03,3", "line 3.*'soon' is not a date"),
        ("time,a\n2024-02-28,1\n2024-02-30,2", "line 3.*calendar"),
        ("time,a\n13/01/2024,1\n01/14/2024,2", "line 3.*dayfirst"),
        ("time,a\n24-01-13,1\n24-01-14,2", "four digits"),
        ("time,a\n2024-01-01 25:00,1", "time of day"),
        ("time,a\n2024-01-01T00:00Z,1\n2024-01-01T01:00,2", "line 3.*no UTC offset"),
        ("time,a\n2024-01-01,1\n2024-01-01,2", "line 3 repeats.*line 2"),
        ("year,month,day,a\n2023,2,29,1", "no such date"),
        ("one,two,a\n2024-01-01 01:00,2024-01-02 01:00,1", "time_column="),
    ],
)
def test_bad_times_are_named(file, content, message):
    with pytest.raises(InputError, match=message):
        read_errors(file(content))


def test_tables_are_joined_by_time_not_position():
    forecast = frame("2024-01-01 00:00", [10, 20, 30, 40, 50])
    actual = frame("2024-01-01 02:00", [31, 42, 53, 64]).iloc[::-1]
    errors = read_errors(forecast=forecast, actual=pd.concat([actual, actual.iloc[:1]]))
    assert errors.values[:, 0].tolist() == [1, 2, 3]
    assert errors.forecast[:, 0].tolist() == [30, 40, 50]
    assert errors.dropped == {"repeated row": 1, "no forecast": 1, "no actual": 2}


def test_energy_is_averaged_as_power_over_whole_intervals():
    actual = frame("2024-01-01", [1, 2, 3, 4, 5, 5, 5, 5, 9, 9, 9], "15min", name="north [MWh]")
    errors = read_errors(forecast=frame("2024-01-01", [8, 8, 8]), actual=actual)
    assert errors.values[:, 0].tolist() == [2, 12]
    assert errors.dropped == {"incomplete interval": 1}


def test_ten_and_fifteen_minutes_meet_at_the_half_hour():
    errors = read_errors(
        forecast=frame("2024-01-01", [1, 3, 5, 7], "15min"),
        actual=frame("2024-01-01", [1, 2, 6, 7, 8, 9], "10min"),
    )
    assert_allclose(errors.values[:, 0], [1, 2])


def test_a_resolution_that_changes_on_the_way():
    name = "north [MWh]"
    hourly, fine = (
        frame("2024-01-01", [8] * 24, name=name),
        frame("2024-01-02", [2] * 96, "15min", name=name),
    )
    errors = read_errors(forecast=frame("2024-01-01", [7] * 48), actual=pd.concat([hourly, fine]))
    assert errors.values[:, 0].tolist() == [1] * 48


def test_hourly_forecasts_in_a_table_of_quarter_hours():
    both = frame("2024-01-01", np.arange(16), "15min", name="actual")
    both["forecast"] = frame("2024-01-01", [1, 1, 1, 1])["north"]
    assert read_errors(both).values[:, 0].tolist() == [0.5, 4.5, 8.5, 12.5]


def test_times_that_may_close_their_intervals():
    tables = {
        "forecast": frame("2024-01-01", [0, 0]),
        "actual": frame("2024-01-01 00:30", [1, 3, 5, 7], "30min"),
    }
    with pytest.raises(InputError, match="stamps='end'"):
        read_errors(**tables)
    assert read_errors(**tables, stamps=("start", "end")).values[:, 0].tolist() == [2, 6]
    assert read_errors(**tables, stamps="start").values[:, 0].tolist() == [4]


def test_hour_ending_beside_times_that_end_at_midnight(file):
    tables = {
        "forecast": file(table(*SPELLINGS["hours from 1"])),
        "actual": file(table("time", after)),
    }
    with pytest.raises(InputError, match="stamps='end'"):
        read_errors(**tables)
    assert read_errors(**tables, stamps="end").values.tolist() == [[0]] * 48


@pytest.mark.parametrize(
    ("actual", "message"),
    [
        (frame("2025-01-01", [1, 2, 3]), "no time in common"),
        (frame("2024-01-01 00:30", [1, 2, 3]), "does not lie within"),
        (frame("2024-01-01", [1, 2, 3], zone="UTC"), "timezone="),
        (frame("2024-01-01", [1, 2, 3], "7min"), "not evenly spaced"),
        (np.ones(3), "has none"),
    ],
)
def test_what_cannot_be_joined(actual, message):
    with pytest.raises(InputError, match=message):
        read_errors(forecast=frame("2024-01-01", [1, 2, 3]), actual=actual)


def test_tables_without_dates_pair_by_position_only_if_they_match(file):
    assert read_errors(forecast=[1.0, np.nan, 3], actual=[2.0, 2, 5]).values.tolist() == [[1], [2]]
    with pytest.raises(InputError, match="no dates"):
        read_errors(forecast=np.ones(3), actual=np.ones(4))
    with pytest.raises(InputError, match="numbered differently"):
        read_errors(forecast=file("hour,a\n1,5\n2,6\n"), actual=file("hour,a\n2,5\n3,6\n"))


CHANGES = [
    ("Europe/Berlin", "2023-10-28"),
    ("Europe/Berlin", "2023-03-25"),
    ("America/Chicago", "2023-11-04"),
    ("America/Chicago", "2023-03-11"),
    ("Australia/Sydney", "2023-04-01"),
]


@pytest.mark.parametrize(("zone", "start"), CHANGES)
@pytest.mark.parametrize("order", [1, -1])
def test_clock_changes_in_local_time(zone, start, order):
    forecast = frame(start, np.arange(60), zone=zone)
    actual = frame(start, np.repeat(np.arange(60) * 2, 4), "15min", zone)
    local = {"forecast": forecast.tz_localize(None), "actual": actual.tz_localize(None)[::order]}
    for errors in (
        read_errors(**local),
        read_errors(**local, timezone=zone),
        read_errors(forecast=forecast.tz_convert("UTC"), actual=local["actual"], timezone=zone),
    ):
        assert errors.values[:, 0].tolist() == list(range(60))


@pytest.mark.parametrize(("zone", "start"), CHANGES)
def test_local_time_is_not_joined_with_unmarked_utc(zone, start):
    series = frame(start, np.arange(60), zone=zone)
    tables = {"forecast": series.tz_convert(None), "actual": series.tz_localize(None)}
    with pytest.raises(InputError, match="timezone="):
        read_errors(**tables)
    assert not read_errors(**tables, timezone=("UTC", zone)).values.any()


@pytest.mark.parametrize(("zone", "start"), CHANGES)
def test_periods_count_on_through_a_clock_change(file, zone, start):
    series = frame(start, np.arange(144) + 0.5, "30min", zone)

    def row(time):
        return f"{time.date()},{(time - time.normalize()) // pd.Timedelta('30min') + 1}"

    path = file(table("Settlement Date,Settlement Period", row, series.index))
    assert read_errors(path).values.tolist() == series.to_numpy().tolist()
    errors = read_errors(forecast=path, actual=series, timezone=zone)
    assert (len(errors), errors.values.any()) == (144, False)


def test_a_doubled_hour_that_cannot_be_told_apart_is_dropped():
    local = frame("2023-10-28", np.arange(60), zone="Europe/Berlin").tz_localize(None)
    shuffled = read_errors(local.sample(frac=1, random_state=0))
    assert shuffled.values[:, 0].tolist() == [*range(26), *range(28, 60)]
    assert shuffled.dropped == {"clock change": 2}
    once = read_errors(local[~local.index.duplicated()], timezone="Europe/Berlin")
    assert once.dropped == {"clock change": 1}
