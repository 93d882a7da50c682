"""The experiment's tables and its figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.train_network.comparison import first_reaching, interval
from experiments.train_network.study import (
    BY_LAYER,
    BY_LIKELIHOOD,
    STATIC,
    STATIC_BY_LAYER,
    TARGET,
    Result,
)
from experiments.train_network.training import Run

_COLOURS = {STATIC: "0.35", STATIC_BY_LAYER: "C2", BY_LIKELIHOOD: "C0", BY_LAYER: "C1"}
_NOTICEABLE_MW = 0.01


def equal_reliability_table(results: dict[str, Result], weights: np.ndarray) -> str:
    """Every method meets the same resamples, so the intervals are those of paired differences."""
    premium = {name: result.frontier.premium_at(TARGET) for name, result in results.items()}
    resampled = {
        name: result.frontier.premium_at(TARGET, weights) for name, result in results.items()
    }

    def saving(name: str, baseline: str) -> str:
        if name == baseline:
            return ""
        low, high = interval(1 - resampled[name] / resampled[baseline])
        return f"{1 - premium[name] / premium[baseline]:.0%} ({low:.0%} to {high:.0%})"

    rows = [
        [
            name,
            f"{premium[name]:,.0f}",
            saving(name, STATIC),
            saving(name, BY_LIKELIHOOD),
            f"{_slack_share(results[name]):.1%}",
        ]
        for name in results
    ]
    header = ["method", f"premium at {TARGET:.0%}", "saving on static", "saving on likelihood"]
    return _table([*header, "hours with slack"], rows)


def _slack_share(result: Result) -> float:
    shares = np.mean(result.slack > _NOTICEABLE_MW, axis=1)
    return float(first_reaching(TARGET, result.frontier.held.mean(axis=1), shares))


def chosen_radius_table(results: dict[str, Result], weights: np.ndarray) -> str:
    rows = []
    for name, (_, radius, premium, outcome, _) in results.items():
        low, high = interval(weights @ outcome.held / weights.sum(axis=1))
        counted = outcome.slack > _NOTICEABLE_MW, outcome.excess_spill > _NOTICEABLE_MW, ~outcome.ok
        reliability = f"{outcome.held.mean():.1%} ({low:.1%} to {high:.1%})"
        counts = [str(hours.sum()) for hours in counted]
        rows.append([name, f"{radius:.2f}", f"{premium.mean():,.0f}", reliability, *counts])
    header = ["method", "radius", "premium", "reliability", "slack", "excess spill", "failed"]
    return _table(header, rows)


def plot(runs: dict[str, Run], results: dict[str, Result]) -> Figure:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    likelihood, layer, frontier = figure.subplots(1, 3)
    for name, run in runs.items():
        _plot_run(likelihood if name == BY_LIKELIHOOD else layer, run, _COLOURS[name])
    likelihood.set(title="Training by likelihood", ylabel="negative log-likelihood")
    layer.set(title="Training through the layer", ylabel="premium + charge ($/h)")
    likelihood.legend(frameon=False)
    for name, result in results.items():
        _plot_frontier(frontier, name, result)
    frontier.axvline(100 * TARGET, ymax=0.7, color="0.8", zorder=0)
    frontier.set(title="Test months", xlabel="joint reliability (%)", ylabel="premium ($/h)")
    highest = max(result.premium.mean() for result in results.values())
    frontier.set(xlim=(88, 99), ylim=(0, 2.5 * highest))
    frontier.legend(frameon=False, fontsize=9, loc="upper left")
    return figure


def _plot_run(axes: Axes, run: Run, colour: str) -> None:
    axes.plot(run.steps, run.training, "--", color=colour, label="training")
    axes.plot(run.steps, run.validation, color=colour, label="validation")
    axes.plot(run.best_step, run.validation.min(), "o", color=colour, label="kept")
    axes.set_xlabel("step")


def _plot_frontier(axes: Axes, name: str, result: Result) -> None:
    _, premium, held = result.frontier
    colour = _COLOURS[name]
    axes.plot(100 * held.mean(axis=1), premium.mean(axis=1), ".-", color=colour, label=name)
    axes.plot(100 * result.outcome.held.mean(), result.premium.mean(), "D", color=colour)


def _table(header: list[str], rows: list[list[str]]) -> str:
    rule = ["---"] + ["--:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))
