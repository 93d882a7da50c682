"""The 9-bus system of Li, Mathieu and Jiang."""

import functools

import numpy as np

from drcc_jax.grid.model import Branches, Buses, Costs, Generators, Grid
from drcc_jax.opf.system import System

# From bus, to bus, reactance and rating, as in MATPOWER's case9 but for the rating of line 8-2.
_LINES = (
    (1, 4, 0.0576, 250),
    (4, 5, 0.092, 250),
    (5, 6, 0.17, 150),
    (3, 6, 0.0586, 300),
    (6, 7, 0.1008, 150),
    (7, 8, 0.072, 250),
    (8, 2, 0.0625, 200),
    (8, 9, 0.161, 250),
    (9, 4, 0.085, 250),
)


@functools.cache
def paper_system() -> System:
    """The paper's modified 9-bus system.

    It is MATPOWER's ``case9`` without constant costs, with loads times 1.5, line 8-2 limited to
    200 MW and reserves at ten times the linear cost. Wind of 66.8 and 68.1 MW is forecast at buses
    2 and 8. Bus 2 follows from the paper's text; bus 8 is an assumption that fits its tables.

    >>> paper_system()
    System(the paper's 9-bus system: 9 buses, 3 generators, 2 sites)
    """
    numbers = np.arange(1, 10)
    start, end, reactance, rating = np.array(_LINES).T
    linear = np.array([5.0, 1.2, 1.0])
    grid = Grid(
        name="the paper's 9-bus system",
        base_mva=100.0,
        buses=Buses(
            number=numbers,
            in_service=np.ones(9, bool),
            is_reference=numbers == 1,
            load=1.5 * np.array([0, 0, 0, 0, 90, 0, 100, 0, 125]),
            shunt=np.zeros(9),
            names=tuple(f"bus {number}" for number in numbers),
        ),
        generators=Generators(
            bus=np.arange(3),
            in_service=np.ones(3, bool),
            pmin=np.full(3, 10.0),
            pmax=np.array([250.0, 300.0, 270.0]),
            costs=Costs(np.array([0.11, 0.085, 0.1225]), linear, np.zeros(3), (None,) * 3),
            names=tuple(f"generator {row} (bus {row})" for row in (1, 2, 3)),
        ),
        branches=Branches(
            from_bus=start.astype(int) - 1,
            to_bus=end.astype(int) - 1,
            in_service=np.ones(9, bool),
            reactance=reactance,
            shift=np.zeros(9),
            rating=rating,
            angle_min=np.full(9, -np.inf),
            angle_max=np.full(9, np.inf),
            names=tuple(f"line {line[0]}-{line[1]}" for line in _LINES),
        ),
    )
    return System(grid, buses=[2, 8], forecast=[66.8, 68.1], reserve_cost=10 * linear)
