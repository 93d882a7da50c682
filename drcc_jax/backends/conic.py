"""Cone programs on the host: minimise ½·xᵀPx + qᵀx subject to Ax + s = b, s in a cone."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from drcc_jax.exceptions import InputError
from drcc_jax.opf.solution import Status

_STATUS = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.SOLVED,
    "PrimalInfeasible": Status.INFEASIBLE,
}


class Cones(NamedTuple):
    """The sizes of the cones, in the order of the rows of A."""

    zero: int
    nonnegative: int
    second_order: tuple[int, ...]
    exponential: int

    @classmethod
    def of(cls, dimensions: Any) -> "Cones":
        """From CVXPY's ``ConeDims``."""
        unsupported = {
            "semidefinite": dimensions.psd,
            "power": [*dimensions.p3d, *dimensions.pnd],
        }
        for kind, present in unsupported.items():
            if len(present):
                raise InputError(
                    f"The added CVXPY terms need {kind} cones. Only linear, quadratic, "
                    "second-order and exponential terms can be checked and differentiated."
                )
        return cls(dimensions.zero, dimensions.nonneg, tuple(dimensions.soc), dimensions.exp)


class ConeProgram(NamedTuple):
    P: sp.csc_array
    q: np.ndarray
    A: sp.csc_array
    b: np.ndarray
    cones: Cones


class ConeSolution(NamedTuple):
    """``status`` is the solver's own claim, which the caller must check."""

    x: Any
    z: Any
    s: Any
    status: Any


def solve_with_clarabel(program: ConeProgram, tolerance: float) -> ConeSolution:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    # Rows that do not apply and empty slots are stored as explicit zeros.
    settings.input_sparse_dropzeros = True
    cones = [
        clarabel.ZeroConeT(program.cones.zero),
        clarabel.NonnegativeConeT(program.cones.nonnegative),
        *map(clarabel.SecondOrderConeT, program.cones.second_order),
        *(clarabel.ExponentialConeT() for _ in range(program.cones.exponential)),
    ]
    upper = sp.triu(program.P, format="csc")
    result = clarabel.DefaultSolver(upper, program.q, program.A, program.b, cones, settings).solve()
    x, z, s = (np.nan_to_num(np.array(part)) for part in (result.x, result.z, result.s))
    return ConeSolution(x, z, s, _STATUS.get(str(result.status), Status.STALLED))
