"""A dispatch's limits as linear inequalities in the errors, and the check of a table of errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.opf.solution import Solution
from drcc_jax.opf.system import System
from drcc_jax.uncertainty.inputs import error_table

TOLERANCE_MW = 1e-5
_ROUNDING_ULPS = 4
_FACTOR_NOISE = 1e-9
_SHARE_NOISE = 1e-6


class Limits(NamedTuple):
    """With Ω an island's total error, a row ξ passes a limit by ``response − room`` MW.

    Attributes:
        island_sites: islands by sites, so that Ω is this times ξ.
        generator_slope, generator_room: 4 by generators, in the order of ``PerConstraint``. The
            response is slope·Ω.
        line_factors: branches by sites. The responses are +factors·ξ and −factors·ξ.
        line_room: 2 by branches, up and down.
        uncovered: by island, the share of Ω that no generator balances.
        balance_room: minus the load shed and spill, which happen whatever the error.
    """

    island_sites: Any
    generator_slope: Any
    generator_room: Any
    line_factors: Any
    line_room: Any
    uncovered: Any
    balance_room: Any


def limits_of(system: System, solution: Solution, tolerance: float | None, xp: Any = jnp) -> Limits:
    """The limits of one solution, widened by ``tolerance`` MW and its own rounding, if given."""
    rounding = _ROUNDING_ULPS * float(jnp.finfo(solution.generation.dtype).eps)
    generators = system.grid.generators

    def array(values: Any) -> Any:
        # The layer uses some of these arrays in float64, and JAX remembers that of the same object.
        return xp.asarray(values.view() if isinstance(values, np.ndarray) else values, dtype=float)

    def room(limit: Any, level: Any, applies: Any) -> Any:
        allowance = 0.0 if tolerance is None else tolerance + rounding * xp.abs(level)
        return xp.where(applies, limit - level + allowance, np.inf)

    output, share = array(solution.generation), array(solution.participation)
    flows, live = array(solution.flows), system.grid.branches.in_service
    island_sites = system.island_sites[system.power_flow.branch_island]
    factors = array(system.site_factors) - array(solution.flow_response)[:, None] * island_sites
    members = np.equal.outer(np.arange(len(system.island_sites)), system.generator_island)
    uncovered = xp.where(system.island_sites.any(axis=1), 1 - (members * share).sum(axis=1), 0.0)
    if tolerance is not None:
        # Large errors would magnify what is only the rounding of an exact zero.
        factors = xp.where(xp.abs(factors) > max(rounding, _FACTOR_NOISE), factors, 0.0)
        uncovered = xp.where(uncovered > _SHARE_NOISE, uncovered, 0.0)
    given_up = array(solution.slack.load_shed) + array(solution.slack.spill)
    return Limits(
        island_sites=array(system.island_sites),
        generator_slope=xp.stack([-share, share, -share, share]),
        generator_room=xp.stack(
            [
                room(array(generators.pmax), output, generators.in_service),
                room(-generators.pmin, -output, generators.in_service),
                room(0.0, -array(solution.reserve_up), generators.in_service),
                room(0.0, -array(solution.reserve_down), generators.in_service),
            ]
        ),
        line_factors=factors,
        line_room=xp.stack(
            [
                room(array(solution.flow_max), flows, live),
                room(-array(solution.flow_min), -flows, live),
            ]
        ),
        uncovered=uncovered,
        balance_room=room(0.0, given_up, True),
    )


def largest(values: jax.Array) -> jax.Array:
    """The maximum over the last axis, with a gradient that is safe under ``jit``.

    That of ``jnp.max`` finds the winner by equality. XLA may round the same product differently in
    two fused loops, and the gradient is then silently lost.
    """
    return jnp.take_along_axis(values, jnp.argmax(values, axis=-1, keepdims=True), -1)[..., 0]


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def error_rows(system: System, errors: Any) -> Any:
    """``errors`` as rows by the system's sites, checked as far as its values are known."""
    rows = error_table(errors)
    if rows.shape[1] != len(system.buses) or len(rows) == 0:
        raise InputError(
            f"errors has shape {np.shape(errors)}; it needs at least one row, and a column for "
            f"each of the system's {len(system.buses)} sites."
        )
    return rows


def check_solution(system: System, solution: Solution) -> None:
    if not isinstance(system, System) or not isinstance(solution, Solution):
        raise InputError(
            f"Expected a System and a Solution, but got a {type(system).__name__} and a "
            f"{type(solution).__name__}."
        )
    expected = len(system.grid.generators.bus), len(system.grid.branches.from_bus)
    found = solution.generation.shape[-1], solution.flows.shape[-1]
    if found != expected:
        raise InputError(
            f"The solution has {found[0]} generators and {found[1]} branches, but {system} has "
            f"{expected[0]} and {expected[1]}: it belongs to another system."
        )
