"""Learn on the earlier months and operate through the later ones, against three rivals."""

import argparse
import json
import sys
import time
from pathlib import Path

import jax
import numpy as np

import drcc_jax as dj
from drcc_jax.files import write_atomically
from experiments.operate_year import settings
from experiments.operate_year.report import (
    LEARNED,
    METHODS,
    RIVALS,
    SPLINES,
    STATIC,
    TREES,
    figure,
    tables,
)
from experiments.operate_year.settings import DELAY, Setting
from experiments.operate_year.trees import boosted


def study(setting: Setting, seeds: int, rival_seeds: int) -> dict:
    """Each learned policy meets the rivals of its own seed, or of the last that they have."""
    name, layer, past, future = setting
    runs: dict[str, list[dj.Backtest]] = {method: [] for method in METHODS}

    def operate(method: str, policy: dj.Policy, rows: dj.History = future) -> None:
        baseline = runs[STATIC][0].baseline if runs[STATIC] else None
        runs[method].append(dj.backtest(layer, policy, rows, delay=DELAY, baseline=baseline))
        print(
            f"{time.process_time():4.0f} CPU s {name}, {method}: {runs[method][-1]}",
            file=sys.stderr,
        )

    def learned(model: str, seed: int) -> dj.Policy:
        return dj.learn_policy(layer, past, model=model, seed=seed, progress=False)

    operate(STATIC, learned("static", 0))
    for seed in range(seeds):
        if seed < rival_seeds:
            operate(SPLINES, splines := learned("quantile", seed))
            operate(TREES, *boosted(setting, splines))
        operate(LEARNED, learned("default", seed))
    result: dict = {method: [*map(_summary, runs[method])] for method in METHODS}
    for seed, (run, summary) in enumerate(zip(runs[LEARNED], result[LEARNED], strict=True)):
        summary["savings"] = {rival: run.saving(runs[rival][: seed + 1][-1]) for rival in RIVALS}
    return result | {
        "bands": {method: _band(runs[method][0]) for method in (STATIC, LEARNED)},
        "errors": future.errors.sum(axis=1).round(1).tolist(),
        "start": str(future.times[0]),
    }


def _summary(run: dj.Backtest) -> dict:
    months = run.history.times.astype("datetime64[M]").astype(str)
    total = run.history.forecast.sum(axis=1)
    fifths = np.searchsorted(np.quantile(total, [0.2, 0.4, 0.6, 0.8]), total)
    return {
        "reliability": run.reliability,
        "interval": run.reliability_interval(),
        "premium": run.premium,
        "capped": int(run.capped.sum()),
        "penalty": run.penalty,
        "by_fifth": [run.held[fifths == fifth].mean() for fifth in range(5)],
        "by_month": {
            month: (run.held[months == month].mean(), run.premiums[months == month].mean())
            for month in np.unique(months)
        },
    }


def _band(run: dj.Backtest) -> list[list[float]]:
    edges = -run.solution.reserve_up.sum(axis=1), run.solution.reserve_down.sum(axis=1)
    return np.round(edges, 1).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--smard", nargs=2, type=Path, metavar=("FORECAST", "ACTUAL"), help="2023 and 2024, hourly")
    add("--seeds", type=int, default=5)
    add("--rival-seeds", type=int, default=1, help="their fits are convex, and differ little")
    add("--validate", action="store_true", help="use only months that no setting tests on")
    add("--out", type=Path, default=Path("results/operate_year"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    chosen = settings.rts_gmlc(options.validate)
    chosen += settings.smard(*options.smard, options.validate) if options.smard else []
    results = {}
    for setting in chosen:
        results[setting.name] = study(setting, options.seeds, options.rival_seeds)
        write_atomically(options.out / "results.json", json.dumps(results))
    write_atomically(options.out / "operate-year.png", figure(results))
    print(tables(results))


if __name__ == "__main__":
    main()
