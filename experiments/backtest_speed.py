"""A year's backtest of RTS-GMLC against the same dispatches in one batch, and against ten years."""

import argparse
import resource
import time
from collections.abc import Callable

import jax
import numpy as np

import drcc_jax as dj


def timed(work: Callable[[], object]) -> np.ndarray:
    """Wall and CPU seconds."""
    start = time.perf_counter(), time.process_time()
    jax.block_until_ready(work())
    return np.array([time.perf_counter(), time.process_time()]) - start


def repeated(year: dj.History, count: int) -> dj.History:
    names = ("errors", "forecast", "load", "pmin", "pmax", "features")
    return dj.History(**{name: np.tile(getattr(year, name), (count, 1)) for name in names})


def resident_mb() -> float:
    """The most so far. Linux gives it in kB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=10)
    parser.add_argument("--turns", type=int, default=2)
    parser.add_argument(
        "--policy", help="from drcc-jax backtest --case rts-gmlc (default: learn one)"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    system, dated = dj.rts_gmlc_year()
    layer, year, many = (
        dj.DRCCLayer(system, "structured"),
        repeated(dated, 1),
        repeated(dated, options.years),
    )
    if options.policy:
        policy = dj.load_policy(options.policy)
    else:
        policy = dj.learn_policy(layer, year[: len(year) // 2], progress=False)

    run = dj.backtest(layer, policy, year)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(run.solution)) / 2**20
    before = resident_mb()
    long = timed(lambda: dj.backtest(layer, policy, many).held)
    growth = resident_mb() - before

    @jax.jit
    @jax.vmap
    def plain(mu: jax.Array, factor: jax.Array, radius: jax.Array, keywords: dict) -> dj.Solution:
        return layer(mu, factor, radius, 1.0, throw=False, **keywords)

    mu, factor, _ = jax.vmap(policy.stats)(year.forecast, year.features)
    arguments = mu, factor, run.radius, year.keywords
    certain = 0 * mu, 0 * factor, 0 * run.radius, year.keywords
    timed(lambda: plain(*arguments))
    works = (
        lambda: plain(*arguments),
        lambda: plain(*certain),
        lambda: dj.backtest(layer, policy, year).held,
    )
    batch, baseline, one = np.mean([[*map(timed, works)] for _ in range(options.turns)], axis=0)
    print(f"{run}\n{'':24}wall s   CPU s")
    for name, (wall, cpu) in {
        "batch of dispatches": batch,
        "batch of baselines": baseline,
        "one year": one,
        f"{options.years} years": long,
        "one year / dispatches": one / batch,
        "one year / both": one / (batch + baseline),
        f"{options.years} years / one year": long / one,
    }.items():
        print(f"{name:22}{wall:8.2f}{cpu:8.2f}")
    print(f"Peak memory grew by {growth:,.0f} MB, for {options.years * size:,.0f} MB of solutions.")


if __name__ == "__main__":
    main()
