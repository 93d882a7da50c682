"""Random tables, written in random forms, come back as they were."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from drcc_jax.exceptions import InputError
from drcc_jax.tables import read_errors

SITES = ["North", "Süd 2", "309_WIND_1", "Bay, east"]
ZONE = "Europe/Berlin"
TIME_FORMS = {
    "iso": lambda times, ends: {"time": times.strftime("%Y-%m-%d %H:%M")},
    "offset": lambda times, ends: {"time": [time.isoformat() for time in times]},
    "utc": lambda times, ends: {"time (UTC)": times.tz_convert("UTC").strftime("%d %b %Y %H:%M")},
    "american": lambda times, ends: {"Timestamp": times.strftime("%m/%d/%Y %I:%M %p")},
    "split": lambda times, ends: {
        "Datum": times.strftime("%d.%m.%Y"),
        "Zeit": times.strftime("%H:%M"),
    },
    "range": lambda times, ends: {
        "MTU": times.strftime("%d/%m/%Y %H:%M") + ends.strftime(" - %d/%m/%Y %H:%M")
    },
}

text_forms = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t|"),
        "marks": st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ",")]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "missing": st.sampled_from(["", "-", "n/e"]),
        "title": st.sampled_from([[], [["Wind report"], []], [["Exported", "2024-05-01"]]]),
    }
)
layouts = st.fixed_dictionaries(
    {
        "minutes": st.sampled_from([60, 30, 15]),
        "unit": st.sampled_from(["MW", "kW", "MWh"]),
        "times": st.sampled_from(sorted(TIME_FORMS)),
        "long": st.booleans(),
        "newest_first": st.booleans(),
        "index": st.booleans(),
    }
)


def as_text(frame, form, header=True):
    def spell(cell):
        if not isinstance(cell, float):
            return cell
        marks = dict(zip(map(ord, ",."), form["marks"], strict=True))
        return form["missing"] if np.isnan(cell) else f"{cell:,.4f}".translate(marks)

    text = io.StringIO()
    dialect = {"delimiter": form["separator"], "lineterminator": form["newline"]}
    writer = csv.writer(text, quoting=form["quoting"], **dialect)
    writer.writerows([*form["title"], frame.columns] if header else [])
    writer.writerows(map(spell, row) for row in frame.itertuples(index=False))
    return io.BytesIO(text.getvalue().encode(form["encoding"]))


def laid_out(hourly, layout, random):
    """The table of an operator who measures ``hourly`` at some finer resolution."""
    parts = 60 // layout["minutes"]
    step = pd.Timedelta(minutes=layout["minutes"])
    times = pd.date_range(hourly.index[0], periods=len(hourly) * parts, freq=step)
    ripple = np.tile(np.arange(parts) - (parts - 1) / 2, len(hourly))[:, None] * random.integers(9)
    scale = {"MW": 1, "kW": 1000, "MWh": 1 / parts}[layout["unit"]]
    values = (np.repeat(hourly.to_numpy(), parts, axis=0) + ripple) * scale
    stamps = pd.DataFrame(TIME_FORMS[layout["times"]](times, times + step))
    suffix = f" [{layout['unit']}]"
    if layout["long"]:
        table = stamps.join(pd.DataFrame(values, columns=hourly.columns))
        table = table.melt(list(stamps), var_name="site", value_name="value" + suffix)
    else:
        table = stamps.join(pd.DataFrame(values, columns=hourly.columns + suffix))
    table = table[::-1] if layout["newest_first"] else table
    return table.reset_index(names="") if layout["index"] else table


def random_hours(random, start, sites):
    times = pd.date_range(start, periods=random.integers(8, 14), freq="h", tz=ZONE)
    values = random.integers(0, 12_000, (len(times), sites)) / 4
    return pd.DataFrame(values, index=times, columns=SITES[:sites])


seeds = st.integers(0, 2**32 - 1)
starts = st.sampled_from(["2024-01-31 20:00", "2023-03-25 22:00", "2023-10-28 22:00"])


@settings(max_examples=50)
@given(seeds, starts, st.integers(1, 4), layouts, layouts, text_forms, text_forms)
def test_two_exports_give_their_difference(seed, start, sites, first, second, form, other_form):
    random = np.random.default_rng(seed)
    forecast, actual = (random_hours(random, start, sites) for _ in range(2))
    actual.iloc[2, 0] = np.nan
    actual = actual.iloc[1:, ::-1]
    errors = read_errors(
        forecast=as_text(laid_out(forecast, first | {"minutes": 60}, random), form),
        actual=as_text(laid_out(actual, second, random), other_form),
        columns=SITES[:sites],
        timezone=ZONE,
    )
    expected = (actual - forecast)[SITES[:sites]].dropna()
    assert_allclose(errors.values, expected, atol=1e-9)
    assert list(errors.times) == list(expected.index)
    assert len(errors) + errors.dropped.get("missing value", 0) == len(expected) + 1


@settings(max_examples=60)
@given(seeds, st.integers(2, 5), text_forms, st.booleans())
def test_undated_errors(seed, sites, form, header):
    values = np.random.default_rng(seed).normal(scale=2000, size=(6, sites)).round(4)
    frame = pd.DataFrame(values, columns=[f"farm {n}" for n in range(sites)])
    assert_allclose(read_errors(as_text(frame, form, header)), values, rtol=0)


@pytest.mark.parametrize("kind", ["excel", "parquet", "json"])
@settings(max_examples=10)
@given(seed=seeds, start=starts, layout=layouts)
def test_other_formats(kind, seed, start, layout):
    pytest.importorskip({"excel": "openpyxl", "parquet": "pyarrow", "json": "json"}[kind])
    random = np.random.default_rng(seed)
    hourly = random_hours(random, start, 3)
    stream = io.BytesIO()
    options = {"orient": "records"} if kind == "json" else {}
    getattr(laid_out(hourly, layout | {"minutes": 60}, random), f"to_{kind}")(stream, **options)
    stream.seek(0)
    assert_allclose(read_errors(stream, columns=SITES[:3], as_errors=True), hourly, rtol=1e-14)


PIECES = [
    "1.5",
    "-2",
    "3,5",
    "0",
    "a",
    "time",
    "hour",
    "2024-01-13",
    "02:00",
    "-",
    '"',
    "kWh",
    "1e999",
]


@settings(max_examples=300)
@given(
    st.lists(st.lists(st.sampled_from([*PIECES, ""]), max_size=4), max_size=5),
    st.sampled_from(",;\t "),
)
def test_any_text_gives_finite_numbers_or_an_input_error(rows, separator):
    try:
        errors = read_errors(io.StringIO("\n".join(map(separator.join, rows))))
    except InputError as error:
        assert len(str(error)) > 20
    else:
        assert errors.values.size and np.isfinite(errors.values).all()
