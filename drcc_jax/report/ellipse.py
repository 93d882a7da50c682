"""The plot of forecast errors with the ellipsoid that was fitted to them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.report import style
from drcc_jax.report.text import plot_label
from drcc_jax.uncertainty import Ellipsoid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 6000
_OUTLINE_POINTS = 200


def plot_errors(
    errors: Any,
    stats: Ellipsoid,
    *,
    protected: Ellipsoid | None = None,
    sites: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot two sites' errors inside the shadow of the fitted ellipsoid, or one site's histogram.

    Of a long history, the plot keeps the farthest rows and an even sample of the others.

    Args:
        errors: rows by sites, MW.
        protected: a second ellipsoid, for the errors that a dispatch withstands. Its radius is
            the multiplier times r.
        sites: one or two columns, from 0. The default is the two of largest spread.
        names: a name for every column.
    """
    table = np.asarray(errors, float)
    table = table[:, None] if table.ndim == 1 else table
    count = np.size(stats.mu)
    if table.ndim != 2 or table.shape[1] != count or not np.isfinite(table).all() or not table.size:
        raise InputError(f"errors must be finite numbers, with a column for each of {count} sites.")
    chosen = sorted(np.argsort(-table.std(axis=0))[:2]) if sites is None else list(sites)
    if len(chosen) not in (1, 2) or not set(chosen) <= set(range(count)):
        raise InputError(f"sites must be one or two column numbers from 0 to {count - 1}.")
    if names is not None and len(names) != count:
        raise InputError(f"names has {len(names)} names for {count} sites.")
    labels = [
        f"{f'site {site + 1}' if names is None else plot_label(names[site])}: error, MW"
        for site in chosen
    ]
    outlines = [(stats, f"ellipsoid, r = {float(stats.radius):.3g}", style.INK, "--")]
    if protected is not None:
        label = f"withstood, {float(protected.radius):.3g} standard deviations"
        outlines.append((protected, label, style.ORANGE, "-"))

    if len(chosen) == 1:
        ax = style.styled(ax, labels[0], "Rows")
        ax.hist(table[:, chosen[0]], bins=60, color=style.LIGHT_BLUE)
    else:
        ax = style.styled(ax, *labels)
        x, y = _thinned(table[:, chosen]).T
        ax.scatter(x, y, s=5, color=style.BLUE, alpha=0.3, linewidths=0, rasterized=True)
    for ellipsoid, label, colour, dashes in outlines:
        outline = _outline(ellipsoid, chosen)
        if len(chosen) == 1:
            ends = outline.min(), outline.max()
            across = ax.get_xaxis_transform()
            ax.vlines(ends, 0, 1, colour, linestyle=dashes, label=label, transform=across)
        else:
            ax.plot(*outline, color=colour, linestyle=dashes, linewidth=1.5, label=label)
    style.legend_above(ax, columns=2)
    return ax


def _outline(ellipsoid: Ellipsoid, sites: list[int]) -> np.ndarray:
    """The edge of the ellipsoid's projection on ``sites``, as sites by points."""
    mu, sigma_sqrt, radius = (np.asarray(part, float) for part in ellipsoid)
    axes, lengths, _ = np.linalg.svd(sigma_sqrt[sites], full_matrices=False)
    angle = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS + 1)
    circle = np.stack([np.cos(angle), np.sin(angle)])[: len(sites)]
    return mu[sites, None] + radius * (axes * lengths) @ circle


def _thinned(rows: np.ndarray) -> np.ndarray:
    if len(rows) <= _MOST_DOTS:
        return rows
    spread = rows.std(axis=0)
    distance = np.linalg.norm((rows - rows.mean(axis=0)) / np.where(spread > 0, spread, 1), axis=1)
    kept = np.arange(len(rows)) % -(-len(rows) // _MOST_DOTS) == 0
    kept[np.argsort(distance)[-_MOST_DOTS // 20 :]] = True
    return rows[kept]
