"""Binary formats, objects in memory, and size limits."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import pickle
import sys
import zipfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from drcc_jax.exceptions import InputError
from drcc_jax.tables import limits, read_errors

VALUES = np.array([[1.5, -2.25], [-12.5, 3.0], [7.0, 0.75]])
TIMES = pd.date_range("2024-01-13", periods=3, freq="h")
FRAME = pd.DataFrame(VALUES, index=TIMES, columns=["north", "south"])
CSV = FRAME.to_csv().encode()


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def rows_of(frame):
    return [
        ["time", *frame.columns],
        *([t.to_pydatetime(), *row] for t, *row in frame.itertuples()),
    ]


def test_the_result_is_an_array():
    errors = read_errors(FRAME)
    assert_array_equal(np.asarray(errors), VALUES)
    assert_array_equal(jnp.asarray(errors), VALUES)
    assert_array_equal(errors[1:], VALUES[1:])
    assert (len(errors), errors.shape, errors.sites) == (3, (3, 2), ("north", "south"))
    assert list(errors.times) == list(TIMES)
    assert errors.forecast is None
    assert_array_equal(read_errors(errors), VALUES)


OBJECTS = {
    "array": VALUES,
    "jax array": jnp.asarray(VALUES),
    "lists": VALUES.tolist(),
    "big-endian": VALUES.astype(">f4"),
    "masked": np.ma.masked_equal([*VALUES, [-999, 1]], -999),
    "structured": FRAME.rename_axis("time").to_records(),
    "frame without names": pd.DataFrame(VALUES),
    "frame out of order": FRAME.iloc[[2, 0, 1]],
    "frame with a numeric index": FRAME.set_axis(pd.Index([4.5, 9.5, 2.5], name="speed")),
    "frame with periods": FRAME.to_period(),
    "frame with a zone": FRAME.tz_localize("Asia/Kolkata"),
    "nullable frame": FRAME.astype("Float64"),
    "frame of text": FRAME.reset_index().astype(str),
    "categorical frame": FRAME.astype("category"),
    "stacked series": FRAME.stack(),
    "two column levels": pd.concat({"forecast": FRAME * 0 + 20, "actual": FRAME + 20}, axis=1),
    "mapping": {"north": VALUES[:, 0], "south": VALUES[:, 1]},
    "records": FRAME.to_dict("records"),
}


@pytest.mark.parametrize("data", OBJECTS.values(), ids=OBJECTS)
def test_objects_in_memory(data):
    assert_array_equal(read_errors(data), VALUES)


def test_the_input_is_left_alone():
    values = VALUES.copy()
    assert_array_equal(read_errors(values, load=True), -VALUES)
    assert_array_equal(values, VALUES)


FILES = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped(errors=CSV),
    "npy": lambda: saved(lambda f: np.save(f, np.asfortranarray(VALUES))),
    "npz": lambda: saved(lambda f: np.savez_compressed(f, VALUES)),
    "savetxt": lambda: saved(lambda f: np.savetxt(f, VALUES, header="north south")),
    "parquet": lambda: pytest.importorskip("pyarrow") and saved(FRAME.to_parquet),
    "excel": lambda: workbook(About=[["Read me"]], Data=[["Title"], [], *rows_of(FRAME)]),
    "two sheets": lambda: workbook(Actual=rows_of(FRAME + 20), Forecast=rows_of(FRAME * 0 + 20)),
    "json lines": lambda: FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "wrapped json": lambda: json.dumps({"count": 3, "results": FRAME.to_dict("records")}),
    "json by site": lambda: json.dumps({"north": list(VALUES[:, 0]), "south": list(VALUES[:, 1])}),
} | {
    f"json {orient}": lambda orient=orient: FRAME.to_json(orient=orient, date_format="iso")
    for orient in ("records", "columns", "index", "split", "table", "values")
}


@pytest.mark.parametrize("make", FILES.values(), ids=FILES)
def test_the_format_is_told_from_the_content(file, make):
    assert_array_equal(read_errors(file(make(), ".dat")), VALUES)


def test_excel_dates_beside_times_of_day(file):
    day = datetime.datetime(2024, 1, 13)
    clocks = [datetime.time(22), datetime.time(23), datetime.timedelta(days=1)]
    rows = [["Date", "Time", "north"], *([day, c, "1,5"] for c in clocks), ["Total", None, 4.5]]
    errors = read_errors(file(workbook(Data=rows)))
    assert list(errors.times.hour) == [21, 22, 23]
    assert errors.values.tolist() == [[1.5]] * 3


def test_one_of_several_sheets_must_be_chosen(file):
    path = file(workbook(Spring=rows_of(FRAME), Summer=rows_of(3 * FRAME)))
    with pytest.raises(InputError, match=r"'Spring', 'Summer'.*sheet="):
        read_errors(path)
    assert_array_equal(read_errors(path, sheet="summer"), 3 * VALUES)
    assert_allclose(read_errors(path, sheet=(0, 1)), 2 * VALUES)


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


@pytest.mark.parametrize(
    "content", [pickle.dumps(Bomb()), saved(lambda f: np.save(f, np.array([Bomb()])))]
)
def test_nothing_is_unpickled(file, content):
    with pytest.raises(InputError, match="could run code"):
        read_errors(file(content, ".npy"))


@pytest.mark.parametrize("name", ["gzip", "xz", "zip", "npy", "parquet", "excel", "json records"])
def test_a_truncated_file_is_refused(file, name):
    with pytest.raises(InputError, match="table0"):
        read_errors(file(FILES[name]()[:-20]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((2, 2, 2)), "rows by sites"),
        (3.0, "rows by sites"),
        (np.zeros((0, 2)), "no rows"),
        (VALUES * 1j, "real numbers"),
        (np.full((3, 2), np.nan), "no values"),
        ([[1, 2], [3]], "one length"),
        ([{"a": [1, 2]}], "lists inside"),
        ("no/such/file.csv", "No such file"),
        (".", "Cannot read"),
    ],
)
def test_what_is_no_table(data, message):
    with pytest.raises(InputError, match=message):
        read_errors(data)


@pytest.mark.parametrize(("name", "module"), [("excel", "openpyxl"), ("parquet", "pyarrow")])
def test_a_missing_extra_is_named(file, monkeypatch, name, module):
    path = file(FILES[name]())
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"drcc-jax\[{name}\]"):
        read_errors(path)


def test_a_huge_file_is_refused_by_its_size(file):
    path = file(CSV)
    with path.open("r+b") as stream:
        stream.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="1,024 MiB"):
        read_errors(path)


def test_a_huge_array_is_refused_by_its_header(file):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 20)}
    with pytest.raises(InputError, match="1,000,000,000 rows"):
        read_errors(file(saved(lambda f: np.lib.format.write_array_header_1_0(f, header))))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda data: zipped(errors=data)])
def test_the_limit_holds_after_unpacking(file, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacked"):
        read_errors(file(pack(b"1.5,2\n" * 10_000)))


@pytest.mark.parametrize("name", ["gzip", "npy", "parquet", "excel", "json records"])
def test_every_format_has_the_cell_limit(file, monkeypatch, name):
    monkeypatch.setattr(limits, "MAX_CELLS", 5)
    with pytest.raises(InputError, match="over the limit"):
        read_errors(file(FILES[name]()))
