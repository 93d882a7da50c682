"""Excel workbooks."""

import datetime
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import pandas as pd

from drcc_jax.exceptions import InputError
from drcc_jax.tables import limits, names, numerals
from drcc_jax.tables.frames import clock_text
from drcc_jax.tables.layout import SAMPLE_ROWS, describe_layout, find_layout, trim_body
from drcc_jax.tables.model import Log, Options, Table


class TwoSheets(InputError):
    """The workbook holds no errors, but a sheet of forecasts and a sheet of readings."""


def read_workbook(source: str, data: bytes, role: str, options: Options, log: Log) -> Table:
    """Read the sheet that the options name, the only one with numbers, or the one for ``role``."""
    with _opened(source, data) as workbook:
        sheet = _choose_sheet(source, workbook.worksheets, role, options.sheet)
        if len(workbook.worksheets) > 1:
            source = f"{source}, sheet {sheet.title!r}"
        rows, width = [], 0
        for row in _rows(sheet):
            rows.append(row)
            width = max(width, len(row))
            limits.check_shape(source, len(rows), width)
    sample = [["" if cell is None else str(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    layout = find_layout(source, sample, options)
    cells = pd.DataFrame(rows[layout.start :], dtype=object).reindex(columns=range(width))
    cells.index = pd.RangeIndex(layout.start + 1, len(rows) + 1)
    table = Table(source, [], cells, options, log)
    describe_layout(table, layout)
    trim_body(table)
    table.cells = table.cells.infer_objects()
    return table


@contextmanager
def _opened(source: str, data: bytes) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"{source} is an Excel file: pip install 'drcc-jax[excel]'.") from None
    try:
        with warnings.catch_warnings():
            # Its warnings are about styles and extensions, never about values.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise.
        raise InputError(f"{source} is not a readable .xlsx workbook: {error}") from error


def _rows(sheet: Any) -> Iterator[list[Any]]:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    for cells in sheet.iter_rows(values_only=True):
        row = [_value(cell) for cell in cells]
        while row and row[-1] is None:
            row.pop()
        yield row


def _value(cell: Any) -> Any:
    if isinstance(cell, datetime.timedelta):
        return clock_text(cell)
    # Excel stores 24:00 as the start of its first day.
    return "24:00" if cell == datetime.datetime(1900, 1, 1) else cell


def _choose_sheet(source: str, sheets: list[Any], role: str, wanted: str | int | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        if isinstance(wanted, int) and str(wanted) not in titles:
            found = [wanted] if 0 <= wanted < len(sheets) else []
        else:
            found = names.matches(str(wanted), titles)
        if len(found) != 1:
            raise InputError(f"{source} has no single sheet {wanted!r}: {names.listing(titles)}.")
        return sheets[found[0]]
    filled = [sheet for sheet in sheets if _has_numbers(sheet)] or sheets[:1]
    if len(filled) == 1:
        return filled[0]
    roles = [names.role_of(sheet.title, short=True) for sheet in filled]
    if roles.count(role) == 1:
        return filled[roles.index(role)]
    paired = role == "error" and roles.count("forecast") == roles.count("actual") == 1
    raise (TwoSheets if paired else InputError)(
        f"{source} has numbers on the sheets {names.listing(sheet.title for sheet in filled)}. "
        "Choose one with sheet=."
    )


def _has_numbers(sheet: Any) -> bool:
    def is_number(cell: Any) -> bool:
        return cell is not None and numerals.is_number(str(cell)) and not numerals.is_missing(cell)

    return sum(any(map(is_number, row)) for row in islice(_rows(sheet), SAMPLE_ROWS)) > 1
