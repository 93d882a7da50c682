"""Check the layer against Clarabel on a seeded sweep of hard problems.

python -m experiments.solver_sweep [--backend NAME] [--only CASE ...] [--seed N]
"""

import argparse
import dataclasses
import sys
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import drcc_jax as dj
from experiments.cases import Case, pglib_path, with_sites
from experiments.peers import ExpertLoop

COST_TOLERANCE = 1e-6
VIOLATION_TOLERANCE_MW = 1e-4
BISECTIONS = 7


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


def problems(case: Case, peer: ExpertLoop, rng: np.random.Generator) -> Iterator[tuple]:
    """Radii from zero up, then bisected onto the edge of feasibility, with the peer's answers."""
    while True:
        mu, factor, load, rating = scenario(case, rng)
        feasible, infeasible, radius, bisections = 0.0, np.inf, 0.0, 0
        while bisections <= BISECTIONS and infeasible > 0 and radius < 1e3:
            answer = peer(mu, factor, radius, load, rating)
            yield (mu, factor, radius, load, rating), answer
            if np.isfinite(answer.cost):
                feasible = radius
            else:
                infeasible = radius
            bisections += np.isfinite(infeasible)
            grown = max(3 * radius, rng.uniform(0.01, 2))
            radius = (feasible + infeasible) / 2 if np.isfinite(infeasible) else grown


def run(setting: Setting, backend: str, seed: int = 0) -> Counter:
    rng = np.random.default_rng(zlib.crc32(repr(setting[:2]).encode()) + seed)
    grid = dj.read_grid(pglib_path(setting.case))
    case = with_sites(with_piecewise_costs(grid, rng) if setting.piecewise else grid, setting.sites)
    layer = dj.DRCCLayer(case.system, backend, capacity=setting.capacity)
    peer = ExpertLoop(case.system, tolerance=1e-10)
    counts: Counter = Counter()
    for _, (problem, answer) in zip(
        range(setting.problems), problems(case, peer, rng), strict=False
    ):
        mu, factor, radius, load, rating = problem
        ours = layer(mu, factor, radius, 1.0, load=load, line_limits=rating, throw=False)
        counts["problems"] += 1
        if ours.ok:
            cost_error = abs(ours.cost - answer.cost) / max(abs(answer.cost), 1)
            # Where Clarabel is not sure of its own answer, only feasibility can be checked.
            counts["wrong"] += bool(
                peer.violation(ours, *problem) > VIOLATION_TOLERANCE_MW
                or (answer.status == "Solved" and cost_error > COST_TOLERANCE)
            )
            counts["solved"] += 1
            counts["cost unconfirmed"] += not cost_error <= COST_TOLERANCE
            counts["fell back"] += bool(ours.fallback)
            binding = sum(np.count_nonzero(prices) for prices in ours.shadow_prices[4:])
            counts["past first capacity"] += bool(binding > layer.capacity)
        elif ours.status == dj.Status.INFEASIBLE:
            counts["infeasible"] += 1
            counts["falsely infeasible"] += answer.status == "Solved"
        else:
            counts["no answer"] += 1
            counts["no answer, feasible"] += answer.status == "Solved"
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="structured")
    parser.add_argument("--only", nargs="+", metavar="CASE")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    total: Counter = Counter()
    for setting in SETTINGS:
        if not arguments.only or setting.case in arguments.only:
            counts = run(setting, arguments.backend, arguments.seed)
            total.update(counts)
            print(f"{setting.case}, {setting.sites} sites: {dict(+counts)}", flush=True)
            jax.clear_caches()
    for name, count in total.items():
        print(f"{name:>22}: {count}")
    return int(total["wrong"] + total["falsely infeasible"] > 0)


if __name__ == "__main__":
    sys.exit(main())
