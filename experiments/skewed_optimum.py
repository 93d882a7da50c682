"""How near each ``tune`` option comes to the known optimum, on synthetic skewed errors.

On the 9-bus system only the reserves and line 8-2 bind, so the optimum can be found by a direct
search: it is close to the shortest interval that holds the target share of the total error. True
reliability is counted on fresh rows.

    python -m experiments.skewed_optimum
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import drcc_jax as dj

TARGET = 0.95
STD = 5.3
TUNES = ("radius", "shape", "allocation")
SITE_SHAPES = {"exponential": 1, "gamma(2)": 2}
TRUTH_ROWS = 500_000


class Outcome(NamedTuple):
    """A dispatch at the true target: its premium, and the total errors that its reserves cover."""

    premium: float
    low: float
    high: float


def skewed_errors(site_shape: float, rows: int, seed: int) -> np.ndarray:
    """Two independent gamma variables, centred, with the long tail towards shortfall."""
    draws = np.random.default_rng(seed).gamma(site_shape, size=(rows, 2))
    return (site_shape - draws) * STD / np.sqrt(2 * site_shape)


def optimum(layer: dj.DRCCLayer, truth: np.ndarray) -> Outcome:
    """Search over the margin on line 8-2 and the share of generator 2, which relieves that line.

    For each pair, the reserves cover the shortest interval with enough rows that the line allows.
    Generator 3 balances the rest, as it acts on the line like generator 1 and is cheaper.
    """
    rows = truth[np.argsort(truth.sum(axis=1))]
    totals, needed = rows.sum(axis=1), int(np.ceil(TARGET * len(rows)))
    prices, margins = layer.system.reserve_cost, np.arange(0, 8, 0.05)
    # A certain error that goes from bus 2 to bus 8 takes its size off that line's rating.
    costs = [float(layer(np.array([x, -x]), np.eye(2), 0.0, 1.0).cost) for x in margins]
    outcomes = []
    for share in (0, 0.05, 0.1, 0.2, 0.4):
        line = rows[:, 0] - share * totals
        for margin, cost in zip(margins, costs, strict=True):
            allowed = totals[line <= margin]
            if len(allowed) >= needed:
                first = np.argmin(allowed[needed - 1 :] - allowed[: len(allowed) - needed + 1])
                low, high = allowed[first], allowed[first + needed - 1]
                reserves = (share * prices[1] + (1 - share) * prices[2]) * (high - low)
                outcomes.append(Outcome(cost - costs[0] + reserves, low, high))
    return min(outcomes)


def at_true_target(layer: dj.DRCCLayer, result: dj.Calibration, truth: np.ndarray) -> Outcome:
    """The calibrated design, with its radius rescaled until the true reliability is the target."""
    mu, sigma_sqrt, radius = result.stats
    low, high = 0.8 * radius, 1.2 * radius
    for _ in range(11):
        middle = (low + high) / 2
        solution = layer(mu, sigma_sqrt, middle, result.multiplier)
        enough = dj.reliability(layer.system, solution, truth).joint >= TARGET
        low, high = (low, middle) if enough else (middle, high)
    premium = float(solution.cost) - result.base_cost
    return Outcome(premium, -np.sum(solution.reserve_up), np.sum(solution.reserve_down))


def compare(layer: dj.DRCCLayer, name: str, rows: int, repeats: int) -> Figure:
    """Print the table's rows for one kind of errors, and draw its first data set."""
    truth = skewed_errors(SITE_SHAPES[name], TRUTH_ROWS, seed=10**6)
    samples = [skewed_errors(SITE_SHAPES[name], rows, seed) for seed in range(repeats)]
    results = {tune: [dj.calibrate(layer, x, TARGET, tune) for x in samples] for tune in TUNES}
    outcomes = {"optimum": [optimum(layer, truth)]}
    outcomes |= {tune: [at_true_target(layer, x, truth) for x in results[tune]] for tune in TUNES}
    premiums = {tune: np.array([x.premium for x in found]) for tune, found in outcomes.items()}
    for tune, premium in premiums.items():
        above = premium / premiums["optimum"] - 1
        print(
            f"| {name} | {tune} | {premium.mean():.1f} "
            f"| {1 - premium.mean() / premiums['radius'].mean():.1%} "
            f"| {above.mean():.1%} | {above.max():.1%} |",
            flush=True,
        )
    return plot(truth, {tune: found[0] for tune, found in outcomes.items()}, results["shape"][0])


def plot(truth: np.ndarray, outcomes: dict[str, Outcome], run: dj.Calibration) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    density, curve = figure.subplots(1, 2)
    density.hist(truth.sum(axis=1), np.linspace(-20, 13, 100), density=True, color="0.88")
    for place, (name, outcome) in enumerate(outcomes.items()):
        height = 0.025 + 0.017 * place
        density.plot(outcome[1:], [height] * 2, "|-", markersize=7, color=f"C{place}")
        density.text(-13, height, name, color=f"C{place}", ha="right", va="center", size=9)
    density.set(xlabel="total error (MW)", ylabel="density", ylim=(0, None))
    density.set_title("Reserve intervals at 95% true reliability", size=10)
    curve.plot(run.history.cost - run.base_cost, color="C2", linewidth=0.8, label="shape")
    for name, colour in (("radius", "C1"), ("optimum", "C0")):
        curve.axhline(outcomes[name].premium, color=colour, linestyle="--", label=name)
    curve.set(xlabel="gradient step", ylabel="premium (per hour)")
    curve.set_title("The gradient run on the same data", size=10)
    curve.legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--figure", type=Path, default=Path("results/skewed-optimum.png"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    layer = dj.DRCCLayer(dj.paper_system(), "structured")
    print("| errors | tune | premium | saving on radius | above the optimum | worst run |")
    print("| --- | --- | --: | --: | --: | --: |")
    figures = [compare(layer, name, arguments.rows, arguments.repeats) for name in SITE_SHAPES]
    arguments.figure.parent.mkdir(parents=True, exist_ok=True)
    figures[0].savefig(arguments.figure, dpi=100)


if __name__ == "__main__":
    main()
