"""Check the layer against Clarabel on a seeded sweep of hard problems.

python -m experiments.solver_sweep [--backend NAME ...] [--only CASE ...] [--seed N]
"""

import argparse
import dataclasses
import itertools
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import drcc_jax as dj
from experiments.cases import Case, pglib_path, with_sites
from experiments.peers.expert_loop import ExpertLoop

BACKENDS = ("structured", "cvxpylayers")
COST_TOLERANCE = 1e-6
VIOLATION_TOLERANCE_MW = 1e-4
_BISECTIONS = 7


class Setting(NamedTuple):
    """``capacity`` 2 forces more binding lines than the working set first holds."""

    case: str
    sites: int
    problems: int = 90
    piecewise: bool = False
    capacity: int | None = None


SETTINGS = (
    Setting("case5_pjm", 1),
    Setting("case14_ieee__api", 3),
    Setting("case24_ieee_rts__sad", 2),
    Setting("case24_ieee_rts__api", 4, piecewise=True),
    Setting("case30_as__api", 1),
    Setting("case39_epri__sad", 5),
    Setting("case57_ieee__api", 6),
    Setting("case60_c", 8),
    Setting("case73_ieee_rts__api", 12, capacity=2),
    Setting("case89_pegase__api", 10),
    Setting("case118_ieee", 10),
    Setting("case118_ieee__api", 1),
    Setting("case118_ieee__sad", 30, piecewise=True),
    Setting("case162_ieee_dtc", 15, capacity=2),
    Setting("case179_goc__api", 20),
    Setting("case200_activ__api", 2),
    Setting("case240_pserc", 25),
    Setting("case300_ieee", 20, piecewise=True),
    Setting("case300_ieee__sad", 100),
    Setting("case500_goc__api", 200),
    Setting("case588_sdet", 40),
    Setting("case793_goc", 30),
    Setting("case1354_pegase__api", 50, problems=40),
    Setting("case1888_rte", 3, problems=40),
    Setting("case2383wp_k", 200, problems=40),
    Setting("case2869_pegase__sad", 50, problems=20),
)


def with_piecewise_costs(grid: dj.Grid, rng: np.random.Generator) -> dj.Grid:
    """Three in four generators get a synthetic convex curve of two to five segments."""
    generators, costs = grid.generators, grid.generators.costs
    chosen = (rng.random(len(costs.linear)) < 0.75) & (generators.pmax > generators.pmin)
    curves = [None] * len(chosen)
    for row in np.flatnonzero(chosen):
        output = np.linspace(generators.pmin[row], generators.pmax[row], rng.integers(3, 7))
        slopes = costs.linear[row] + np.cumsum(rng.uniform(0.5, 5, len(output) - 1))
        curves[row] = np.stack([output, np.append(0, np.cumsum(slopes * np.diff(output)))], axis=1)
    costs = dataclasses.replace(
        costs,
        linear=costs.linear * ~chosen,
        quadratic=costs.quadratic * ~chosen,
        curves=tuple(curves),
    )
    return dataclasses.replace(grid, generators=dataclasses.replace(generators, costs=costs))


