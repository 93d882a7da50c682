"""Find the table in a page of cells: its title, header, body and footer."""

import re
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import pandas as pd

from drcc_jax.exceptions import InputError
from drcc_jax.tables import dates, names, numerals
from drcc_jax.tables.model import Options, Table

Row = list[str]

SAMPLE_ROWS = 200
_FOOTER_ROWS = 30
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale?|totaal|sum|summe|somme|gesamt|mean|average|avg|mittelwert"
    r"|moyenne|median|min|minimum|max|maximum|std|count)\b",
    re.IGNORECASE,
)
_TITLE_UNIT = re.compile(
    r"(?:\b(?:in|en|units?|einheit)\b[\s:=]*|[\[(])([kmg]wh?)\b(?!/)", re.IGNORECASE
)


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()
    TEXT = auto()


@dataclass(frozen=True)
class Layout:
    """Column names (None without a header), the body's first row, and the text above."""

    names: list[str] | None
    start: int
    title: list[str]

    @property
    def unit(self) -> str | None:
        """The unit that the title gives for the whole table."""
        stated = {unit.lower() for line in self.title for unit in _TITLE_UNIT.findall(line)}
        return stated.pop() if len(stated) == 1 else None


def kind_of(cell: object) -> Kind:
    if numerals.is_missing(cell):
        return Kind.EMPTY
    text = str(cell)
    if numerals.is_number(text):
        return Kind.NUMBER
    if dates.is_date(text):
        return Kind.DATE
    return Kind.CLOCK if dates.is_clock(text) else Kind.TEXT


def find_layout(source: str, rows: list[Row], options: Options) -> Layout:
    """Find the header and the body in the first rows of a file or sheet."""
    width = max(map(len, rows), default=0)
    padded = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in rows]
    kinds = [[kind_of(cell) for cell in row] for row in padded]
    body_kinds = _body_kinds(kinds)
    start = _first_data_row(padded, kinds, body_kinds)
    if start is None:
        raise InputError(f"{source} has no rows of numbers.")
    above = [row for row in padded[:start] if any(row)]
    if options.header is False:
        return Layout(None, start, _lines(above))
    used = sum(kind is not Kind.EMPTY for kind in body_kinds)
    if not any(_filled(row) > 1 or _filled(row) >= used - 1 for row in above[-3:]):
        if options.header or _is_numeric_header(source, padded[start:]):
            return Layout(padded[start], start + 1, _lines(above))
        return Layout(None, start, _lines(above))
    column_names, title = _read_header(above, body_kinds)
    return Layout(column_names, start, _lines(title))


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _lines(rows: list[Row]) -> list[str]:
    return [" ".join(cell for cell in row if cell) for row in rows]


