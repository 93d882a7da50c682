"""Polishing and differentiation of a general cone program, on the host.

With v = z − s, the multiplier z is the projection of v on the dual cone, so the optimality
conditions are two equations in (x, v): Px + q + Aᵀz = 0 and Ax + s = b.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from drcc_jax.arrays import Array
from drcc_jax.backends.conic.cone_program import ConeProgram, solve_with_clarabel
from drcc_jax.backends.conic.projections import project_on_dual
from drcc_jax.opf.assembly import Verdict
from drcc_jax.opf.status import Status
from drcc_jax.opf.tolerances import ACCEPTED_RESIDUAL, COINCIDENCE, SINGULAR

_REGULARISATION = 1e-9
_TARGET_RESIDUAL = 1e-12
_OVERSHOOT = 1e-13
_STEPS = 40
_REFINEMENTS = 4
_TOLERANCES = (1e-10, 1e-8)


class Polished(NamedTuple):
    """An optimum. ``v`` is that of the balanced program."""

    x: Array
    z: Array
    v: Array


class Linearisation:
    """The optimality conditions and their Jacobian at (x, v)."""

    def __init__(self, program: ConeProgram, x: np.ndarray, v: np.ndarray) -> None:
        P, q, A, b, cones = self.program = program
        self.x, self.v = x, v
        self.z, self._slope = project_on_dual(v, cones)
        self.residuals = np.concatenate([P @ x + q + A.T @ self.z, A @ x + self.z - v - b])
        sizes = np.concatenate([np.abs(q) + abs(A.T) @ np.abs(self.z), np.abs(b)])
        self.error = float(np.max(np.abs(self.residuals) / (1 + sizes)))

    def factorise(self) -> None:
        P, _, A, _, _ = self.program
        slope, eye = self._slope, sp.eye_array(len(self.v))
        self._jacobian = sp.block_array([[P, A.T @ slope], [A, slope - eye]], format="csc")
        shift = sp.block_diag([sp.eye_array(len(self.x)), -slope]) * _REGULARISATION
        self._factors = splu(sp.csc_array(self._jacobian + shift))

    def stepped(self) -> "Linearisation":
        """One Newton step, cut where the first linear inequality changes sides."""
        self.factorise()
        dx, dv = np.split(self._factors.solve(-self.residuals), [len(self.x)])
        cones = self.program.cones
        linear = slice(cones.zero, cones.zero + cones.nonnegative)
        towards_zero = np.where(self.v > 0, -dv, dv)[linear]
        length = 1 / np.max(towards_zero / (np.abs(self.v[linear]) + _OVERSHOOT), initial=1)
        return Linearisation(self.program, self.x + length * dx, self.v + length * dv)

    def is_degenerate(self) -> bool:
        """Whether a limit is both tight and free, or an arbitrary question gets a huge answer."""
        b, cones = self.program.b, self.program.cones
        linear = slice(cones.zero, cones.zero + cones.nonnegative)
        right = np.random.default_rng(0).uniform(-1, 1, len(self.residuals))
        # No input moves a bound of zero, as in d ≥ 0, or the tip of a cone alone.
        moves, heads = b != 0, linear.stop + np.cumsum([0, *cones.second_order])[:-1]
        moves[linear.stop :] &= np.isin(np.arange(linear.stop, len(b)), heads)
        right[len(self.x) :] *= moves
        self.factorise()
        parts = np.split(self.v[linear.stop :], np.cumsum(cones.second_order, dtype=int))[:-1]
        off_edge = [abs(part[0]) - np.linalg.norm(part[1:]) for part in parts]
        tight = np.abs(np.append(self.v[linear][moves[linear]], off_edge)) < COINCIDENCE
        return bool(tight.any() or not np.abs(self._factors.solve(right)).max() < SINGULAR)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The (dx, dz) that change the conditions by ``right``; a pseudo-inverse on ties."""
        self.factorise()
        total = np.zeros_like(right)
        for _ in range(_REFINEMENTS):
            step = self._factors.solve(right - self._jacobian @ total)
            total += step
        dx, dv = np.split(total - _REFINEMENTS * step, [len(self.x)])
        return np.concatenate([dx, self._slope @ dv])


def solve_and_polish(program: ConeProgram) -> tuple[Polished, Verdict]:
    program, weights = program.balanced()
    for tolerance in _TOLERANCES:
        rough = solve_with_clarabel(program, tolerance)
        if rough.status == Status.INFEASIBLE:
            return Polished(*rough[:3]), Verdict.of(rough.status)
        best = _polish(program, rough.x, rough.z - rough.s)
        if best.error < ACCEPTED_RESIDUAL:
            break
    solved = best.error < ACCEPTED_RESIDUAL
    status = Status.SOLVED if solved else Status.STALLED
    verdict = Verdict.of(status, best.error, solved and best.is_degenerate())
    return Polished(best.x, best.z * weights, best.v), verdict


def pseudo_solve(
    program: ConeProgram, x: np.ndarray, v: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The (dx, dz) that change the optimality conditions by ``right``."""
    program, weights = program.balanced()
    weights = np.concatenate([np.ones(len(x)), weights])
    return weights * Linearisation(program, x, v).solve(weights * right)


def _polish(program: ConeProgram, x: np.ndarray, v: np.ndarray) -> Linearisation:
    """The best point on a run of Newton steps from a solver's answer."""
    best = current = Linearisation(program, x, v)
    for _ in range(_STEPS):
        try:
            current = current.stepped()
        except RuntimeError:
            # SuperLU found the matrix singular, as it does once a step has overflowed.
            break
        if current.error < best.error:
            best = current
        if not _TARGET_RESIDUAL < current.error < np.inf:
            break
    return best
