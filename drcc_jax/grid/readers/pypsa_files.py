"""PyPSA's netCDF files and CSV folders."""

import re
from pathlib import Path
from typing import Any

from drcc_jax.exceptions import InputError
from drcc_jax.grid.checks import check_byte_count
from drcc_jax.grid.extras import require
from drcc_jax.grid.model import Grid
from drcc_jax.grid.notes import Notes, listing
from drcc_jax.grid.readers.pypsa_network import from_pypsa

_READ_TABLES = ("buses", "generators", "loads", "lines", "transformers", "links")


def read_pypsa(path: Path, notes: Notes) -> Grid:
    pypsa = require("pypsa", "pypsa", "Reading a PyPSA file")
    # Loading would otherwise ask the internet for PyPSA's latest version.
    with pypsa.option_context("general.allow_network_requests", False):
        network = pypsa.Network()
        if path.is_dir():
            check_byte_count(sum(file.stat().st_size for file in path.glob("*.csv")), "The folder")
            for table in _READ_TABLES:
                _check_csv(path / f"{table}.csv", network.components[table].defaults, notes)
            network.import_from_csv_folder(path.resolve())
        else:
            with require("xarray", "pypsa", "Reading netCDF").open_dataset(path.resolve()) as data:
                check_byte_count(data.nbytes, "Unpacked, the file")
                network.import_from_netcdf(data)
    return from_pypsa(network, path.stem, notes)


def _check_csv(path: Path, attributes: Any, notes: Notes) -> None:
    """PyPSA silently uses an attribute's default for a misspelt column or a blank cell."""
    import pandas as pd

    if not path.is_file():
        return
    try:
        frame = pd.read_csv(path)
    except ValueError as error:
        raise InputError(f"{path.name} must be UTF-8 with commas between values: {error}") from None
    if re.search(r"[;\t]", frame.columns[0]) or "name" in frame.columns[1:]:
        raise InputError(f"{path.name} must start with the name column and be separated by commas.")
    spelling = {_letters(name): name for name in attributes.index}
    for label in frame.columns[1:]:
        if (known := spelling.get(_letters(label), label)) != label:
            raise InputError(f"The column {label!r} of {path.name} must be spelt {known}.")
    defaults = pd.to_numeric(attributes["default"], errors="coerce").dropna()
    blank = [label for label in frame if label in defaults.index and frame[label].isna().any()]
    if blank:
        notes.warn(f"Blank cells of {path.name} take PyPSA's default, in {listing(blank)}.")


def _letters(label: str) -> str:
    return re.sub(r"[\W_]", "", label).lower()
