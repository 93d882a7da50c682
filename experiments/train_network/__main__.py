"""Train a network through the layer on the RTS-GMLC year, and compare it on later months.

python -m experiments.train_network
"""

import argparse
import time
from pathlib import Path

import jax

from experiments.train_network import report, study
from experiments.train_network.comparison import block_weights
from experiments.train_network.dispatch import Dispatcher, year_layer
from experiments.train_network.hours import split_year


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=200, help="steps through the layer")
    parser.add_argument("--stride", type=int, default=3, help="evaluate on every n-th hour")
    parser.add_argument("--figure", type=Path, default=Path("results/train-network.png"))
    arguments = parser.parse_args()
    if min(arguments.steps, arguments.stride) < 1:
        parser.error("--steps and --stride must be at least 1")
    jax.config.update("jax_enable_x64", True)

    start = time.perf_counter()
    dispatcher = Dispatcher(year_layer())
    training, validation, test = split_year()
    networks, runs = study.train(dispatcher, training, validation, arguments.steps, arguments.seed)
    for name, run in runs.items():
        print(f"{name}: kept step {run.best_step} of {run.steps[-1]}", flush=True)

    validation, test = (h.take(slice(None, None, arguments.stride)) for h in (validation, test))
    results = study.evaluate(dispatcher, networks, validation, test)
    weights = block_weights(test.row, arguments.seed)
    print(f"\nAt equal reliability on {len(test.row)} test hours:\n")
    print(report.equal_reliability_table(results, weights))
    print("\nAt the radius chosen on the validation hours:\n")
    print(report.chosen_radius_table(results, weights))
    print(f"\n{dispatcher.failures} of {dispatcher.solves:,} solves failed.")
    print(f"{time.perf_counter() - start:.0f} s, and {time.process_time():.0f} s of CPU time.")
    arguments.figure.parent.mkdir(parents=True, exist_ok=True)
    report.plot(runs, results).savefig(arguments.figure, dpi=90)


if __name__ == "__main__":
    main()