def scenario(case: Case, rng: np.random.Generator) -> tuple:
    """Mean, factor, load and ratings. Most of the factors are singular, or nearly so."""
    sites, grid = len(case.mu), case.system.grid
    deviation = np.linalg.norm(case.sigma_sqrt, axis=1) * rng.uniform(0.2, 2, sites)
    factor = rng.normal(size=(sites, sites)) + rng.uniform(0, 1)
    kind = rng.integers(4)
    if kind == 0:
        factor[:, max(1, sites // 4) :] = 0
    if kind == 2:
        factor[:, 1:] *= 10 ** rng.uniform(-9, -3)
    factor *= (deviation / np.linalg.norm(factor, axis=1))[:, None]
    if kind == 1:
        factor[rng.random(sites) < 0.4] = 0
    mu = deviation * rng.normal(size=sites) * rng.choice([0, 0.1, 1])
    load = grid.buses.load * rng.uniform(0.75, 1.02) * rng.normal(1, 0.02, len(grid.buses.load))
    return mu, factor, load, grid.branches.rating * rng.choice([1, 1, 0.9, 0.8])


class Radii:
    """Radii from zero up, then bisected onto the edge of feasibility.

    The caller reports each one's cost before it asks for the next.
    """

    def __init__(self, grown: Callable[[float], float], largest: float = 1e3) -> None:
        self._grown, self._largest = grown, largest
        self._radius, self._feasible, self._infeasible = 0.0, 0.0, np.inf

    def __iter__(self) -> Iterator[float]:
        bisections = 0
        while bisections <= _BISECTIONS and self._infeasible > 0 and self._radius < self._largest:
            yield self._radius
            bounded, grown = np.isfinite(self._infeasible), self._grown(self._radius)
            bisections += bounded
            self._radius = (self._feasible + self._infeasible) / 2 if bounded else grown

    def report(self, cost: float) -> None:
        if np.isfinite(cost):
            self._feasible = self._radius
        else:
            self._infeasible = self._radius


def problems(case: Case, peer: ExpertLoop, rng: np.random.Generator) -> Iterator[tuple]:
    """Each with the peer's answer."""
    while True:
        mu, factor, load, rating = scenario(case, rng)
        radii = Radii(lambda radius: max(3 * radius, rng.uniform(0.01, 2)))
        for radius in radii:
            answer = peer(mu, factor, radius, load, rating)
            yield (mu, factor, radius, load, rating), answer
            radii.report(answer.cost)


def outcomes(ours: dj.Solution, sure: bool, cost: float, violation: float) -> dict[str, int]:
    """What to count, given the peer's cost, whether it is sure of it, and the MW that we break."""
    if ours.status == dj.Status.INFEASIBLE:
        return {"problems": 1, "infeasible": 1, "falsely infeasible": int(sure)}
    if not ours.ok:
        return {"problems": 1, "no answer": 1, "no answer, feasible": int(sure)}
    agrees = abs(float(ours.cost) - cost) <= COST_TOLERANCE * max(abs(cost), 1)
    return {
        "problems": 1,
        "solved": 1,
        # Where Clarabel is not sure of its own answer, only feasibility can be checked.
        "wrong": int(not violation <= VIOLATION_TOLERANCE_MW or (sure and not agrees)),
        "cost unconfirmed": int(not agrees),
        "fell back": int(ours.fallback),
    }


def run(setting: Setting, backends: Sequence[str] = BACKENDS, seed: int = 0) -> dict[str, Counter]:
    rng = np.random.default_rng(zlib.crc32(repr(setting[:2]).encode()) + seed)
    grid = dj.read_grid(pglib_path(setting.case))
    case = with_sites(with_piecewise_costs(grid, rng) if setting.piecewise else grid, setting.sites)
    layers = [dj.DRCCLayer(case.system, name, capacity=setting.capacity) for name in backends]
    peer = ExpertLoop(case.system, tolerance=1e-10)
    counts: dict[str, Counter] = {backend: Counter() for backend in backends}
    for problem, answer in itertools.islice(problems(case, peer, rng), setting.problems):
        mu, factor, radius, load, rating = problem
        for layer, tally in zip(layers, counts.values(), strict=True):
            ours = layer(mu, factor, radius, 1.0, load=load, line_limits=rating, throw=False)
            violation = peer.violation(ours, *problem) if ours.ok else np.nan
            tally.update(outcomes(ours, answer.status == "Solved", answer.cost, violation))
            binding = np.sum(np.asarray(ours.shadow_prices[4:]) > 0)
            tally["past first capacity"] += int(binding > layer.capacity)
    return counts


def main(
    description: str | None = __doc__,
    settings: Sequence[Any] = SETTINGS,
    run: Callable[..., dict[str, Counter]] = run,
) -> int:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--backend", nargs="+", default=BACKENDS)
    parser.add_argument("--only", nargs="+", metavar="CASE")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    totals: dict[str, Counter] = {backend: Counter() for backend in arguments.backend}
    for setting in settings:
        if not arguments.only or setting.case in arguments.only:
            for backend, counts in run(setting, arguments.backend, arguments.seed).items():
                totals[backend].update(counts)
                label = f"{setting.case}, {setting.sites} sites, {backend}"
                print(f"{label}: {dict(+counts)}", flush=True)
    print(f"{'':>22}", *(f"{backend:>12}" for backend in totals))
    for name in dict.fromkeys(itertools.chain(*totals.values())):
        print(f"{name:>22}", *(f"{total[name]:>12}" for total in totals.values()))
    return int(any(total["wrong"] + total["falsely infeasible"] for total in totals.values()))


if __name__ == "__main__":
    sys.exit(main())