def _body_kinds(kinds: list[list[Kind]]) -> list[Kind]:
    """Each column's usual kind, among the later rows that hold numbers."""
    numeric = [row for row in kinds if Kind.NUMBER in row]
    numeric = numeric or [row for row in kinds if Kind.DATE in row]
    usual = []
    for column in zip(*numeric[len(numeric) // 3 :], strict=True):
        counts = Counter(kind for kind in column if kind is not Kind.EMPTY)
        # A tie goes against text, which may be a footer.
        usual.append(max(counts, key=lambda k: (counts[k], k is not Kind.TEXT), default=Kind.EMPTY))
    return usual


def _first_data_row(rows: list[Row], kinds: list[list[Kind]], usual: list[Kind]) -> int | None:
    used = [column for column, kind in enumerate(usual) if kind is not Kind.EMPTY]
    dated = [column for column in used if usual[column] is Kind.DATE]
    numeric = [column for column in used if usual[column] is Kind.NUMBER]

    def is_words(row: int) -> bool:
        return all(kinds[row][column] is Kind.TEXT for column in dated + numeric)

    def is_data(row: int) -> bool:
        if dated:
            return any(kinds[row][column] is Kind.DATE for column in dated)
        found = {kinds[row][column] for column in numeric}
        if Kind.TEXT in found:
            # Under a full header, a row of numbers and text is damaged data.
            return Kind.NUMBER in found and row > 0 and is_words(row - 1) and len(numeric) > 1
        marks_only = found == {Kind.EMPTY} and all(rows[row][column] for column in numeric)
        return Kind.NUMBER in found or marks_only

    def is_detail(row: int) -> bool:
        """Such as "Exported, 2024-05-01", where a fuller header is still to come."""
        later = range(row + 1, min(row + 8, len(rows) - 1))
        return any(is_words(r) and _filled(rows[r]) > _filled(rows[row]) for r in later)

    if not dated + numeric:
        return None
    return next((row for row in range(len(rows)) if is_data(row) and not is_detail(row)), None)


def _is_numeric_header(source: str, rows: list[Row]) -> bool:
    """Whether the first row holds column numbers or bus numbers."""
    first, body = rows[0], [row for row in rows[1:] if any(row)]
    labels = [cell for cell in first if cell]
    if not body or not all(map(str.isdigit, labels)) or len(set(labels)) < len(labels):
        return False
    if not first[0] and all(row[0].isdigit() for row in body):
        return True
    cells = [cell for row in body for cell in row if cell]
    fractional = sum(cell.lstrip("-").isdigit() for cell in cells) < 0.1 * len(cells)
    counts_from_zero = labels == [str(number) for number in range(len(labels))]
    if counts_from_zero and fractional:
        return True
    if fractional or (counts_from_zero and len(labels) > 1):
        raise InputError(
            f"{source}: the first row, {names.listing(labels)}, may be column names or data. "
            "Give header=True or header=False."
        )
    return False


def _read_header(above: list[Row], usual: list[Kind]) -> tuple[Row, list[Row]]:
    """Join the rows of the header into one name a column. Also return the rows above them."""
    numeric = [column for column, kind in enumerate(usual) if kind is Kind.NUMBER]
    *title, header = above
    if title and _filled(header) == 1 < _filled(title[-1]) and header[0]:
        # pandas writes the name of the index on a row of its own; or a remark follows the header.
        index_name, header = header[0], title.pop()
        header = [index_name if usual[0] is Kind.DATE else header[0], *header[1:]]
    if title and _is_units(header, numeric) and _filled(title[-1]) >= len(numeric):
        units = [cell.strip("[]()") for cell in header]
        header = [
            f"{name} [{unit}]" if unit and column in numeric else name or unit
            for column, (name, unit) in enumerate(zip(title.pop(), units, strict=True))
        ]
    if title and _is_groups(title[-1], [header[column] for column in numeric]):
        groups = pd.Series([cell or None for cell in title.pop()], dtype=object)
        spans = np.maximum.accumulate(np.where(groups.notna(), groups.index, 0))
        header = [
            f"{groups[span] or ''} {name}".strip() if column in numeric else name or groups[column]
            for column, (span, name) in enumerate(zip(spans, header, strict=True))
        ]
    return [(header[0] or "").removeprefix("# "), *(name or "" for name in header[1:])], title


def _is_units(row: Row, numeric: list[int]) -> bool:
    def is_unit(cell: str) -> bool:
        bracketed = f"[{cell.strip('[]()')}]"
        bare = names.label(f"x {bracketed}") == "x"
        return bare or (len(cell) < 10 and names.is_not_power(bracketed)) or cell[0] in "[("

    cells = [row[column] for column in numeric if row[column] not in ("", "-")]
    return bool(cells) and 2 * sum(map(is_unit, cells)) >= len(cells)


def _is_groups(row: Row, names_below: Row) -> bool:
    """Whether a row above the names is needed to tell what the columns are."""
    if not any(row[1:]) or row[0].endswith(":"):
        return False
    repeated = len(set(names_below)) < len(names_below)
    roles = {names.role_of(cell) for cell in row}
    units = any(names.unit_of(cell) for cell in row[1:]) and not _TITLE_UNIT.search(" ".join(row))
    return repeated or units or {"forecast", "actual"} <= roles


def describe_layout(table: Table, layout: Layout) -> None:
    """Take over what the layout found."""
    table.has_header = layout.names is not None
    table.title_unit = layout.unit
    width = table.cells.shape[1]
    table.names = [*(layout.names or []), *[""] * width][:width]
    if layout.title:
        table.log.note(f"{table.source}: skipped {names.listing(layout.title, 3)} above the table.")


def trim_body(table: Table) -> None:
    """Take out footers, totals and repeats of the header."""
    cells = table.cells
    end, skipped = len(cells), []
    filled = np.flatnonzero(cells.notna().any(axis=1).to_numpy())
    for position in filled[::-1][:_FOOTER_ROWS]:
        row = [str(cell).strip() for cell in cells.iloc[position].dropna()]
        if not _is_footer(row):
            end = position + 1
            break
        end = position
        skipped += [" ".join(row)] if any(row) else []
    if skipped:
        table.log.note(
            f"{table.source}: skipped {names.listing(skipped[::-1], 3)} below the table."
        )
    cells = cells.iloc[:end]
    named = [column for column, name in enumerate(table.names) if name]
    if named and all(cells[column].dtype.kind == "O" for column in named):
        repeats = cells[named].eq([table.names[column] for column in named]).all(axis=1)
        cells = cells[~repeats]
    table.cells = cells


def _is_footer(row: Row) -> bool:
    kinds = [kind_of(cell) for cell in row]
    if not any(row):
        return True
    if Kind.NUMBER not in kinds:
        return kinds[0] is Kind.TEXT and not (len(row) > 2 and Kind.DATE in kinds)
    labelled = kinds[0] is Kind.TEXT and (_SUMMARY.match(row[0]) or row[0].endswith(":"))
    return bool(labelled) and Kind.DATE not in kinds
