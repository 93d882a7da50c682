"""The paper's experiments, on any history of errors."""

import dataclasses
import functools

import jax
import numpy as np

import drcc_jax as dj
from experiments.case_study import paper

# Every solve goes through batches of this one size, so the layer is compiled once.
_BATCH = 100

Case = tuple[str, float]


@dataclasses.dataclass(frozen=True)
class Results:
    """What the study measured. A problem with no checked answer is NaN.

    Attributes:
        inliers: the errors without the outliers.
        stats: their ellipsoid.
        sizes: the paper's data sizes that leave enough rows to test on.
        costs: by formulation, ε and size, the cost of each replicate.
        reliabilities: likewise, the cheapest replicate's joint reliability on each test group.
        sweep_cost, sweep_generation_share: by formulation, on all the data, at each ε of the sweep.
        later: by formulation and ε, the cost from the first half of the rows and its joint
            reliability on the second half.
    """

    inliers: np.ndarray
    stats: dj.Ellipsoid
    diagnosis: dj.Diagnosis
    sizes: tuple[int, ...]
    costs: dict[tuple[str, float, int], np.ndarray]
    reliabilities: dict[tuple[str, float, int], np.ndarray]
    sweep_cost: dict[str, np.ndarray]
    sweep_generation_share: dict[str, np.ndarray]
    later: dict[Case, tuple[float, float]]


class CaseStudy:
    def __init__(self, backend: str) -> None:
        self.system = dj.paper_system()
        layer = dj.DRCCLayer(self.system, backend=backend)
        self._solve_batch = jax.jit(jax.vmap(lambda *inputs: layer(*inputs, throw=False)))

    def run(self, errors: np.ndarray, seed: int = 0) -> Results:
        """As in the paper, outliers are set aside once: no estimate sees them, but tests do."""
        random = np.random.default_rng(seed)
        stats = dj.estimate(errors, paper.TRIM)
        inliers = _rows_inside(errors, stats)
        sizes = tuple(size for size in paper.SIZES if size + paper.TEST_ROWS <= len(errors))
        costs, reliabilities = {}, {}
        for size in sizes:
            draws = [random.choice(inliers, size, replace=False) for _ in range(paper.REPLICATES)]
            replicates = [dj.estimate(errors[rows], trim=0) for rows in draws]
            levels = sorted({*paper.COST_EPS, *paper.RELIABILITY_EPS})
            for case, solutions in self.solve(replicates, levels).items():
                costs[*case, size] = solutions.cost
                if (size, case[1]) in paper.RELIABILITIES:
                    cheapest = int(np.argmin(np.where(solutions.ok, solutions.cost, np.inf)))
                    unseen = np.delete(errors, draws[cheapest], axis=0)
                    reliabilities[*case, size] = self._test(_at(solutions, cheapest), unseen, seed)
        return Results(
            errors[inliers],
            stats,
            dj.diagnose(errors, paper.TRIM),
            sizes,
            costs,
            reliabilities,
            *self._sweep(stats),
            self._split_by_time(errors),
        )

    def solve(self, fits: list[dj.Ellipsoid], levels: list[float]) -> dict[Case, dj.Solution]:
        """For each formulation and ε, a batch of solutions with one for each fit."""
        cases = [(name, eps) for name in paper.FORMULATIONS for eps in levels]
        multipliers = [float(dj.multiplier(*case)) for case in cases]
        problems = [
            (mu, sigma_sqrt, 1.0 if name == "gaussian" else radius, multiplier)
            for (name, _), multiplier in zip(cases, multipliers, strict=True)
            for mu, sigma_sqrt, radius in jax.device_get(fits)
        ]
        problems += problems[-1:] * (-len(problems) % _BATCH)
        batches = [
            self._solve_batch(*map(np.array, zip(*problems[start : start + _BATCH], strict=True)))
            for start in range(0, len(problems), _BATCH)
        ]
        solutions = jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)
        return {
            case: _at(solutions, slice(index * len(fits), (index + 1) * len(fits)))
            for index, case in enumerate(cases)
        }

    def _test(self, solution: dj.Solution, unseen: np.ndarray, seed: int) -> np.ndarray:
        random = np.random.default_rng(seed)
        groups = (
            random.choice(unseen, paper.TEST_ROWS, replace=False) for _ in range(paper.TEST_GROUPS)
        )
        return np.array([dj.reliability(self.system, solution, group).joint for group in groups])

    def _sweep(self, stats: dj.Ellipsoid) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        solutions = self.solve([stats], list(paper.SWEEP_EPS))
        costs, shares = {}, {}
        for name in paper.FORMULATIONS:
            curve = [solutions[name, eps] for eps in paper.SWEEP_EPS]
            costs[name] = np.concatenate([point.cost for point in curve])
            shares[name] = 1 - np.concatenate([point.reserve_cost for point in curve]) / costs[name]
        return costs, shares

    def _split_by_time(self, errors: np.ndarray) -> dict[Case, tuple[float, float]]:
        """Not in the paper. Its random test rows have neighbours in time among the fitted ones."""
        earlier, later = np.array_split(errors, 2)
        solutions = self.solve([dj.estimate(earlier, paper.TRIM)], list(paper.RELIABILITY_EPS))
        return {
            case: (batch.cost[0], dj.reliability(self.system, _at(batch, 0), later).joint)
            for case, batch in solutions.items()
        }


@functools.cache
def case_study(backend: str) -> CaseStudy:
    """One study for each back end, so that all data sets share its compiled layer."""
    return CaseStudy(backend)


def _at(solutions: dj.Solution, index: int | slice) -> dj.Solution:
    return jax.tree.map(lambda leaf: leaf[index], solutions)


def _rows_inside(errors: np.ndarray, stats: dj.Ellipsoid) -> np.ndarray:
    mu, sigma_sqrt, radius = jax.device_get(stats)
    scores = (errors - mu) @ np.linalg.pinv(sigma_sqrt).T
    return np.flatnonzero(np.linalg.norm(scores, axis=1) <= radius * (1 + 1e-6))
