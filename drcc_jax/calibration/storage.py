"""A calibration as a versioned JSON file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from drcc_jax.calibration.certificate import Certificate
from drcc_jax.calibration.limits import check_solution
from drcc_jax.calibration.result import Calibration, Score
from drcc_jax.calibration.split import Split
from drcc_jax.calibration.step import History
from drcc_jax.exceptions import InputError
from drcc_jax.opf.solution import PerConstraint, Slack, Solution
from drcc_jax.records.documents import FilePath, read_document, write_document
from drcc_jax.records.system_record import system_from, system_record
from drcc_jax.uncertainty import Ellipsoid

FORMAT_VERSION = 1
_KIND = "drcc-jax calibration"
_SCORES = ("final", "tuned", "bisection")
_NOT_FLOATS = {"status": np.int32, "iterations": np.int32, "ok": bool, "fallback": bool}


def save_calibration(result: Calibration, path: FilePath, extra: Mapping[str, Any]) -> None:
    certificate = result.certificate
    solution = {**vars(result.solution), "precision": str(result.solution.generation.dtype)}
    del solution["state"]
    content = {
        **vars(result),
        "certificate": {**vars(certificate), "certified": certificate.certified},
        "solution": solution,
        "split": {name: _ranges(rows) for name, rows in vars(result.split).items()},
        "system": system_record(result.system),
    }
    # The long entries go last, so that the top of the file can be read by eye.
    for name in ("split", "history", "solution", "system"):
        content[name] = content.pop(name)
    summary = {"summary": str(result), "target": result.target, "reached": result.reached}
    write_document(path, _KIND, FORMAT_VERSION, summary | content, extra)


def load_calibration(path: FilePath) -> Calibration:
    """Read a file that :meth:`Calibration.save` wrote. Nothing is solved and no code is run.

    The solution has the stored numbers, as NumPy arrays. It lacks the solver's state, so it
    cannot serve as a warm start.
    """
    stored = read_document(path, _KIND, FORMAT_VERSION)
    try:
        result = _calibration_from(stored)
        check_solution(result.system, result.solution)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from None
    return result


def _calibration_from(stored: dict[str, Any]) -> Calibration:
    certificate = _known(Certificate, stored["certificate"])
    certificate["notes"] = tuple(certificate["notes"])
    multiplier, history = stored["multiplier"], stored["history"]
    scores: dict[str, Any] = {
        name: Score(*(float(stored[name][field]) for field in Score._fields)) for name in _SCORES
    }
    return Calibration(
        system=system_from(stored["system"]),
        solution=_solution_from(stored["solution"]),
        certificate=Certificate(**certificate),
        stats=_arrays(Ellipsoid, stored["stats"]),
        multiplier=(
            _arrays(PerConstraint, multiplier)
            if isinstance(multiplier, dict)
            else float(multiplier)
        ),
        eps=stored["eps"],
        formulation=stored["formulation"],
        tune=tuple(stored["tune"]),
        base_cost=float(stored["base_cost"]),
        history=_arrays(History, history)._replace(ok=np.array(history["ok"], bool)),
        split=Split(**{name: _rows(x) for name, x in _known(Split, stored["split"]).items()}),
        inputs=as_arrays(stored["inputs"]),
        backend=stored["backend"],
        layer_options=stored["layer_options"],
        columns=stored["columns"] and tuple(stored["columns"]),
        notes=tuple(stored["notes"]),
        **scores,
    )


def as_arrays(inputs: dict[str, Any]) -> dict[str, Any]:
    return jax.tree.map(
        lambda value: np.array(value, float), inputs, is_leaf=lambda x: not isinstance(x, dict)
    )


def _solution_from(stored: dict[str, Any]) -> Solution:
    precision = {"float32": np.float32, "float64": np.float64}[stored["precision"]]
    groups = {"shadow_prices": PerConstraint, "slack": Slack}
    fields: dict[str, Any] = {
        name: _arrays(groups[name], value, precision)
        if name in groups
        else np.array(value, _NOT_FLOATS.get(name, precision))
        for name, value in _known(Solution, stored).items()
    }
    return Solution(**fields, state=None)


def _known(kind: type, stored: dict[str, Any]) -> dict[str, Any]:
    names = {field.name for field in dataclasses.fields(kind)}
    return {name: value for name, value in stored.items() if name in names}


def _arrays(kind: Any, stored: dict[str, Any], precision: type = float) -> Any:
    return kind(*(np.array(stored[name], precision) for name in kind._fields))


def _ranges(rows: np.ndarray) -> list[tuple[int, int]]:
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
    return [(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]


def _rows(ranges: list[list[int]]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(np.arange(*bounds) for bounds in ranges)])
