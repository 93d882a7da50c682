"""Derivatives of a polished optimum, in any mode and to any order, by implicit differentiation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from drcc_jax.backends.control import either, loop, per_device, rarely
from drcc_jax.backends.polish import ActiveSystem
from drcc_jax.backends.precision import in_float64
from drcc_jax.backends.working_set import WorkingSet, pick_slots, resize
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Instance
from drcc_jax.opf.reduced import Point, lagrangian, objective

_MOST_REFINEMENTS = 30
_REFINED = 1e-7
_ROUNDING = 1e-14
_PROGRESS = 0.7
_ZEROS = Point(0.0, 0.0, 0.0, 0.0)


def differentiable_optimum(
    lines: Lines,
    factors_of: Callable[[jax.Array], jax.Array],
    usual_slots: int,
    instance: Instance,
    found: WorkingSet,
) -> tuple[jax.Array, Point]:
    """The optimal value and ``found.point``, as differentiable functions of ``instance``.

    The value's derivative is the Lagrangian's and needs no linear solve.
    """

    def lagrangian_in(slots: int, instance: Instance, ids: jax.Array, point: Point) -> jax.Array:
        ids, point = ids[:slots], _with_slots(lines, point, slots)
        flows = lines.row_flows(instance, ids, point.x)
        return lagrangian(lines.reduced(instance, ids), point, flows)

    def conditions_in(slots: int, instance: Instance, ids: jax.Array, point: Point) -> Point:
        return jax.grad(functools.partial(lagrangian_in, slots), argnums=2)(instance, ids, point)

    def in_enough_slots(function: Callable[..., Any], found: WorkingSet) -> Callable[..., Any]:
        in_all, in_usual = (functools.partial(function, n) for n in (len(found.ids), usual_slots))
        if usual_slots == len(found.ids):
            return in_all
        return either(found.overflows(usual_slots), in_all, in_usual)

    def solve_in(slots: int, instance: Instance, found: WorkingSet, right: Point) -> Point:
        part = found.resized(lines, slots)
        factors = lines.completed(instance, part.ids, factors_of(part.ids))
        system = ActiveSystem(lines.reduced(instance, part.ids), factors, part.point, part.tilt)
        change = _pseudo_solve(system, _with_slots(lines, right, slots))
        return _with_slots(lines, change, len(found.ids))

    # Jitted to keep the grid's constants inside, where a linear solve under shard_map needs them.
    @jax.jit
    def matrix_times(instance: Instance, ids: jax.Array, point: Point, change: Point) -> Point:
        conditions = functools.partial(conditions_in, len(ids), instance, ids)
        return jax.jvp(conditions, (point,), (change,))[1]

    @jax.jit
    def solve(instance: Instance, found: WorkingSet, right: Point) -> Point:
        change = solve_in(usual_slots, instance, found, right)
        if usual_slots == len(found.ids):
            return change
        solve_in_all = functools.partial(solve_in, len(found.ids))
        return rarely(found.overflows(usual_slots), solve_in_all, change, instance, found, right)

    @jax.custom_jvp
    def point_of(instance: Instance, found: WorkingSet) -> Point:
        return found.point

    @point_of.defjvp
    @in_float64
    def point_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
        instance, found = primals
        point = point_of(instance, found)
        conditions = in_enough_slots(conditions_in, found)
        _, drift = jax.jvp(lambda i: conditions(i, found.ids, point), (instance,), tangents[:1])
        # One flat vector, since JAX cannot transpose a solve with a part that is constant.
        right, unravel = ravel_pytree(drift)

        held = per_device((instance, found.ids, point))

        def product(flat: jax.Array) -> jax.Array:
            return ravel_pytree(matrix_times(*held, unravel(flat)))[0]

        def solve_flat(_: Any, flat: jax.Array) -> jax.Array:
            return ravel_pytree(solve(lax.stop_gradient(held[0]), found, unravel(flat)))[0]

        return point, unravel(lax.custom_linear_solve(product, -right, solve_flat, symmetric=True))

    @jax.custom_jvp
    @in_float64
    def value_of(instance: Instance, found: WorkingSet) -> jax.Array:
        return objective(lines.reduced(instance, found.ids).local, found.point.x)

    @value_of.defjvp
    @in_float64
    def value_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        instance, found = primals
        point = point_of(instance, found)
        lagrangian_at = in_enough_slots(lagrangian_in, found)
        _, change = jax.jvp(lambda i: lagrangian_at(i, found.ids, point), (instance,), tangents[:1])
        return value_of(instance, found), change

    found = per_device(found)
    return value_of(instance, found), point_of(instance, found)


def _with_slots(lines: Lines, point: Point, slots: int) -> Point:
    return pick_slots(lines, point, lambda values, empty: resize(values, slots, empty), _ZEROS)


def _pseudo_solve(system: ActiveSystem, right: Point) -> Point:
    """Iterative refinement of the regularised solve, less its drift in singular directions.

    Where the optimum or its multipliers are not unique, each refinement adds the same huge step
    along the tie. Taking those steps off leaves the pseudo-inverse, which is finite.
    """
    problem, factors = system.problem, system.factors

    def equations(point: Point, tilt: jax.Array) -> tuple[Point, jax.Array]:
        moved = ActiveSystem(problem, factors, point, tilt)
        return moved.residuals(), moved.tilt - moved.exact_tilt

    system.factorise()
    _, product = jax.linearize(equations, system.point, system.tilt)
    wanted, unravel = ravel_pytree((right, jnp.zeros_like(system.tilt)))

    def size(values: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(values[: -len(system.tilt)]))

    def refine(state: tuple) -> tuple:
        total, last, was_unsettled, count, _ = state
        missing = wanted - ravel_pytree(product(*unravel(total)))[0]
        step = ravel_pytree(system.solve(*unravel(missing)))[0]
        total, count = total + step, count + 1
        unsettled = count * jnp.minimum(size(step), size(step - last))
        whole = size(total - count * step)
        # A penalty's multipliers can dwarf the dispatch, so any progress is followed to rounding.
        tolerance = jnp.where(unsettled < _PROGRESS * was_unsettled, _ROUNDING, _REFINED)
        running = (unsettled > tolerance * whole) & (count < _MOST_REFINEMENTS)
        return total, step, unsettled, count, running

    zero = jnp.zeros_like(wanted)
    start = (zero, zero, jnp.zeros(()), jnp.zeros(()), jnp.ones((), bool))
    total, step, _, count, _ = loop(lambda state: state[-1], refine, start)
    return unravel(total - count * step)[0]
