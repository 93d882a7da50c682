"""A solution as labelled tables of generators, buses, lines and binding constraints."""

from typing import TYPE_CHECKING

import numpy as np

from drcc_jax.opf.solution import PerConstraint, Solution
from drcc_jax.studies.point import Point
from drcc_jax.studies.slopes import DISPATCH

if TYPE_CHECKING:
    import pandas as pd

_LIMITS = PerConstraint(
    "maximum output", "minimum output", "up reserve", "down reserve", "forward flow", "reverse flow"
)
# Shares of the highest bus price and of a MW, below which a value is the solver's rounding.
_NEGLIGIBLE = 1e-6


def generator_table(point: Point, solution: Solution) -> "pd.DataFrame":
    import pandas as pd

    grid = point.layer.system.grid
    columns = {name: np.asarray(getattr(solution, name)) for name in DISPATCH}
    return pd.DataFrame(
        {"bus": grid.buses.number[grid.generators.bus], **columns},
        index=pd.Index(grid.generators.names, name="generator"),
    )


def bus_table(point: Point, solution: Solution) -> "pd.DataFrame":
    import pandas as pd

    buses = point.layer.system.grid.buses
    load = np.asarray(point.overrides.get("load", buses.load), float)
    return pd.DataFrame(
        {"name": buses.names, "load": load, "price": np.asarray(solution.prices)},
        index=pd.Index(buses.number, name="bus"),
    )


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


def binding_table(point: Point, solution: Solution) -> "pd.DataFrame":
    """The chance constraints that have a shadow price, dearest first."""
    import pandas as pd

    grid = point.layer.system.grid
    elements = [grid.generators.names] * 4 + [grid.branches.names] * 2
    # More room in a reserve constraint saves nothing where no reserve is held.
    up, down = np.array([solution.reserve_up, solution.reserve_down]) > _NEGLIGIBLE
    applies = PerConstraint(True, True, up, down, True, True)
    threshold = _NEGLIGIBLE * (np.abs(solution.prices).max() or 1.0)
    all_prices = map(np.asarray, solution.shadow_prices)
    rows = [
        (names[row], limit, row, prices[row])
        for limit, names, prices, used in zip(_LIMITS, elements, all_prices, applies, strict=True)
        for row in np.flatnonzero((prices > threshold) & used)
    ]
    table = pd.DataFrame(rows, columns=["element", "limit", "row", "shadow_price"])
    return table.set_index("element").sort_values("shadow_price", ascending=False, kind="stable")
