"""The grids and histories of the study, each split by time."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import drcc_jax as dj
from experiments.cases import load_case

DELAY = 36
_SMARD_COLUMNS = ["Wind Offshore", "Wind Onshore"]
_WIND_OVER_LOAD = 0.1


class Setting(NamedTuple):
    name: str
    layer: dj.DRCCLayer
    past: dj.History
    future: dj.History


def rts_gmlc(validate: bool) -> list[Setting]:
    system, year = dj.rts_gmlc_year()
    layer = dj.DRCCLayer(system, "structured")
    if validate:
        half = year[year.times < np.datetime64("2020-07-01")]
        return [_split("RTS-GMLC, 3 months", layer, half, "2020-04-01")]
    return [
        _split("RTS-GMLC, 6 months", layer, year, "2020-07-01"),
        _split("RTS-GMLC, 9 months", layer, year, "2020-10-01"),
    ]


def smard(forecast: Path, actual: Path, validate: bool) -> list[Setting]:
    """German wind at the two largest loads of case118, scaled so that 2023's is a tenth of load."""
    table = dj.read_errors(forecast=forecast, actual=actual, columns=_SMARD_COLUMNS)
    years = table.times.year
    system = load_case("case118_ieee", 2).system
    mean = table.forecast[years == 2023].sum(axis=1).mean()
    scale = _WIND_OVER_LOAD * system.grid.buses.load.sum() / mean
    history = dj.History(
        scale * table.values,
        scale * table.forecast,
        features=dj.day_features(scale * table.forecast, table.times),
        times=table.times,
    )
    layer = dj.DRCCLayer(system, "structured")
    if validate:
        return [_split("SMARD, 8 months", layer, history[years == 2023], "2023-09-01")]
    return [_split("SMARD, 2023", layer, history[np.isin(years, (2023, 2024))], "2024-01-01")]


def _split(name: str, layer: dj.DRCCLayer, history: dj.History, first_day: str) -> Setting:
    """Learning ends a delay before the test, so that the first test rows do not look ahead."""
    start = int(np.sum(history.times < np.datetime64(first_day)))
    return Setting(name, layer, history[: start - DELAY + 1], history[start:])
