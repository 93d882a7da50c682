"""Read a grid from whatever holds it."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.grid.checks import checked
from drcc_jax.grid.model import Grid
from drcc_jax.grid.notes import Notes
from drcc_jax.grid.readers.matpower import from_case


def read_grid(source: Any) -> Grid:
    """Read a MATPOWER file or a PYPOWER dict."""
    notes = Notes()
    if isinstance(source, Mapping):
        grid = from_case(source, "case", notes)
    else:
        text = re.sub(r"%.*", "", Path(source).read_text(errors="replace"))
        if re.search(r"mpc\.\w+\(", text):
            raise InputError("The file changes its tables in code, which cannot be read.")
        case: dict[str, Any] = {
            key: np.loadtxt(body.replace(";", "\n").splitlines(), ndmin=2)
            for key, body in re.findall(r"mpc\.(\w+)\s*=\s*\[([^\]]*\d[^\]]*)\]", text)
        }
        case["baseMVA"] = float(re.findall(r"mpc\.baseMVA\s*=([^;]*);", text)[0])
        grid = from_case(case, Path(source).stem, notes)
    grid = checked(grid, notes)
    for message in notes.warnings:
        warnings.warn(message, stacklevel=2)
    return grid
