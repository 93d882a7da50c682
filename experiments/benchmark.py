"""Time the layer beside its two peers, in one run, and plot time against grid size.

python -m experiments.benchmark [--quick] [--only CASE ...] [--out DIR]
"""

import argparse
import io
import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import drcc_jax as dj
from drcc_jax.files import write_atomically
from drcc_jax.opf.inputs import default_keywords
from experiments import footprint
from experiments.cases import BENCHMARK_SITES, Case, load_case
from experiments.peers import ExpertLoop, stock_layer

KAPPA = 3.0
# The stock layer takes minutes to build on larger grids.
LARGEST_GRID = {"structured": np.inf, "cvxpylayers": 3000, "stock": 500}
QUICK_CASES = ("case118_ieee", "case300_ieee")
CURVES = {
    "stock": "stock layer",
    "expert": "expert loop (no gradient)",
    "cvxpylayers": "drcc-jax, cvxpylayers",
    "structured": "drcc-jax, structured",
    "warm": "structured, warm start",
}


def varied(case: Case, count: int, spread: float = 0.05, seed: int = 0) -> list[tuple]:
    """(μ, L, κ), with κ and each site's mean and deviation moved by up to ``spread``."""
    factors = np.random.default_rng(seed).uniform(1 - spread, 1 + spread, (count, 3, len(case.mu)))
    return [(case.mu * a, case.sigma_sqrt * b[:, None], KAPPA * c[0]) for a, b, c in factors]


def stacked(calls: list[tuple]) -> tuple:
    return jax.device_put(tuple(map(np.stack, zip(*calls, strict=True))))


def median_times(runs: dict[str, tuple[Callable, Sequence]], passes: int = 3) -> dict[str, float]:
    """Milliseconds a call. The methods take turns, so that a drift in speed hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for function, calls in runs.values():
        jax.block_until_ready(function(*calls[0]))
    for _ in range(passes):
        for name, (function, calls) in runs.items():
            for arguments in calls:
                start = time.perf_counter()
                jax.block_until_ready(function(*arguments))
                times[name].append(1e3 * (time.perf_counter() - start))
    return {name: float(np.median(values)) for name, values in times.items()}


def cost_and_gradient(cost: Callable) -> Callable:
    return jax.jit(jax.value_and_grad(cost, argnums=(0, 1, 2)))


def cost_of(layer: dj.DRCCLayer) -> Callable:
    return lambda mu, factor, kappa, start=None: (
        layer(mu, factor, kappa, 1.0, warm_start=start, throw=False).cost
    )


def dispatch_runs(layer: dj.DRCCLayer, calls: Sequence[tuple]) -> dict[str, tuple]:
    """The dispatch alone, and the gradient of a function of it in every argument."""
    system, others = layer.system, default_keywords(layer.system)
    weights = np.cos(np.arange(len(system.reserve_cost)))

    def loss(arguments: tuple) -> jax.Array:
        solution = layer(*arguments[:4], **arguments[4], throw=False)
        return weights @ (solution.generation + solution.reserve_up)

    calls = jax.device_put([((*call, 1.0, others),) for call in calls])
    return {
        "dispatch": (jax.jit(loss), calls),
        "dispatch gradient": (jax.jit(jax.value_and_grad(loss)), calls),
    }


def reference_cost(case: Case, kappa: float, rows: np.ndarray) -> float:
    """Clarabel's at the tightest tolerance that it reaches: "almost solved" can be far off."""
    for tolerance in (1e-11, 1e-10, 1e-9):
        peer = ExpertLoop(case.system, tolerance)
        peer.start = rows
        answer = peer(case.mu, case.sigma_sqrt, kappa)
        if answer.status == "Solved":
            return answer.cost
    return np.nan


def measure(case: Case, quick: bool) -> dict[str, Any]:
    buses = len(case.system.grid.buses.number)
    on_host = varied(case, 30 if buses <= 500 else 10 if buses <= 3000 else 3)
    calls, nominal = (
        jax.device_put(on_host),
        jax.device_put((case.mu, case.sigma_sqrt, np.float64(KAPPA))),
    )
    expert = ExpertLoop(case.system)
    answer = expert(case.mu, case.sigma_sqrt, KAPPA)
    below, cost, above = (reference_cost(case, KAPPA + h, answer.rows) for h in (-1e-3, 0, 1e-3))
    result: dict[str, Any] = {"buses": buses, "sites": len(case.mu), "setup": {}, "error": {}}

    layers: dict[str, dj.DRCCLayer] = {}
    runs: dict[str, tuple] = {}
    for name in (name for name, largest in LARGEST_GRID.items() if buses <= largest):
        start = time.perf_counter()
        if name != "stock":
            layers[name] = dj.DRCCLayer(case.system, name)
        function = cost_and_gradient(
            cost_of(layers[name]) if name in layers else stock_layer(case.system)
        )
        value, (_, _, slope) = jax.block_until_ready(function(*nominal))
        result["setup"][name] = time.perf_counter() - start
        result["error"][name] = [
            abs(float(value) / cost - 1),
            abs(float(slope) * 2e-3 / (above - below) - 1),
        ]
        runs[name] = function, calls[:5] if name == "stock" else calls

    result["error"]["expert"] = [abs(answer.cost / cost - 1)]
    runs["expert"] = expert, on_host
    if buses <= 3000:
        seeded = ExpertLoop(case.system)
        seeded.start = expert.binding_rows(case.mu, case.sigma_sqrt, KAPPA)
        runs["seeded expert"] = seeded, on_host

    layer = layers["structured"]
    solutions = [layer(*call, 1.0) for call in calls]
    result["fell back"] = sum(int(solution.fallback) for solution in solutions)
    if not quick:
        starts = [layer(1.01 * mu, factor, 0.99 * kappa, 1.0) for mu, factor, kappa in calls]
        warm_calls = [(*call, start) for call, start in zip(calls, starts, strict=True)]
        runs["warm"] = cost_and_gradient(cost_of(layer)), warm_calls
        runs |= dispatch_runs(layer, on_host)
    return result | {"ms": median_times(runs, passes=5 if buses <= 3000 else 2)}


