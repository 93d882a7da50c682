"""Make one table of several that have the same columns, such as a file for each month."""

from collections import Counter
from dataclasses import replace

import pandas as pd

from drcc_jax.exceptions import InputError
from drcc_jax.tables import limits, names, numerals
from drcc_jax.tables.columns import column_kind
from drcc_jax.tables.layout import Kind
from drcc_jax.tables.model import Table


def stack(tables: list[Table]) -> Table:
    """Put the rows one under another. Later stages sort them by time and drop repeats."""
    tables = [table for table in tables if not table.cells.empty] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    first = min(tables, key=lambda table: len(table.names))
    source = f"{tables[0].source} and {len(tables) - 1} more"
    limits.check_shape(source, sum(len(table.cells) for table in tables), len(first.names))
    marks = {table.decimal for table in tables} - {None}
    wanted, parts = _positions(first), []
    for table in tables:
        found = _positions(table)
        extra = [table.names[column] for name, column in found.items() if name not in wanted]
        if not wanted.keys() <= found.keys() or not all(extra):
            raise InputError(
                f"{first.source} and {table.source} have different columns: "
                f"{names.listing(first.names)} against {names.listing(table.names)}. "
                "The files of one series need the same names and units."
            )
        if table.title_unit != first.title_unit and table.options.unit is None:
            raise InputError(f"{first.source} and {table.source} do not state the same unit.")
        if extra:
            table.log.doubt(f"Left out {names.listing(extra, 5)}, which {first.source} lacks.")
        cells = {}
        for position, column in enumerate(found[name] for name in wanted):
            cells[position] = table.cells[column]
            if len(marks) > 1 and column_kind(cells[position]) is Kind.NUMBER:
                cells[position] = numerals.read_numbers(table, column)
        parts.append(pd.DataFrame(cells, index=table.cells.index))
    # pandas 2 warns where a column that is empty in one file meets text in another.
    if len({tuple(part.dtypes) for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    whole = pd.concat(parts, keys=[table.source for table in tables]).infer_objects()
    first.log.note(f"Read {names.listing((table.source for table in tables), 3)} as one table.")
    return replace(
        first,
        source=source,
        cells=whole,
        decimal=marks.pop() if len(marks) == 1 else None,
        is_array=all(table.is_array for table in tables),
    )


def _positions(table: Table) -> dict[tuple[str, int], int]:
    """Each column by its name and by how many before it have that name."""
    seen: Counter[str] = Counter()
    positions = {}
    for column, title in enumerate(table.names):
        name = " ".join(title.casefold().split())
        positions[name, seen[name]] = column
        seen[name] += 1
    return positions
