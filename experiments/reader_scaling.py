"""Time and memory of reading and estimating error tables, beside plain ``pandas.read_csv``.

Each measurement runs in a fresh process on a synthetic CSV file with a time column. Time is process
CPU time, and memory is the growth of the peak resident size, so other load on the machine matters
little. Needs Linux or macOS. Last, it times choosing many sites by name against taking them all.

    python -m experiments.reader_scaling [--rows 125000 250000 500000 1000000] [--sites 20]
"""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from drcc_jax.files import write_atomically
from drcc_jax.tables import read_errors
from drcc_jax.uncertainty import estimate


def write_table(path: Path, rows: int, sites: int) -> None:
    values = np.random.default_rng(0).normal(scale=50, size=(rows, sites)).round(3)
    times = pd.date_range("2015-01-01", periods=rows, freq="5min", name="time")
    pd.DataFrame(values, times, [f"farm {site}" for site in range(sites)]).to_csv(path)


def read_and_estimate(path: Path) -> None:
    estimate(read_errors(path), trim=0.001).radius.block_until_ready()


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure(task: Callable[[Path], object], path: Path, warm_up: Path) -> dict[str, float]:
    task(warm_up)
    memory, start = peak_megabytes(), time.process_time()
    task(path)
    return {"seconds": time.process_time() - start, "megabytes": peak_megabytes() - memory}


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def by_name_over_all(sites: int) -> float:
    """The CPU time with every site named in ``columns``, over the time without. Best of three."""
    random, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=48, freq="h")
    names = [f"farm {site}" for site in range(sites)]
    titles = [f"{name} {role}" for role in ("forecast", "actual") for name in names]
    table = pd.DataFrame(random.uniform(20, 80, (48, 2 * sites)), times, titles)
    seconds = np.empty((3, 2))
    for turn, side in np.ndindex(seconds.shape):
        start = time.process_time()
        read_errors(table, columns=names if side else None)
        seconds[turn, side] = time.process_time() - start
    return float(seconds[:, 1].min() / seconds[:, 0].min())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[125_000, 250_000, 500_000, 10**6])
    parser.add_argument("--sites", type=int, default=20)
    parser.add_argument("--out", type=Path, default=Path("results/reader_scaling.json"))
    arguments = parser.parse_args()

    print("| rows | CPU s | times `read_csv` | peak MiB | times `read_csv` |")
    print("| --- " * 5 + "|")
    results: list[dict[str, object]] = []
    with tempfile.TemporaryDirectory() as folder:
        path, warm_up = Path(folder, "errors.csv"), Path(folder, "warm_up.csv")
        write_table(warm_up, 10 * arguments.sites, arguments.sites)
        for rows in arguments.rows:
            # A child inherits its parent's peak memory, so the parent never holds a large table.
            in_fresh_process(write_table, path, rows, arguments.sites)
            plain = in_fresh_process(measure, pd.read_csv, path, warm_up)
            ours = in_fresh_process(measure, read_and_estimate, path, warm_up)
            results.append({"rows": rows, "read_csv": plain, "read_and_estimate": ours})
            ratios = {key: ours[key] / plain[key] if plain[key] else np.nan for key in ours}
            print(
                f"| {rows:,} | {ours['seconds']:.1f} | {ratios['seconds']:.1f} "
                f"| {ours['megabytes']:.0f} | {ratios['megabytes']:.1f} |",
                flush=True,
            )
    ratio = by_name_over_all(500)
    print(f"\nNaming 500 sites takes {ratio:.2f} times as long as taking them all.")
    results.append({"sites": 500, "by_name_over_all": ratio})
    write_atomically(arguments.out, json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
