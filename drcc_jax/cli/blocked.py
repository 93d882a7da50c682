"""What the command says when the margin that is wanted has no dispatch."""

import argparse
import math

import numpy as np

from drcc_jax.arrays import Floats
from drcc_jax.layer import DRCCLayer
from drcc_jax.report.text import number, printable
from drcc_jax.studies import Headroom, headroom
from drcc_jax.uncertainty import Ellipsoid

# --outage-scale is tried in hundredths, up to this factor on the present limits.
_LARGEST_SCALE = 100


def least_margin(layer: DRCCLayer, stats: Ellipsoid, rows: Floats, target: float) -> float:
    """The margin at which the reserves alone cover the ``target`` share of the rows."""
    members = layer.system.island_sites
    spread = np.linalg.norm(members @ np.asarray(stats.sigma_sqrt), axis=1)
    distance = np.abs((rows - np.asarray(stats.mu)) @ members.T) / np.where(spread > 0, spread, 1)
    return float(np.quantile(distance.max(axis=1), target))


def explanation(
    layer: DRCCLayer,
    stats: Ellipsoid,
    wanted: float,
    arguments: argparse.Namespace,
    smaller: str,
    at_least: bool = False,
) -> list[str]:
    """Short lines. ``smaller`` says how this command is asked for a smaller margin."""
    room = headroom(layer, stats)
    lines = [f"Margin wanted: {'at least ' * at_least}{number(wanted)} standard deviations."]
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
            "dispatch with no margin. drcc-jax solve --soft gives one that breaks limits at a penalty."
        ]
    return ["Ease those limits: each figure is the margin that a MW more room gives."]


def _outage_remedy(
    layer: DRCCLayer, stats: Ellipsoid, wanted: float, room: Headroom, arguments: argparse.Namespace
) -> list[str]:
    if not (room.limits["limit"] == "outage limit").any():
        return []
    fewer = "List fewer --outages."
    goals = {"that margin": wanted} if wanted > room.margin or math.isnan(room.margin) else {}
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
