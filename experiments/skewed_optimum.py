"""How near each ``tune`` option comes to the known optimum, on synthetic skewed errors.

On the 9-bus system a row holds when its total error lies in an interval that the reserves set. Each
site's error is a reflected gamma variable, and so is the total. True reliability then has a closed
form, and the optimum is the cheapest interval that holds the target.

    python -m experiments.skewed_optimum
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from scipy.stats import gamma

import drcc_jax as dj

TARGET = 0.95
STD = 5.3
TUNES = ("radius", "shape", "allocation")
SITE_SHAPES = {"exponential": 1, "gamma(2)": 2}


class SkewedErrors:
    """Two independent sites whose total error, of mean 0, is ``highest`` less a gamma variable."""

    def __init__(self, site_shape: float) -> None:
        self._site = gamma(site_shape, scale=STD / np.sqrt(2 * site_shape))
        self.deficit = gamma(2 * site_shape, scale=STD / np.sqrt(2 * site_shape))
        self.highest = self.deficit.mean()

    def sample(self, rows: int, seed: int) -> np.ndarray:
        return self.highest / 2 - self._site.rvs((rows, 2), np.random.default_rng(seed))

    def reliability(self, solution: dj.Solution) -> float:
        """The chance of the reserves' interval. The table checks it by a count of all limits."""
        low, high = interval_of(solution)
        return self.deficit.cdf(self.highest - low) - self.deficit.cdf(self.highest - high)


def interval_of(solution: dj.Solution) -> tuple[float, float]:
    return -float(np.sum(solution.reserve_up)), float(np.sum(solution.reserve_down))


def optimum(layer: dj.DRCCLayer, law: SkewedErrors) -> dj.Solution:
    """The cheapest dispatch whose interval holds the target, over how the tails share the risk."""

    def dispatch(upper_tail: float) -> dj.Solution:
        high, low = law.highest - law.deficit.ppf([upper_tail, upper_tail + TARGET])
        return layer(np.full(2, (high + low) / 4), np.eye(2) / 2**0.5, (high - low) / 2, 1.0)

    bounds = 1e-6, 1 - TARGET - 1e-6
    return dispatch(minimize_scalar(lambda tail: float(dispatch(tail).cost), bounds=bounds).x)


def at_true_target(layer: dj.DRCCLayer, law: SkewedErrors, result: dj.Calibration) -> dj.Solution:
    """The calibrated design, with its radius rescaled until the true reliability is the target."""
    mu, sigma_sqrt, radius = result.stats
    low, high = 0.5 * radius, 1.5 * radius
    for _ in range(20):
        middle = (low + high) / 2
        solution = layer(mu, sigma_sqrt, middle, result.multiplier)
        low, high = (low, middle) if law.reliability(solution) >= TARGET else (middle, high)
    return solution


def compare(layer: dj.DRCCLayer, name: str, rows: int, repeats: int) -> Figure:
    """Print the table's rows for one kind of errors, and draw its first data set."""
    law = SkewedErrors(SITE_SHAPES[name])
    solutions, first = {"optimum": [optimum(layer, law)]}, {}
    for tune in TUNES:
        results = [
            dj.calibrate(layer, law.sample(rows, seed), TARGET, tune) for seed in range(repeats)
        ]
        solutions[tune] = [at_true_target(layer, law, result) for result in results]
        first[tune] = results[0]
    base, fresh = first["radius"].base_cost, law.sample(1_000_000, seed=10**6)
    premiums = {tune: np.array([x.cost for x in found]) - base for tune, found in solutions.items()}
    for tune, premium in premiums.items():
        counted = np.mean([dj.reliability(layer.system, x, fresh).joint for x in solutions[tune]])
        above = premium / premiums["optimum"] - 1
        print(
            f"| {name} | {tune} | {premium.mean():.1f} "
            f"| {1 - premium.mean() / premiums['radius'].mean():.1%} "
            f"| {above.mean():.2%} | {above.max():.2%} | {counted:.2%} |",
            flush=True,
        )
    return plot(law, {tune: found[0] for tune, found in solutions.items()}, first["shape"])


def plot(law: SkewedErrors, solutions: dict[str, dj.Solution], run: dj.Calibration) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    density, curve = figure.subplots(1, 2)
    totals = np.linspace(-20, 13, 300)
    density.fill_between(totals, law.deficit.pdf(law.highest - totals), color="0.88")
    for place, (name, solution) in enumerate(solutions.items()):
        height = 0.025 + 0.017 * place
        density.plot(interval_of(solution), [height] * 2, "|-", markersize=7, color=f"C{place}")
        density.text(-11.5, height, name, color=f"C{place}", ha="right", va="center", size=9)
    density.set(xlabel="total error (MW)", ylabel="density", ylim=(0, None))
    density.set_title("Reserve intervals at 95% true reliability", size=10)
    curve.plot(run.history.cost - run.base_cost, color="C2", linewidth=0.8, label="shape")
    for name, colour in (("radius", "C1"), ("optimum", "C0")):
        premium = solutions[name].cost - run.base_cost
        curve.axhline(premium, color=colour, linestyle="--", label=name)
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
    print(
        "| errors | tune | premium | saving on radius | above the optimum | worst run | counted |"
    )
    print("| --- | --- | --: | --: | --: | --: | --: |")
    figures = [compare(layer, name, arguments.rows, arguments.repeats) for name in SITE_SHAPES]
    arguments.figure.parent.mkdir(parents=True, exist_ok=True)
    figures[0].savefig(arguments.figure, dpi=100)


if __name__ == "__main__":
    main()
