"""Size limits of error tables, checked before the costly work starts."""

from drcc_jax.exceptions import InputError

MAX_BYTES = 2**30
# JSON and Excel are parsed into Python objects, which take many times the file's size.
MAX_MARKUP_BYTES = 2**28
MAX_ROWS = 10_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 100_000_000


def check_bytes(source: str, size: int, *, markup: bool = False) -> None:
    """Refuse a file that unpacks to more than the limit of its format."""
    limit = MAX_MARKUP_BYTES if markup else MAX_BYTES
    if size > limit:
        kind = "JSON and Excel files" if markup else "error files"
        raise InputError(
            f"{source} is over the limit for {kind}, {limit / 2**20:,.0f} MiB unpacked. "
            "Export a shorter period or fewer columns."
        )


def check_shape(source: str, rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    for count, limit, what in (
        (columns, MAX_COLUMNS, "columns"),
        (rows, MAX_ROWS, "rows"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"{source} has {count:,} {what}, over the limit of {limit:,}. "
                "Export a shorter period or fewer columns."
            )
