"""Clarabel on a reduced problem of any size: the last resort, and the solver at construction."""

from typing import Any

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse as sp

from drcc_jax.backends.conic import ConeProgram, Cones, solve_with_clarabel
from drcc_jax.backends.control import on_host
from drcc_jax.backends.cvxpy_model import ConicData, ConicModel
from drcc_jax.backends.polish import Candidate, candidate_from
from drcc_jax.opf.reduced import ConicAnswer, Reduced
from drcc_jax.opf.solution import Status

TOLERANCE = 1e-10


def solve_on_host(
    problem: Reduced, factors: np.ndarray, tolerance: float
) -> tuple[ConicAnswer, Status]:
    model = ConicModel(ConicData.of(problem, factors, np), problem.local)
    data, _, _ = cp.Problem(cp.Minimize(model.objective), model.constraints).get_problem_data(
        "CLARABEL"
    )
    size = len(data["c"])
    program = ConeProgram(
        data.get("P", sp.csc_array((size, size))),
        data["c"],
        data["A"],
        data["b"],
        Cones.of(data["dims"]),
    )
    result = solve_with_clarabel(program, float(tolerance))
    canonical = data[cp.settings.PARAM_PROB]
    rows = constraint_rows(canonical)
    x = result.x[canonical.var_id_to_col[model.x.id] :][: model.x.size]
    duals = [result.z[rows[constraint.id]] for constraint in model.priced]
    return ConicAnswer.of(problem.local, x, duals, np), result.status


def constraint_rows(canonical: Any) -> dict[int, slice]:
    """The rows of A that belong to each constraint of a canonicalised problem, by its id."""
    rows, start = {}, 0
    for constraint in canonical.constraints:
        rows[constraint.id] = slice(start, start + constraint.size)
        start += constraint.size
    return rows


def clarabel_candidate(
    problem: Reduced, factors: jax.Array, tolerance: Any = TOLERANCE
) -> Candidate:
    local = problem.local
    cone_dual = np.zeros((3, len(factors)))
    like = ConicAnswer(local.linear, local.bounds, cone_dual, problem.targets), np.int32(0)
    answer, status = on_host(solve_on_host, like, problem, factors, tolerance)
    return candidate_from(problem, factors, answer, status == Status.INFEASIBLE.value)
