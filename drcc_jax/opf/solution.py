"""What the layer returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np


class Status(enum.IntEnum):
    """How a solve ended. Only ``SOLVED`` comes with numbers."""

    SOLVED = 0
    INFEASIBLE = 1
    STALLED = 2
    INVALID_INPUT = 3
    OVER_CAPACITY = 4

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "The dispatch is optimal and was checked against every constraint.",
    Status.INFEASIBLE: (
        "The problem is infeasible: no dispatch meets the load and every generator, reserve and "
        "line limit under this much uncertainty. Try a smaller radius or multiplier (a larger "
        "eps), check the load and forecast, or build the layer with soft=True to see what is short."
    ),
    Status.STALLED: (
        "The solvers stalled: no answer passed the optimality check, and infeasibility was not "
        "proved. The problem may be unbounded, badly scaled or on the very edge of feasibility. "
        "Try a slightly smaller radius, or build the layer with soft=True."
    ),
    Status.INVALID_INPUT: (
        "An input is invalid: a value is NaN or infinite (an eps outside its formulation's range "
        "gives NaN), a radius, multiplier, reserve cost or quadratic cost is negative, or a line "
        "limit is not positive. Call the layer outside jit and vmap to have the argument named."
    ),
    Status.OVER_CAPACITY: (
        "More line limits bind than the working set can hold. Build the layer with a larger "
        "capacity=."
    ),
}


class PerConstraint(NamedTuple):
    """One value for each chance constraint: four by generator row, two by branch row.

    As a multiplier or an ε, each field may also be one number for all its rows. ``flow_max``
    limits the flow from the from-bus to the to-bus, and ``flow_min`` the flow the other way.
    """

    generation_max: Any
    generation_min: Any
    reserve_up: Any
    reserve_down: Any
    flow_max: Any
    flow_min: Any


class Dispatch(NamedTuple):
    """The decisions as CVXPY expressions, for a layer's ``constraints`` and ``cost``.

    Each has the length, order and unit of the :class:`Solution` field of the same name.
    """

    generation: Any
    participation: Any
    reserve_up: Any
    reserve_down: Any
    dc_flows: Any


class Slack(NamedTuple):
    """What soft mode gave up, in MW, and its ``penalty``, which is part of the cost.

    ``reserve_shortfall`` is the up and down reserve that no generator holds. ``overload`` is by
    branch row: how far the flow with its uncertainty margin passes the limit.
    """

    load_shed: jax.Array
    spill: jax.Array
    reserve_shortfall: jax.Array
    overload: jax.Array
    penalty: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """A dispatch, as a pytree. Units are MW and currency per hour.

    Arrays follow the grid's row order, with zeros for what is out of service. Where ``ok`` is
    False every number is NaN. Under errors ξ with island total Ω, generator g produces
    ``generation[g] − participation[g]·Ω`` and branch l carries
    ``flows[l] + system.site_factors[l] @ ξ − flow_response[l]·Ω``.

    Attributes:
        cost: generation and reserve cost, with the case's constant terms and any slack penalty.
        reserve_cost: the part of ``cost`` that pays for reserves.
        flows: branch flows at the forecast.
        flow_mean, flow_std: mean and standard deviation of the flows under μ and Σ.
        flow_min, flow_max: the limits that applied, from ratings and angle limits together.
        dc_flows: the power that enters each DC line.
        prices: by bus, the derivative of the optimal objective in the load.
        shadow_prices: what one more MW of room in each chance constraint would save.
        status: a :class:`Status` code.
        fallback: whether Clarabel gave the answer, because the back end's own solver did not.
        residual: the largest scaled violation of a constraint or an optimality condition.
        iterations: the interior-point and Newton steps that were taken in JAX.
        state: the solver's own record, read when this solution is passed as ``warm_start``.
    """

    cost: jax.Array
    reserve_cost: jax.Array
    generation: jax.Array
    participation: jax.Array
    reserve_up: jax.Array
    reserve_down: jax.Array
    flows: jax.Array
    flow_response: jax.Array
    flow_mean: jax.Array
    flow_std: jax.Array
    flow_min: jax.Array
    flow_max: jax.Array
    dc_flows: jax.Array
    prices: jax.Array
    shadow_prices: PerConstraint
    slack: Slack
    status: jax.Array
    ok: jax.Array
    fallback: jax.Array
    residual: jax.Array
    iterations: jax.Array
    state: Any = dataclasses.field(repr=False)

    @property
    def message(self) -> str:
        """The status in words; for a batch, that of the first item that failed."""
        return first_failure(self.status).message


def first_failure(status: Any) -> Status:
    codes = np.ravel(status)
    return Status(int(codes[np.argmax(codes != Status.SOLVED)]))