def measure_batch(size: int = 256) -> dict[str, float]:
    case = load_case("paper")
    batches = [stacked(varied(case, size, seed=seed)) for seed in range(5)]
    costs = {
        "structured": cost_of(dj.DRCCLayer(case.system, "structured")),
        "stock": stock_layer(case.system),
    }
    runs = {
        name: (jax.jit(jax.vmap(cost_and_gradient(cost))), batches) for name, cost in costs.items()
    }
    ours, theirs = (function(*batches[0])[0] for function, _ in runs.values())
    return median_times(runs) | {"difference": float(jnp.max(jnp.abs(ours / theirs - 1)))}


def print_table(title: str, rows: dict[str, dict[str, str]]) -> None:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    print(f"\n{title}\n\n| case | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for name, row in rows.items():
        print(f"| {name} | {' | '.join(row.get(column, '') for column in columns)} |")


def report(results: dict[str, dict[str, Any]]) -> None:
    ratios = {
        "stock / structured (50)": ("stock", "structured"),
        "stock / cvxpylayers (5)": ("stock", "cvxpylayers"),
        "expert / structured (3)": ("expert", "structured"),
        "seeded expert / structured": ("seeded expert", "structured"),
        "cold / warm (3)": ("structured", "warm"),
        "dispatch gradient / dispatch (at most 1.5)": ("dispatch gradient", "dispatch"),
    }
    tables: dict[str, Callable[[dict], dict[str, str]]] = {
        "Ratios of time, with targets in brackets": lambda r: {
            label: f"{r['ms'][a] / r['ms'][b]:.1f}"
            for label, (a, b) in ratios.items()
            if {a, b} <= r["ms"].keys()
        },
        "Median milliseconds a call": lambda r: {
            name: f"{ms:,.{2 if ms < 10 else 0}f}" for name, ms in r["ms"].items()
        },
        "Relative error of the cost, and of its slope in κ": lambda r: {
            name: ", ".join(f"{error:.0e}" for error in errors)
            for name, errors in r["error"].items()
        },
        "Seconds to build and compile": lambda r: {
            name: f"{s:.0f}" for name, s in r["setup"].items()
        },
    }
    for title, row in tables.items():
        print_table(title, {name: row(result) for name, result in results.items()})
    print(f"\nStructured solves that fell back: {sum(r['fell back'] for r in results.values())}")


def plot(results: dict[str, dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axis = figure.subplots()
    for key, label in CURVES.items():
        points = [(r["buses"], r["ms"][key]) for r in results.values() if key in r["ms"]]
        if points:
            style = "s--" if key in ("stock", "expert") else "o-"
            axis.loglog(*zip(*points, strict=True), style, label=label, markersize=4)
    axis.set(xlabel="buses", ylabel="cost and gradient, ms a call")
    axis.grid(alpha=0.3)
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    image = io.BytesIO()
    figure.savefig(image, dpi=110)
    write_atomically(path, image.getvalue())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="118 and 300 buses, cold starts only")
    parser.add_argument("--only", nargs="+", metavar="CASE", choices=BENCHMARK_SITES)
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results = {}
    for name in arguments.only or (QUICK_CASES if arguments.quick else BENCHMARK_SITES):
        print(f"measuring {name}", flush=True)
        results[name] = measure(load_case(name), arguments.quick)
        write_atomically(arguments.out / "benchmark.json", json.dumps(results, indent=1))
        jax.clear_caches()
    report(results)
    plot(results, arguments.out / "benchmark.png")
    if not (arguments.quick or arguments.only):
        batch = measure_batch()
        print(
            f"\nBatch of 256 on 9 buses: structured {batch['structured']:.1f} ms, stock "
            f"{batch['stock']:.0f} ms, ratio {batch['stock'] / batch['structured']:.1f} (10); "
            f"costs differ by at most {batch['difference']:.0e}\n"
        )
        footprint.report()


if __name__ == "__main__":
    main()
