"""Series that come in several files, deep inside JSON, or with odd times."""

import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from drcc_jax.exceptions import InputError
from drcc_jax.tables import limits, read_errors
from tests.tables.synthetic import HOURS, noise, tables
from tests.tables.test_formats import saved, zipped

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FORECAST, ACTUAL, ERRORS = tables("Heide", "Moor")
DAYS = [slice(0, 24), slice(24, 48), slice(48, 72)]


def assert_whole(found):
    assert_allclose(found, ERRORS, atol=1e-9)
    assert list(found.times) == list(HOURS)


def test_files_in_any_order_form_and_column_order(file):
    forecasts = [file(FORECAST[day].to_csv()) for day in DAYS[::-1]]
    actuals = [
        file(ACTUAL[20:50].iloc[:, ::-1].to_csv(sep=";", decimal=",")),
        ACTUAL[48:].reset_index(),
        str(file(gzip.compress(ACTUAL[:24].to_csv().encode()))),
    ]
    found = read_errors(forecast=iter(forecasts), actual=actuals)
    assert_whole(found)
    assert found.dropped == {"repeated row": 6}


def test_one_file_settles_the_order_of_day_and_month_for_all(file):
    days = [pd.DataFrame({"time": [f"{day}/02/2024 00:00"], "a": [-1.5]}) for day in (13, 12)]
    found = read_errors([file(day.to_csv(index=False)) for day in days])
    assert list(found.times.day) == [12, 13]


def test_archives_of_several_tables(file):
    days = {f"day{n}.csv": ERRORS[day].to_csv() for n, day in zip((9, 10, 11), DAYS, strict=True)}
    assert_whole(read_errors(file(zipped(**days, **{"README.txt": "Synthetic."}))))
    both = zipped(**{"actual.csv": ACTUAL.to_csv(), "forecast.csv": FORECAST.to_csv()})
    assert_whole(read_errors(file(both)))
    with pytest.raises(InputError, match="Give one table"):
        read_errors(file(saved(lambda f: np.savez(f, ERRORS, ERRORS))))


def test_files_that_do_not_belong_together(file, monkeypatch):
    first, second = file(ERRORS[:24].to_csv()), ERRORS[24:]
    with pytest.raises(InputError, match="different columns"):
        read_errors([first, second.add_suffix(" [kW]").reset_index()])
    with pytest.raises(InputError, match="same unit"):
        read_errors([first, file("Values in kW\n" + second.to_csv())])
    with pytest.raises(InputError, match=r"table2.csv, line 2 repeats.*table0.csv, line 25"):
        read_errors([first, file((ERRORS[23:] + 1).to_csv())])
    with pytest.warns(UserWarning, match="Left out 'New'"):
        assert_whole(read_errors([first, file(second.assign(New=1.5).to_csv())]))
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="over the limit"):
        read_errors([first] * 3)


def test_an_old_workbook(file):
    xlwt = pytest.importorskip("xlwt")
    book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD.MM.YYYY hh:mm")
    for title, table in (("Forecast", FORECAST), ("Actual", ACTUAL)):
        sheet = book.add_sheet(title)
        sheet.write(0, 0, "Synthetic")
        for row, cells in enumerate([["time", *table], *table.itertuples()], 2):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell, *[style] * (column == 0))
    content = saved(book.save)
    assert_whole(read_errors(file(content, ".xls")))
    with pytest.raises(InputError, match="not a readable workbook"):
        read_errors(file(content[:600], ".xls"))


RECORDS = json.loads(ERRORS.reset_index().to_json(orient="records", date_format="iso"))
FIELDS = [{"name": name, "width": 8} for name in RECORDS[0]]
DOCUMENTS = {
    "deep": {"antwort": {"seite": 1, "inhalt": {"zeilen": RECORDS}}, "ok": True},
    "described": {"schema": FIELDS, "rows": RECORDS, "links": [{"rel": "next"}]},
    "described as columns": {"columns": FIELDS, "data": RECORDS},
    "as columns": {"about": {"site": 1}, "hourly": pd.DataFrame(RECORDS).to_dict("list")},
    "as rows": {"fields": [{"id": k} for k in RECORDS[0]], "x": [[*r.values()] for r in RECORDS]},
    "in a list of one": [{"name": "wind", "points": RECORDS}],
    "beside revisions": {"edits": [{"on": "2023-07-01", "version": 2}], "body": {"x": RECORDS}},
    "in kW": {"body": {"unit": "kW", "x": [r | {k: 1e3 * r[k] for k in ERRORS} for r in RECORDS]}},
}


@pytest.mark.parametrize("document", DOCUMENTS.values(), ids=DOCUMENTS)
def test_records_are_found_wherever_they_lie(file, document):
    assert_whole(read_errors(file(json.dumps(document), ".json")))


def test_two_lists_of_readings_are_not_guessed_between(file):
    with pytest.raises(InputError, match="2 lists of records"):
        read_errors(file(json.dumps({"wind": RECORDS, "solar": RECORDS[:30]}), ".json"))


def test_start_and_end_without_names(file):
    table = ERRORS.reset_index()
    table.insert(1, "end", HOURS + pd.Timedelta("1h"))
    path = file(table.to_csv(index=False, header=False))
    assert_whole(read_errors(path))
    assert read_errors(path, time_column=1).times[0] == HOURS[1]
    with pytest.warns(UserWarning, match="'alku' and 'loppu' for the start and end"):
        assert_whole(read_errors(table.rename(columns={"time": "alku", "end": "loppu"})))
    table["end"] += pd.Timedelta("1D")
    with pytest.raises(InputError, match="time_column=0 or time_column=1"):
        read_errors(file(table.to_csv(index=False, header=False)))


@given(st.sets(st.integers(1, 4 * 3600 - 1).filter(lambda s: 5 < s % 60 < 55), max_size=6))
def test_readings_between_the_usual_times_count_for_their_share(extra):
    seconds = np.array(sorted({*range(0, 4 * 3600, 300), *extra}))
    values = np.random.default_rng(len(extra)).uniform(10, 20, len(seconds))
    actual = pd.Series(values, HOURS[0] + pd.to_timedelta(seconds, unit="s"), name="a")
    by_second = np.repeat(values, np.diff(seconds, append=4 * 3600))
    found = read_errors(forecast=noise("a")[:4], actual=io.StringIO(actual.to_csv()))
    assert_allclose(found[:, 0], by_second.reshape(4, -1).mean(axis=1) - noise("a")["a"][:4])
