"""How often the certificate is wrong, over independent synthetic data sets on the 9-bus system.

A certificate is wrong if the dispatch's true reliability, counted on 500,000 fresh rows, is below
its lower bound.

    python -m experiments.certificate_coverage
"""

import argparse
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.stats import binomtest

import drcc_jax as dj

KINDS = ("gaussian", "heavy_tailed", "skewed", "autoregressive")
TRUTH_SEED = 10**6


class Coverage(NamedTuple):
    """``tuned_short`` counts the runs whose dispatch missed the target before certification."""

    sets: int
    wrong: int
    certified: int
    tuned_short: int
    mean_reliability: float


def coverage(
    layer: dj.DRCCLayer, kind: str, sets: int, rows: int, truth_rows: int, **keywords: Any
) -> Coverage:
    # Reliability depends on the distribution of one row alone, and independent rows show it best.
    marginal = "gaussian" if kind == "autoregressive" else kind
    truth = dj.synthetic_errors(truth_rows, kind=marginal, seed=TRUTH_SEED)
    records = []
    for seed in range(sets):
        errors = dj.synthetic_errors(rows, kind=kind, seed=KINDS.index(kind) * 10**5 + seed)
        result = dj.calibrate(layer, errors, **keywords)
        mu, sigma_sqrt, radius = result.stats
        tuned = layer(
            mu, sigma_sqrt, radius * result.tuned.scale / result.final.scale, result.multiplier
        )
        true, before = (
            dj.reliability(layer.system, x, truth).joint for x in (result.solution, tuned)
        )
        certificate = result.certificate
        records.append(
            (true < certificate.lower_bound, certificate.certified, before < result.target, true)
        )
    wrong, certified, short, total = np.sum(records, axis=0)
    return Coverage(sets, int(wrong), int(certified), int(short), total / sets)


def table_row(name: str, found: Coverage) -> str:
    low, high = binomtest(found.wrong, found.sets).proportion_ci()
    return (
        f"| {name} | {found.wrong} of {found.sets} | {low:.1%} to {high:.1%} | {found.certified} "
        f"| {found.mean_reliability:.2%} | {found.tuned_short} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--rows", type=int, default=4000)
    parser.add_argument("--tune", default="radius")
    parser.add_argument("--steps", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    layer = dj.DRCCLayer(dj.paper_system(), "structured")
    sizes = arguments.sets, arguments.rows, 500_000
    keywords = {"tune": arguments.tune, "steps": arguments.steps}
    print("| errors | wrong | 95% interval | certified | mean true reliability | short as tuned |")
    print("| --- | --: | --: | --: | --: | --: |")
    for kind in KINDS:
        print(table_row(kind, coverage(layer, kind, *sizes, **keywords)), flush=True)


if __name__ == "__main__":
    main()
