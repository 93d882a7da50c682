"""The paper's four formulations, and the frontier through a dispatch, on the same rows."""

from typing import Any

import numpy as np
import pandas as pd

from drcc_jax.exceptions import InputError
from drcc_jax.layer import DRCCLayer
from drcc_jax.studies import sweep
from drcc_jax.uncertainty import Ellipsoid, get_formulation, multiplier

PAPER_FORMULATIONS = {"gaussian": "Gaussian", "ra": "RA", "ca": "CA", "bm": "BM"}
COLUMNS = ["margin", "status", "cost", "premium", "reserve_up", "reserve_down", "reliability"]
_FRONTIER_POINTS = 40
_LEAST_MARGIN = 0.8


def label_of(formulation: str) -> str:
    name = get_formulation(formulation).name
    return PAPER_FORMULATIONS.get(name, name)


def formulation_table(
    layer: DRCCLayer, stats: Ellipsoid, eps: float, rows: np.ndarray, also: str = "ca"
) -> pd.DataFrame:
    """One row a formulation. ``margin`` is multiplier times radius, in standard deviations."""
    names = dict.fromkeys([*PAPER_FORMULATIONS, get_formulation(also).name])
    records = [_formulation_row(layer, stats, eps, rows, name) for name in names]
    index = pd.Index([label_of(name) for name in names], name="dispatch")
    return pd.DataFrame(records, index=index, columns=COLUMNS)


def frontier(
    layer: DRCCLayer, stats: Ellipsoid, scale: float, largest: float, rows: np.ndarray, weights: Any
) -> pd.DataFrame:
    """Sweep the margin from a small one to ``largest``, by way of ``scale``.

    ``weights`` is the multiplier at which the radius is the margin: 1, or a ``PerConstraint``.
    """
    least = min(_LEAST_MARGIN, 0.7 * scale) or _LEAST_MARGIN
    most = max(largest, 1.5 * scale, 2 * least)
    margins = np.unique([*np.geomspace(least, most, _FRONTIER_POINTS), scale])
    table = sweep(layer, stats, "radius", margins, multiplier=weights, errors=rows)
    return table.rename_axis("margin")


def _formulation_row(
    layer: DRCCLayer, stats: Ellipsoid, eps: float, rows: np.ndarray, name: str
) -> dict[str, Any]:
    try:
        factor = float(multiplier(name, eps))
    except InputError:
        return {"status": "eps out of range"}
    radius = float(stats.radius) if get_formulation(name).uses_radius else 1.0
    row = sweep(layer, stats, "eps", [eps], formulation=name, errors=rows).iloc[0]
    return {"margin": factor * radius, **row}
