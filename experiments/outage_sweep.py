"""Check the layer with outages against networks rebuilt for each outage, on a seeded sweep.

python -m experiments.outage_sweep [--backend NAME ...] [--only CASE ...] [--seed N]
"""

import dataclasses
import itertools
import sys
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import drcc_jax as dj
from experiments.cases import Case, pglib_path, with_sites
from experiments.rebuilt import Optimum, Problem, Rebuilt
from experiments.solver_sweep import (
    BACKENDS,
    Radii,
    main,
    outcomes,
    scenario,
    with_piecewise_costs,
)

_PENALTY = 2000.0
# Soft mode has no edge to stop at, and the peer is slow once most lines are overloaded.
_LARGEST_SOFT_RADIUS = 100.0


class Setting(NamedTuple):
    """Limits after an outage are ``factor`` times the ratings, at most."""

    case: str
    sites: int
    factor: float
    odd: bool = False
    piecewise: bool = False
    soft: bool = False
    capacity: int | None = None
    problems: int = 40


SETTINGS = (
    Setting("case5_pjm", 2, 1.2),
    Setting("case14_ieee", 3, 1.6, odd=True),
    Setting("case24_ieee_rts", 4, 1.0, piecewise=True),
    Setting("case30_as", 1, 1.6),
    Setting("case39_epri", 5, 1.4, odd=True),
    Setting("case57_ieee", 6, 1.0, capacity=2),
    Setting("case60_c", 8, 1.3),
    Setting("case73_ieee_rts", 12, 1.0, odd=True, capacity=2),
    Setting("case118_ieee", 10, 1.5),
    Setting("case200_activ", 2, 1.0, problems=30),
    Setting("case24_ieee_rts__api", 4, 1.0, odd=True, soft=True),
    Setting("case39_epri", 3, 1.0, soft=True, capacity=2),
    Setting("case118_ieee", 10, 1.0, piecewise=True, soft=True, problems=30),
)


def with_oddities(grid: dj.Grid, rng: np.random.Generator) -> dj.Grid:
    """Two synthetic phase shifters, two zero reactances, and one branch out of service."""
    branches = grid.branches
    pairs = np.sort([branches.from_bus, branches.to_bus], axis=0)
    single = np.unique(pairs, axis=1, return_index=True)[1]
    meshed = dj.System(grid, grid.buses.number[:1], 0, 1, outages="all").outages
    rows = rng.choice(np.intersect1d(single, meshed), 5, replace=False)
    shift, reactance, live = (
        np.array(column) for column in (branches.shift, branches.reactance, branches.in_service)
    )
    shift[rows[1:3]], reactance[rows[2:4]], live[rows[4]] = (0.03, -0.02), 0, False
    branches = dataclasses.replace(branches, shift=shift, reactance=reactance, in_service=live)
    return dataclasses.replace(grid, branches=branches)


def build(setting: Setting, rng: np.random.Generator) -> Case:
    grid = dj.read_grid(pglib_path(setting.case))
    grid = with_oddities(grid, rng) if setting.odd else grid
    case = with_sites(with_piecewise_costs(grid, rng) if setting.piecewise else grid, setting.sites)
    plain = case.system
    sites = plain.buses, plain.forecast, plain.reserve_cost
    limits = setting.factor * grid.branches.rating
    return case._replace(system=dj.System(plain.grid, *sites, outages="all", outage_limits=limits))


def problems(
    case: Case, peer: Rebuilt, rng: np.random.Generator
) -> Iterator[tuple[Problem, Optimum]]:
    """Each with the peer's answer."""
    while True:
        mu, factor, load, rating = scenario(case, rng)
        limits = case.system.outage_limits * rng.uniform(0.85, 1, len(rating))
        largest = _LARGEST_SOFT_RADIUS if peer.penalty else 1e3
        radii = Radii(lambda radius: max(5 * radius, rng.uniform(0.5, 3)), largest)
        for radius in radii:
            problem = Problem(mu, factor, radius, load, rating, limits)
            answer = peer.solve(problem)
            yield problem, answer
            radii.report(answer.cost)


def run(setting: Setting, backends: Sequence[str] = BACKENDS, seed: int = 0) -> dict[str, Counter]:
    rng = np.random.default_rng(zlib.crc32(repr(setting[:3]).encode()) + seed)
    case, penalty = build(setting, rng), _PENALTY if setting.soft else None
    options = {"soft": setting.soft, "penalty": penalty, "capacity": setting.capacity}
    layers = {backend: dj.DRCCLayer(case.system, backend, **options) for backend in backends}
    peer, counts = Rebuilt(case.system, penalty), {backend: Counter() for backend in backends}
    for problem, answer in itertools.islice(problems(case, peer, rng), setting.problems):
        keywords = dict(zip(Problem._fields[3:], problem[3:], strict=True))
        for backend, layer in layers.items():
            ours = layer(*problem[:3], 1.0, throw=False, **keywords)
            violation = peer.violation(problem, ours) if ours.ok else np.nan
            tally = counts[backend]
            tally.update(outcomes(ours, answer.status == "optimal", answer.cost, violation))
            tally["an outage binds"] += int(np.any(np.asarray(ours.outage_prices.price) > 0))
    return counts


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    sys.exit(main(__doc__, SETTINGS, run))
