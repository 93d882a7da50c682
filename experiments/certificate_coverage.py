"""How often the certificate is wrong, over independent synthetic data sets.

A certificate is wrong if the dispatch's true reliability, counted on 500,000 fresh rows, is below
its lower bound.

    python -m experiments.certificate_coverage
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.stats import binomtest

import drcc_jax as dj

KINDS = ("gaussian", "heavy_tailed", "skewed", "autoregressive")
TRUTH_SEED = 10**6
SLOW = 0.98


class Case(NamedTuple):
    """``errors`` and ``truth`` take a number of rows and a seed.

    Reliability depends on the distribution of one row alone, so ``truth`` has independent rows.
    """

    system: Callable[[], dj.System]
    errors: Callable[[int, int], NDArray[np.float64]]
    truth: Callable[[int, int], NDArray[np.float64]]
    rows: int = 4000


class Coverage(NamedTuple):
    """``tuned_short`` counts the runs whose dispatch missed the target before certification."""

    sets: int
    wrong: int
    certified: int
    withheld: int
    tuned_short: int
    mean_reliability: float


def two_bus_system(fast_sites: int) -> dj.System:
    """The load and the only reserve at bus 1; a cheap unit and one site behind a 50 MW line."""
    bus, gen, branch = np.zeros((2, 13)), np.zeros((2, 10)), np.zeros((1, 13))
    bus[:, :3] = [1, 3, 500], [2, 1, 0]
    gen[:, [0, 7, 8]] = [1, 1, 1000], [2, 1, 1000]
    branch[:, [0, 1, 3, 5, 10]] = 2, 1, 0.1, 50, 1
    gencost = np.array([[2, 0, 0, 2, 30, 0], [2, 0, 0, 2, 10, 0]], float)
    case = {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    buses = [1] * fast_sites + [2]
    return dj.System(dj.read_grid(case), buses, 0.0, 10.0, provides_reserve=[True, False])


def normal_sites(
    std: list[float], memory: list[float], rows: int, seed: int
) -> NDArray[np.float64]:
    """Independent sites, each a stationary AR(1) series with its own lag-1 correlation."""
    shocks = np.random.default_rng(seed).standard_normal((len(std), rows))
    shocks[:, 1:] *= np.sqrt(1 - np.square(memory))[:, None]
    series = [lfilter([1], [1, -lag], row) for lag, row in zip(memory, shocks, strict=True)]
    return np.column_stack(series) * std


def _of_kind(kind: str) -> Case:
    marginal = "gaussian" if kind == "autoregressive" else kind
    return Case(
        dj.paper_system,
        lambda rows, seed: dj.synthetic_errors(rows, kind=kind, seed=seed),
        lambda rows, seed: dj.synthetic_errors(rows, kind=marginal, seed=seed),
    )


def _normal(
    system: Callable[[], dj.System], std: list[float], memory: list[float], rows: int = 4000
) -> Case:
    errors, truth = (functools.partial(normal_sites, std, x) for x in (memory, [0.0] * len(std)))
    return Case(system, errors, truth, rows)


CASES = {kind: _of_kind(kind) for kind in KINDS} | {
    "slow_among_eight": _normal(lambda: two_bus_system(8), [5] * 8 + [1], [0] * 8 + [SLOW]),
    "slow_beside_one": _normal(lambda: two_bus_system(1), [14, 1], [0, SLOW]),
    "slow_and_short": _normal(dj.paper_system, [5.3 / 2**0.5] * 2, [SLOW] * 2, rows=1000),
}


def coverage(
    layer: dj.DRCCLayer, name: str, sets: int, rows: int, truth_rows: int, **keywords: Any
) -> Coverage:
    case = CASES[name]
    truth = case.truth(truth_rows, TRUTH_SEED)
    records = []
    for seed in range(sets):
        errors = case.errors(rows, list(CASES).index(name) * 10**5 + seed)
        result = dj.calibrate(layer, errors, **keywords)
        mu, sigma_sqrt, radius = result.stats
        tuned = layer(
            mu, sigma_sqrt, radius * result.tuned.scale / result.final.scale, result.multiplier
        )
        true, before = (
            dj.reliability(layer.system, x, truth).joint for x in (result.solution, tuned)
        )
        found = result.certificate
        wrong, short = true < found.lower_bound, before < result.target
        records.append((wrong, found.certified, found.withheld is not None, short, true))
    *counts, total = np.sum(records, axis=0)
    return Coverage(sets, *map(int, counts), total / sets)


def table_row(name: str, found: Coverage) -> str:
    low, high = binomtest(found.wrong, found.sets).proportion_ci()
    return (
        f"| {name} | {found.wrong} of {found.sets} | {low:.1%} to {high:.1%} | {found.certified} "
        f"| {found.withheld} | {found.mean_reliability:.2%} | {found.tuned_short} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--rows", type=int, help="in place of each case's own number")
    parser.add_argument("--tune", default="radius")
    parser.add_argument("--steps", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    layer_of = functools.cache(lambda build: dj.DRCCLayer(build(), "structured"))
    keywords = {"tune": arguments.tune, "steps": arguments.steps}
    print(
        "| errors | wrong | 95% interval | certified | withheld | mean true reliability "
        "| short as tuned |\n| --- | --: | --: | --: | --: | --: | --: |"
    )
    for name in arguments.cases:
        case = CASES[name]
        sizes = arguments.sets, arguments.rows or case.rows, 500_000
        found = coverage(layer_of(case.system), name, *sizes, **keywords)
        print(table_row(name, found), flush=True)


if __name__ == "__main__":
    main()
