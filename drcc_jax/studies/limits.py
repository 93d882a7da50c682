"""Every limit that a user could change, numbered, with the values that apply in one call."""

from typing import TYPE_CHECKING

import numpy as np

from drcc_jax.arrays import Floats, Integers
from drcc_jax.grid.model import Branches, DCLines, Generators
from drcc_jax.studies.point import Point

if TYPE_CHECKING:
    import pandas as pd

OWN_TERMS = "your own terms"


class Limits:
    """Each kind of limit has a run of numbers, one for each row of its table.

    Attributes:
        bounds: by number, the limit in MW as an upper bound, so that a minimum is negated.
        flow: the numbers of the rating, angle limit and outage limit, by direction and branch.
    """

    def __init__(self, point: Point) -> None:
        system = self.system = point.layer.system
        grid, flow = system.grid, system.power_flow
        branches, generators, links = grid.branches, grid.generators, grid.dc_lines
        after = point.keyword("outage_limits") if len(system.outages) else np.inf
        kinds: dict[str, tuple[Branches | Generators | DCLines, Floats | float]] = {
            "rating": (branches, point.keyword("line_limits")),
            "forward angle limit": (branches, flow.angle_flow_max),
            "reverse angle limit": (branches, -flow.angle_flow_min),
            "outage limit": (branches, after),
            "maximum output": (generators, point.keyword("pmax")),
            "minimum output": (generators, -point.keyword("pmin")),
            "up reserve cap": (generators, system.reserve_up_max),
            "down reserve cap": (generators, system.reserve_down_max),
            "maximum transfer": (links, links.pmax),
            "minimum transfer": (links, -links.pmin),
        }
        self.bounds = np.concatenate(
            [np.where(table.in_service, values, np.inf) for table, values in kinds.values()]
        )
        self._places = [
            (name, kind, row) for kind in kinds for row, name in enumerate(kinds[kind][0].names)
        ]
        ends = np.cumsum([len(table.names) for table, _ in kinds.values()])
        self.numbers = dict(zip(kinds, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        rating, forward, reverse, outage, *_ = self.numbers.values()
        self.flow = np.array([[rating, rating], [forward, reverse], [outage, outage]])

    def table(self, numbers: Integers, lost: Integers, **columns: Floats) -> "pd.DataFrame":
        """These limits by name. ``lost`` and the columns have an entry for every limit."""
        import pandas as pd

        places = [self._places[number] for number in numbers]
        names = [
            self.system.limit_name(row, gone) if gone >= 0 else name
            for (name, _, row), gone in zip(places, lost[numbers], strict=True)
        ]
        known = {
            "limit": np.array([kind for _, kind, _ in places], str),
            "row": np.array([row for *_, row in places], int),
            "lost": lost[numbers],
        }
        chosen = {name: values[numbers] for name, values in columns.items()}
        return pd.DataFrame(known | chosen, index=pd.Index(names, name="element"))
