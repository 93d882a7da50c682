"""Learn on the earlier months and operate through the later ones, against two rivals."""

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
from experiments.operate_year.report import LEARNED, QUANTILE, STATIC, figure, tables
from experiments.operate_year.settings import DELAY, Setting


def study(setting: Setting, seeds: int) -> dict:
    """The static fit has no seed. Each learned policy meets the quantile rival of its own seed."""
    name, layer, past, future = setting
    baseline = None

    def operate(model: str, seed: int) -> dj.Backtest:
        nonlocal baseline
        start = time.process_time()
        policy = dj.learn_policy(layer, past, model=model, seed=seed, progress=False)
        run = dj.backtest(layer, policy, future, delay=DELAY, baseline=baseline)
        baseline, seconds = run.baseline, time.process_time() - start
        print(f"{name}, {model}, seed {seed}: {run}, {seconds:.0f} CPU s", file=sys.stderr)
        return run

    static = operate("static", 0)
    result = {"rows": len(future), STATIC: [_summary(static)], QUANTILE: [], LEARNED: []}
    for seed in range(seeds):
        quantile, learned = operate("quantile", seed), operate("default", seed)
        savings = {STATIC: learned.saving(static), QUANTILE: learned.saving(quantile)}
        result[QUANTILE].append(_summary(quantile))
        result[LEARNED].append(_summary(learned) | {"savings": savings})
        if seed == 0:
            result["bands"] = {STATIC: _band(static), LEARNED: _band(learned)}
    return result | {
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
    add("--validate", action="store_true", help="use only months that no setting tests on")
    add("--out", type=Path, default=Path("results/operate_year"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    chosen = settings.rts_gmlc(options.validate)
    chosen += settings.smard(*options.smard, options.validate) if options.smard else []
    results = {}
    for setting in chosen:
        results[setting.name] = study(setting, options.seeds)
        write_atomically(options.out / "results.json", json.dumps(results))
    write_atomically(options.out / "operate-year.png", figure(results))
    print(tables(results))


if __name__ == "__main__":
    main()
