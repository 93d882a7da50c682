"""The plot of cost against reliability."""

from typing import TYPE_CHECKING, Any

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.report import style
from drcc_jax.report.text import plot_label

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_TICKS = (0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999, 0.9999, 0.99999)
# A share of the axis' height that keeps two labels apart.
_LABEL_GAP = 0.06


def plot_frontier(
    curve: "pd.DataFrame",
    points: "pd.DataFrame | None" = None,
    *,
    target: float | None = None,
    highlight: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the premium against joint reliability, on an axis that spreads out the nines.

    Args:
        curve: a table with ``reliability`` and ``premium``, as ``sweep(..., errors=)`` returns.
        points: a table of the same two columns. Each row is marked and named by its index.
        target: a reliability to mark with a line.
        highlight: the name of a row of ``points`` that should stand out.
    """
    curve = _solved("curve", curve)
    points = curve.iloc[:0] if points is None else _solved("points", points)
    ax = style.styled(ax, "Joint reliability", "Premium: cost of uncertainty per hour")
    if curve.empty and points.empty:
        return style.say_empty(ax, "No dispatch is feasible")
    levels = np.concatenate([curve["reliability"], points["reliability"], [target or 0.5]])
    scale = _Nines(levels)
    ax.plot(scale(curve["reliability"]), curve["premium"], color=style.BLUE, linewidth=2)
    if target is not None:
        ax.axvline(float(scale(target)), color=style.GREY, linestyle="--", linewidth=1)
        ax.annotate(
            f"target {100 * target:g}%",
            (float(scale(target)), 1),
            xycoords=ax.get_xaxis_transform(),
            xytext=(-5, -2),
            textcoords="offset points",
            ha="right",
            va="top",
            color=style.GREY,
            fontsize="small",
        )
    colours = [style.ORANGE if name == highlight else style.INK for name in points.index]
    sizes = [70 if name == highlight else 36 for name in points.index]
    positions = scale(points["reliability"])
    ax.scatter(positions, points["premium"], sizes, colours, edgecolors="white", zorder=3)
    scale.label(ax)
    ax.set_ylim(bottom=min(0, curve["premium"].min(), points["premium"].min()))
    ax.yaxis.set_major_formatter(style.thousands)
    _name_points(ax, points, positions, colours)
    return ax


class _Nines:
    """Maps a reliability to −log₁₀(1 − reliability), with 100% just past the last other value."""

    def __init__(self, levels: np.ndarray) -> None:
        imperfect = levels[levels < 1]
        self._lowest, self._highest = imperfect.min(initial=0.8), imperfect.max(initial=0.9)
        self._has_perfect = bool((levels >= 1).any())
        self._floor = (1 - self._highest) / 2.5

    def __call__(self, reliability: Any) -> np.ndarray:
        return -np.log10(np.maximum(1 - np.asarray(reliability, float), self._floor))

    def label(self, ax: "Axes") -> None:
        ticks = [tick for tick in _TICKS if self._lowest - 0.05 <= tick <= self._highest]
        if self._highest > 0.9995:
            ticks = [tick for tick in ticks if tick not in (0.8, 0.98)]
        ticks += [1.0] * self._has_perfect
        ax.set_xticks(self(ticks), [f"{100 * tick:g}%" for tick in ticks])


def _solved(name: str, table: "pd.DataFrame") -> "pd.DataFrame":
    if not {"reliability", "premium"} <= set(getattr(table, "columns", ())):
        raise InputError(
            f"{name} must be a table with the columns reliability and premium. sweep() gives one "
            "when it is passed errors=."
        )
    return table[["reliability", "premium"]].astype(float).dropna()


def _name_points(
    ax: "Axes", points: "pd.DataFrame", positions: np.ndarray, colours: list[str]
) -> None:
    """Write each name up and to the left of its point, above any neighbour's name."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    across = (positions - left) / (right - left)
    heights = (points["premium"].to_numpy() - bottom) / (top - bottom)
    placed: list[tuple[float, float]] = []
    for row in np.argsort(heights, kind="stable"):
        x, y = across[row], heights[row]
        neighbours = [other_y for other_x, other_y in placed if abs(other_x - x) < 0.25]
        lifted = max([y + 0.05 * (x < 0.9), *(other + _LABEL_GAP for other in neighbours)])
        placed.append((x, lifted))
        side = 1 if x < 0.2 else -1
        ax.annotate(
            plot_label(points.index[row]),
            (x, y),
            xytext=(x + 0.03 * side, lifted),
            xycoords="axes fraction",
            ha="left" if side > 0 else "right",
            va="center",
            color=colours[row],
            fontweight="bold" if colours[row] == style.ORANGE else "normal",
            arrowprops={
                "arrowstyle": "-",
                "color": style.GREY,
                "linewidth": 0.6,
                "relpos": ((1 - side) / 2, 0.5),
                "shrinkB": 4,
            },
        )
