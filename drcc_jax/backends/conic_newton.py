"""Polishing and differentiation of a general cone program, on the host.

With v = z − s, the multiplier z is the projection of v on the dual cone, so the optimality
conditions are two equations in (x, v): Px + q + Aᵀz = 0 and Ax + s = b.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from drcc_jax.backends.conic import ConeProgram
from drcc_jax.backends.projections import project_on_dual

_REGULARISATION = 1e-9
_TARGET_RESIDUAL = 1e-12
_OVERSHOOT = 1e-13
_STEPS = 40
_REFINEMENTS = 4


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

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The (dx, dz) that change the conditions by ``right``; a pseudo-inverse on ties."""
        self.factorise()
        total = np.zeros_like(right)
        for _ in range(_REFINEMENTS):
            step = self._factors.solve(right - self._jacobian @ total)
            total += step
        dx, dv = np.split(total - _REFINEMENTS * step, [len(self.x)])
        return np.concatenate([dx, self._slope @ dv])


def polish(program: ConeProgram, x: np.ndarray, v: np.ndarray) -> Linearisation:
    """The best point on a run of Newton steps from a solver's answer."""
    best = current = Linearisation(program, x, v)
    for _ in range(_STEPS):
        current = current.stepped()
        if current.error < best.error:
            best = current
        if not _TARGET_RESIDUAL < current.error < np.inf:
            break
    return best
