"""The study's tables and its figure."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter, DayLocator
from matplotlib.figure import Figure

RIVALS = STATIC, SPLINES, TREES = "static ellipsoid", "quantile splines", "quantile trees"
LEARNED = "learned policy"
METHODS = (*RIVALS, LEARNED)
_COLOURS = {STATIC: "#7b8794", SPLINES: "#d9620f", TREES: "#9c4a12", LEARNED: "#1f6fb2"}
_HOURS_SHOWN = 14 * 24


def tables(results: dict) -> str:
    """Means over the seeds. An interval spans those of all the seeds."""
    lines = ["| learned on | method | reliability | premium | capped hours | penalty |"]
    lines.append("| --- | --- | --: | --: | --: | --: |")
    for name, result in results.items():
        for method in METHODS:
            runs = result[method]
            reliability = _spanned([(run["reliability"], *run["interval"]) for run in runs])
            means = (f"{_mean(runs, key):,.0f}" for key in ("premium", "capped", "penalty"))
            lines.append(f"| {name} | {method} | {reliability} | {' | '.join(means)} |")
    lines += ["", "| learned on | against | saving | by seed | months lost |"]
    lines.append("| --- | --- | --: | --: | --- |")
    for name, result in results.items():
        for rival in RIVALS:
            savings = np.array([run["savings"][rival] for run in result[LEARNED]])
            by_seed = f"{savings[:, 0].min():.1%} to {savings[:, 0].max():.1%}"
            ours, theirs = _by_month(result[LEARNED]), _by_month(result[rival])
            lost = [
                f"{m} ({1 - ours[m][1] / theirs[m][1]:.0%})"
                for m in ours
                if ours[m][1] > theirs[m][1]
            ]
            lines.append(
                f"| {name} | {rival} | {_spanned(savings)} | {by_seed} | {', '.join(lost)} |"
            )
    lines += ["", "| learned on | method | by seed | worst month | by fifth of the forecast |"]
    lines.append("| --- | --- | --: | --: | --- |")
    for name, result in results.items():
        for method in METHODS:
            shares = [run["reliability"] for run in result[method]]
            worst = min(held for held, _ in _by_month(result[method]).values())
            fifths = ", ".join(f"{share:.1%}" for share in _mean(result[method], "by_fifth"))
            by_seed = f"{min(shares):.1%} to {max(shares):.1%}"
            lines.append(f"| {name} | {method} | {by_seed} | {worst:.1%} | {fifths} |")
    return "\n".join(lines)


def figure(results: dict) -> bytes:
    page = Figure((11, 3.9), layout="constrained")
    left, right = page.subplots(1, 2, width_ratios=(1, 1.1))
    _draw_bands(left, next(reversed([r for name, r in results.items() if "RTS" in name])))
    _draw_premiums(right, results)
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.13),
            ncols=4,
            frameon=False,
            fontsize=9,
            columnspacing=1,
        )
    stream = io.BytesIO()
    page.savefig(stream, format="png", dpi=130)
    return stream.getvalue()


def _mean(runs: list[dict], key: str) -> np.ndarray:
    return np.mean([run[key] for run in runs], axis=0)


def _by_month(runs: list[dict]) -> dict[str, np.ndarray]:
    return {month: _mean([run["by_month"] for run in runs], month) for month in runs[0]["by_month"]}


def _spanned(estimates: np.ndarray | list) -> str:
    value, low, high = np.transpose(estimates)
    return f"{value.mean():.1%} ({low.min():.1%} to {high.max():.1%})"


def _draw_bands(ax: Axes, result: dict) -> None:
    hours = np.arange(len(result["errors"]))[-_HOURS_SHOWN:]
    times = np.datetime64(result["start"]) + hours * np.timedelta64(1, "h")
    for method, alpha in ((STATIC, 0.25), (LEARNED, 0.5)):
        edges = np.array(result["bands"][method])[:, hours]
        ax.fill_between(times, *edges, color=_COLOURS[method], alpha=alpha, lw=0, label=method)
    ax.plot(times, np.array(result["errors"])[hours], color="#1f2933", lw=0.9, label="actual error")
    ax.xaxis.set(major_locator=DayLocator(interval=3), major_formatter=DateFormatter("%d %b"))
    ax.margins(x=0)
    ax.set_ylabel("Total wind error, MW")
    ax.set_title("Errors that the reserves cover: RTS-GMLC's last two weeks", loc="left", size=11)


def _draw_premiums(ax: Axes, results: dict) -> None:
    for place, method in enumerate(METHODS):
        shares = [
            100 * _mean(result[method], "premium") / _mean(result[STATIC], "premium")
            for result in results.values()
        ]
        places = np.arange(len(results)) + 0.22 * (place - 1.5)
        bars = ax.bar(places, shares, 0.2, color=_COLOURS[method], label=method)
        ax.bar_label(bars, [f"{share:.0f}" for share in shares], size=9)
        held = [f"{_mean(result[method], 'reliability'):.1%} held" for result in results.values()]
        ax.bar_label(bars, held, label_type="center", rotation=90, color="white", size=9)
    ax.set_xticks(range(len(results)), [name.replace(", ", ",\nlearned on ") for name in results])
    ax.margins(y=0.08)
    ax.set_ylabel("Premium, % of the static ellipsoid's")
    ax.set_title("Cost of a 95% target, on the months after learning", loc="left", size=11)
