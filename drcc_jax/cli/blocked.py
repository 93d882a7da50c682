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


def _easing(room: Headroom) -> list[str]:
    if not len(room.limits):
        return ["Check the load and the forecast: easing limits does not help."]
    if math.isnan(room.margin):
        return [
            f"Ease {len(room.limits):,} limit(s) by {number(room.relief)} MW in all, for a "
            "dispatch with no margin. Or run drcc-jax solve --soft to break them at a penalty."
        ]
    return ["Ease those limits: each figure is the margin that a MW more room gives."]


def _outage_remedy(
    layer: DRCCLayer,
    stats: Ellipsoid,
    wanted: Sequence[float],
    room: Headroom,
    arguments: argparse.Namespace,
) -> list[str]:
    if not (room.limits["limit"] == "outage limit").any():
        return []
    fewer = "List fewer --outages."
    goals = {f"a margin of {number(x)}": x for x in reversed(wanted) if not x <= room.margin}
    goals |= {"a dispatch with no margin": 0.0} if math.isnan(room.margin) else {}
    for goal, margin in goals.items():
        if scale := _least_scale(layer, stats, margin, getattr(arguments, "outage_scale", 1.0)):
            return [
                f"Allow more flow after an outage: --outage-scale {scale:g} gives {goal}.",
                fewer,
            ]
    return [fewer]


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
