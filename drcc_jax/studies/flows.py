"""How flows vary with the errors, in the intact grid and after an outage."""

from typing import NamedTuple

import numpy as np

from drcc_jax.arrays import Floats, Integers
from drcc_jax.opf.system import System

SIGNS = np.array([1.0, -1.0])
_PAIRS_AT_ONCE = 4_000_000


class Flows(NamedTuple):
    """By branch, the flow is ``mean + spread @ z``, where the errors are μ + L·z."""

    mean: Floats
    spread: Floats

    @classmethod
    def of(
        cls, system: System, scheduled: Floats, response: Floats, mu: Floats, sigma_sqrt: Floats
    ) -> "Flows":
        members = system.island_sites[system.power_flow.branch_island]
        exposure = system.site_factors - response[:, None] * members
        return cls(scheduled + exposure @ mu, exposure @ sigma_sqrt)

    def after_worst_outage(self, system: System, kappa: Floats) -> tuple[Floats, Integers]:
        """By direction and branch: the largest flow with its margin, and which outage gives it."""
        count = len(self.mean)
        worst, which = np.full((2, count), -np.inf), np.zeros((2, count), int)
        variance, step = np.sum(self.spread**2, axis=1), _PAIRS_AT_ONCE // max(count, 1) + 1
        for start in range(0, len(system.outages), step):
            lost = system.outages[start : start + step]
            shares = system.outage_factors[start : start + step]
            mean = self.mean + shares * self.mean[lost, None]
            covariance = self.spread[lost] @ self.spread.T
            squared = variance + shares * (2 * covariance + shares * variance[lost, None])
            std = np.sqrt(np.maximum(squared, 0))
            use = SIGNS[:, None, None] * mean + kappa[:, None] * std
            which = np.where(use.max(axis=1) > worst, start + use.argmax(axis=1), which)
            worst = np.maximum(worst, use.max(axis=1))
        return worst, which


class States(NamedTuple):
    """Branches, each in one state of the grid: it has ``share`` of the flow of branch ``lost``."""

    branch: Integers
    lost: Integers
    share: Floats

    @classmethod
    def of(cls, system: System, branch: Integers, lost: Integers) -> "States":
        """``lost`` is a branch row, or −1 for the intact grid."""
        share, after = np.zeros(len(branch)), lost >= 0
        if after.any():
            order = np.argsort(system.outages)
            outage = order[np.searchsorted(system.outages[order], lost[after])]
            share[after] = system.outage_factors[outage, branch[after]]
        return cls(branch, lost, share)

    def pick(self, by_branch: Floats) -> Floats:
        """What is linear in the intact flows (first axis), in these states."""
        return (by_branch[self.branch].T + self.share * by_branch[self.lost].T).T

    def weights(self, count: int) -> Floats:
        """Branches by states: the transpose of :meth:`pick`."""
        every = np.arange(count)[:, None]
        return (every == self.branch) + self.share * (every == self.lost)
