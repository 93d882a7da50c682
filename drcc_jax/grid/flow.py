"""DC power flow: islands, and the linear map from bus injections to branch flows."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from drcc_jax.arrays import Floats, Operand
from drcc_jax.exceptions import InputError
from drcc_jax.grid.flow_solver import SparseMap, SymmetricSolver
from drcc_jax.grid.model import Grid


class PowerFlow:
    """The flow factors of a grid, kept as a sparse solve and never as a dense matrix.

    A branch of zero reactance ties its end angles together and has its flow as an extra unknown,
    which merges the two buses and still gives the flow between them.

    Attributes:
        bus_island, branch_island: the island of each row; 0 for rows out of service.
        references: one bus row an island, where the flow factors put the balancing injection.
        inject, solver, read: the flow factors are ``read`` · ``solver``⁻¹ · ``inject``.
        shift_flows: the flows, MW, that phase shifters drive with no injection.
        angle_flow_min, angle_flow_max: the angle limits as limits on flow, MW.
    """

    def __init__(self, grid: Grid) -> None:
        branches = grid.branches
        bus_count, branch_count = len(grid.buses.number), len(branches.from_bus)
        self.bus_island, self.references = _islands(grid)
        self.branch_island = self.bus_island[branches.from_bus] * branches.in_service

        solid = branches.in_service & (branches.reactance == 0)
        ordinary = branches.in_service & ~solid
        susceptance = np.divide(1, branches.reactance, out=np.zeros(branch_count), where=ordinary)
        has_angle = grid.buses.in_service.copy()
        has_angle[self.references] = False
        angles = sp.eye_array(bus_count, format="csr")[has_angle]
        incidence = sp.csr_array(_incidence(grid) @ angles.T)
        weighted = sp.diags_array(susceptance) @ incidence
        ties = incidence[solid]
        self.solver = _factorise(
            grid, sp.block_array([[incidence.T @ weighted, ties.T], [ties, None]]), solid
        )
        self.inject = SparseMap(sp.vstack([angles, sp.csr_array((solid.sum(), bus_count))]))
        self.read = SparseMap(
            sp.hstack([weighted, sp.eye_array(branch_count, format="csc")[:, solid]])
        )
        self._inject_transposed, self._read_transposed = self.inject.T, self.read.T

        self._susceptance = susceptance
        shift = np.where(branches.in_service, branches.shift, 0) * grid.base_mva
        self.shift_flows = self.loop_flows(shift[:, None])[:, 0]
        self.angle_flow_min, self.angle_flow_max = _angle_limits(grid, susceptance, solid)

    @property
    def island_count(self) -> int:
        return len(self.references)

    def flows(self, injections: Operand) -> Operand:
        """Flow factors times ``injections`` (buses by columns), without the phase shifts."""
        return self.read @ self.solver.solve(self.inject @ injections)

    def sensitivities(self, weights: Operand) -> Operand:
        """The transpose of :meth:`flows`, applied to ``weights`` (branches by columns)."""
        return self._inject_transposed @ self.solver.solve(self._read_transposed @ weights)

    def loop_flows(self, shifts: Floats) -> Floats:
        """The flows that phase shifts drive (branches by columns, radians times the base MVA)."""
        driven = self.read @ self.solver.solve(self._read_transposed @ shifts)
        return driven - self._susceptance[:, None] * shifts


def _incidence(grid: Grid) -> sp.csr_array:
    branches = grid.branches
    identity = sp.eye_array(len(grid.buses.number), format="csr")
    ends = identity[branches.from_bus] - identity[branches.to_bus]
    return sp.diags_array(branches.in_service.astype(float)) @ ends


def _islands(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    touches = abs(_incidence(grid))
    _, component = connected_components(touches.T @ touches, directed=False)
    live = np.flatnonzero(grid.buses.in_service)
    preferred = live[np.argsort(~grid.buses.is_reference[live], kind="stable")]
    _, first, labels = np.unique(component[preferred], return_index=True, return_inverse=True)
    island = np.zeros(len(component), int)
    island[preferred] = labels
    return island, preferred[first]


def _factorise(grid: Grid, matrix: sp.sparray, solid: np.ndarray) -> SymmetricSolver:
    try:
        return SymmetricSolver(matrix)
    except np.linalg.LinAlgError:
        suspects = np.flatnonzero(solid | grid.branches.in_service & (grid.branches.reactance < 0))
        if not suspects.size:
            sizes = np.where(grid.branches.in_service, np.abs(grid.branches.reactance), np.nan)
            suspects = np.array([np.nanargmin(sizes), np.nanargmax(sizes)])
        names = ", ".join(grid.branches.names[row] for row in suspects[:10])
        raise InputError(
            f"The DC flows of {grid.name} are not determined: branches of zero reactance form a "
            "loop, negative reactances cancel positive ones, or the reactances are too far apart "
            f"in size. Check the reactance of: {names}."
        ) from None


def _angle_limits(
    grid: Grid, susceptance: np.ndarray, solid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    branches = grid.branches
    room = np.stack([branches.angle_min, branches.angle_max]) - branches.shift
    for row in np.flatnonzero(solid & ((room[0] > 0) | (room[1] < 0))):
        raise InputError(
            f"{branches.names[row]} has zero reactance, so its angle difference equals its phase "
            "shift, which lies outside its angle limits."
        )
    ordinary = susceptance != 0
    ends = room * np.where(ordinary, susceptance, 1) * grid.base_mva
    lower, upper = np.where(susceptance < 0, ends[::-1], ends)
    return np.where(ordinary, lower, -np.inf), np.where(ordinary, upper, np.inf)
