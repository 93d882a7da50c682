"""The error histories that the study runs on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import drcc_jax as dj
from experiments.case_study import paper

_RTS_BUSES = (317, 303)


class Dataset(NamedTuple):
    """Errors of two sites in time order, with a short name and a sentence on their origin."""

    name: str
    origin: str
    errors: np.ndarray


def load(source: str, columns: Sequence[str] | None, scale: bool, seed: int) -> Dataset:
    """``source`` is "synthetic", "rts-gmlc" or the path of a file."""
    if source == "synthetic":
        return Dataset(
            "synthetic",
            "Synthetic errors. Two numbers, the spread and the radius, were fitted to the averages "
            "of Table I at N = 5000, so agreement there is a fit. Every other figure is a "
            "prediction, under our choice of a Student's t for the shape.",
            dj.synthetic_errors(10_000, kind="paper", seed=seed),
        )
    if source == "rts-gmlc":
        data = dj.rts_gmlc_data()
        dataset = Dataset(
            "rts-gmlc",
            "Day-ahead errors of the RTS-GMLC wind plants at buses 317 and 303 (DOE/NREL/ALLIANCE; "
            "weather-model output, not meter readings).",
            np.asarray(data.errors)[:, [list(data.buses).index(bus) for bus in _RTS_BUSES]],
        )
    else:
        table = dj.read_errors(source, columns=columns)
        origin = " ".join([f"Errors of {' and '.join(table.sites)}, from {source}.", *table.notes])
        dataset = Dataset("file", origin, np.asarray(table))
    _check(dataset.errors)
    return _scaled(dataset) if scale else dataset


def _check(errors: np.ndarray) -> None:
    rows, sites = errors.shape
    if sites != 2:
        raise dj.InputError(
            f"The paper's system has 2 wind plants, but the errors have {sites} column(s). "
            "Choose two with --columns."
        )
    if rows < (needed := paper.SIZES[0] + paper.TEST_ROWS):
        raise dj.InputError(f"The study needs at least {needed} rows, but there are {rows}.")
    if not _total_spread(errors) > 1e-9 * np.abs(errors - errors.mean(axis=0)).mean():
        raise dj.InputError("The total error of the two sites is constant: there is no risk.")


def _total_spread(errors: np.ndarray) -> float:
    return float(np.linalg.norm(dj.estimate(errors, paper.TRIM).sigma_sqrt.sum(axis=0)))


def _scaled(dataset: Dataset) -> Dataset:
    factor = paper.SPREAD / _total_spread(dataset.errors)
    return Dataset(
        dataset.name,
        f"{dataset.origin} They are scaled by {factor:.4g} to the paper's spread, a standard "
        f"deviation of {paper.SPREAD} MW in total. Nothing else is fitted.",
        factor * dataset.errors,
    )
