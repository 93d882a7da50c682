"""What the command says when the margin that is wanted has no dispatch."""

import argparse
import math
from collections.abc import Sequence

import numpy as np

from drcc_jax.arrays import Floats
from drcc_jax.layer import DRCCLayer
from drcc_jax.report.text import number, printable
from drcc_jax.studies import Headroom, headroom
from drcc_jax.uncertainty import Ellipsoid

# --outage-scale is tried in hundredths, up to this factor on the present limits.
_LARGEST_SCALE = 100
_MOST_OF_IT = 0.99


def wanted_margins(
    layer: DRCCLayer, stats: Ellipsoid, rows: Floats, target: float
) -> tuple[float, float]:
    """The least margin that could hold the ``target`` share of the rows, and one that must.

    At the first the reserves alone cover those rows, and at the second the ellipsoid does.
    """
    members, factor = layer.system.island_sites, np.asarray(stats.sigma_sqrt)
    centred, spread = rows - np.asarray(stats.mu), np.linalg.norm(members @ factor, axis=1)
    of_total = np.max(np.abs(centred @ members.T) / np.where(spread > 0, spread, 1), axis=1)
    of_all = np.linalg.norm(centred @ np.linalg.pinv(factor).T, axis=1)
    least, enough = np.quantile([of_total, of_all], target, axis=1)
    return float(least), float(enough)


def explanation(
    layer: DRCCLayer,
    stats: Ellipsoid,
    wanted: Sequence[float],
    arguments: argparse.Namespace,
    smaller: str,
) -> list[str]:
    """Short lines. ``wanted`` is a margin or a range, and ``smaller`` says how to ask for less."""
    room = headroom(layer, stats)
    shown = " to ".join(dict.fromkeys(map(number, wanted)))
    lines = [f"Margin wanted: {shown} standard deviations."]
    if math.isnan(room.margin):
        lines.append("Margin possible: none. Even with no margin, the limits cannot all be kept.")
    else:
        lines.append(f"Margin possible: {number(room.margin)}.")
    if len(room.limits):
        lines += ["Most to blame:", *(f"  {printable(line)}" for line in room.blame())]
    remedies = [*_easing(room), *_outage_remedy(layer, stats, wanted, room, arguments)]
    remedies += [smaller] * (room.margin > 0)
    return [*lines, "What to change:", *(f"  {line}" for line in remedies)]


def paragraphs(lines: list[str]) -> list[str]:
    """An explanation as running text, with a paragraph for each heading."""
    found = [""]
    for line in lines:
        if line.endswith(":"):
            found.append("")
        found[-1] += f" {line.strip()}" + "." * (line[-1] not in ".:")
    return [text.strip() for text in found]


def _easing(room: Headroom) -> list[str]:
    if not len(room.limits):
        return ["Check the load and the forecast: easing limits does not help."]
    if math.isnan(room.margin):
        return [
            f"Ease {len(room.limits):,} limit(s) by {number(room.relief)} MW in all, for a "
            "dispatch with no margin. Or run drcc-jax solve --soft to break them at a penalty."
        ]
    return ["Ease those limits; each figure is the margin that a MW more room gives."]


def _outage_remedy(
    layer: DRCCLayer,
    stats: Ellipsoid,
    wanted: Sequence[float],
    room: Headroom,
    arguments: argparse.Namespace,
) -> list[str]:
    if not (room.limits["limit"] == "outage limit").any():
        return []
    # With no limit after an outage, the other limits say how far a larger scale can lead.
    unlimited = np.full_like(layer.system.outage_limits, np.inf)
    reach = _MOST_OF_IT * headroom(layer, stats, outage_limits=unlimited).margin
    present, advice = getattr(arguments, "outage_scale", 1.0), ["List fewer --outages."]
    for margin in (wanted[-1], reach):
        helps = margin <= wanted[-1] and not margin <= room.margin
        if helps and (scale := _least_scale(layer, stats, margin, present)):
            rest = " Beyond that, other limits block." if margin < wanted[-1] else ""
            gain = f"--outage-scale {scale:g} gives a margin of {number(margin)}"
            return [f"Allow more flow after an outage: {gain}.{rest}", *advice]
    return advice


def _least_scale(layer: DRCCLayer, stats: Ellipsoid, margin: float, present: float) -> float | None:
    def solves(hundredths: int) -> bool:
        limits = layer.system.outage_limits * (hundredths / 100 / present)
        return bool(layer(*stats[:2], 1.0, margin, throw=False, outage_limits=limits).ok)

    low, high = math.floor(100 * present), math.ceil(100 * present * _LARGEST_SCALE)
    if not solves(high):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if solves(middle) else (middle, high)
    return high / 100
