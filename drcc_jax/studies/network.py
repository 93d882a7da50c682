"""A solution as labelled tables of generators, buses, lines and binding constraints."""

from typing import TYPE_CHECKING

import numpy as np

from drcc_jax.opf.solution import PerConstraint, Solution
from drcc_jax.studies.point import Point
from drcc_jax.studies.slopes import DISPATCH

if TYPE_CHECKING:
    import pandas as pd


def generator_table(solution: Solution) -> "pd.DataFrame":
    return solution.generator_table()[["bus", *DISPATCH]]


def bus_table(point: Point, solution: Solution) -> "pd.DataFrame":
    table = solution.bus_table()
    load = point.overrides.get("load", point.layer.system.grid.buses.load)
    table.insert(1, "load", np.asarray(load, float))
    return table


def line_table(point: Point, solution: Solution) -> "pd.DataFrame":
    """Each branch in the direction that has the least room, after its margin."""
    import pandas as pd

    mean, std = np.asarray(solution.flow_mean), np.asarray(solution.flow_std)
    multipliers = point.multiplier
    if not isinstance(multipliers, PerConstraint):
        multipliers = PerConstraint(*[multipliers] * len(PerConstraint._fields))
    flows = np.stack([mean, -mean])
    margins = np.stack([point.applied_radius * multiplier * std for multiplier in multipliers[4:]])
    limits = np.stack([solution.flow_max, -np.asarray(solution.flow_min)])
    room = limits - flows - margins
    reverse = np.where(room[0] == room[1], mean < 0, room[1] < room[0])
    flow, margin, limit = (np.where(reverse, both[1], both[0]) for both in (flows, margins, limits))
    return pd.DataFrame(
        {
            "direction": np.where(reverse, "reverse", "forward"),
            "mean_flow": flow,
            "margin": margin,
            "limit": limit,
            "loading_percent": 100 * (flow + margin) / np.where(limit > 0, limit, np.nan),
            "shadow_price": np.sum(solution.shadow_prices[4:], axis=0),
        },
        index=pd.Index(point.layer.system.grid.branches.names, name="line"),
    )
