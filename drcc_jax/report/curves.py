"""Line plots of a calibration's gradient run and of a sweep."""

from typing import TYPE_CHECKING

import numpy as np

from drcc_jax.calibration import Calibration
from drcc_jax.exceptions import InputError
from drcc_jax.report import style
from drcc_jax.report.text import plot_label

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SWEEP_COLUMNS = {
    "cost": "Cost per hour",
    "premium": "Premium per hour",
    "reserve_cost": "Reserve cost per hour",
    "reserve_up": "Up reserve, MW",
    "reserve_down": "Down reserve, MW",
    "reliability": "Joint reliability, %",
}


def plot_tuning(result: Calibration, quantity: str = "cost", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the ``"cost"`` or the ``"reliability"`` at each gradient step of a calibration."""
    if quantity not in ("cost", "reliability"):
        raise InputError(f"quantity must be 'cost' or 'reliability', not {quantity!r}.")
    ax = style.styled(ax, "Gradient step", _SWEEP_COLUMNS[quantity])
    history = result.history
    steps = np.arange(1, len(history.ok) + 1)
    if not len(steps):
        return style.say_empty(ax, "No gradient steps were taken")
    if quantity == "cost":
        ax.plot(steps, history.cost, color=style.BLUE, label="descent")
        ax.axhline(result.bisection.cost, color=style.GREY, linestyle="--", label="bisection")
        ax.axhline(result.final.cost, color=style.ORANGE, linewidth=1.2, label="final")
    else:
        ax.plot(steps, 100 * history.reliability, color=style.LIGHT_BLUE, label="minibatch")
        ax.plot(steps, 100 * history.surrogate, color=style.BLUE, label="smoothed")
        ax.axhline(100 * result.target, color=style.GREY, linestyle="--", label="target")
    ax.yaxis.set_major_formatter(style.thousands)
    _mark_failures(ax, steps[~history.ok])
    style.legend_above(ax, columns=4)
    return ax


def plot_sweep(table: "pd.DataFrame", column: str = "cost", *, ax: "Axes | None" = None) -> "Axes":
    """Plot one column of what :func:`sweep` returned, and mark the values with no solution."""
    available = [name for name in _SWEEP_COLUMNS if name in table]
    if column not in available:
        raise InputError(f"Cannot plot {column!r}. Pass one of: {', '.join(available)}.")
    table = table.sort_index()
    ax = style.styled(ax, plot_label(table.index.name), _SWEEP_COLUMNS[column])
    values = table[column] * (100 if column == "reliability" else 1)
    ax.plot(table.index, values, color=style.BLUE, marker="o", markersize=4)
    ax.yaxis.set_major_formatter(style.thousands)
    failed = table.index[table["status"] != "solved"].to_numpy()
    _mark_failures(ax, failed)
    if len(failed):
        style.legend_above(ax)
    return ax


def _mark_failures(ax: "Axes", positions: np.ndarray) -> None:
    if len(positions):
        full_height = ax.get_xaxis_transform()
        ax.vlines(positions, 0, 1, style.GREY, ":", label="no solution", transform=full_height)
