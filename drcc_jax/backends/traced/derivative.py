"""The linear solve behind a derivative, and whether its matrix is singular."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from drcc_jax.backends.method import MOST_REFINEMENTS, PROGRESS, REFINED, ROUNDING, SETTLED_TILT
from drcc_jax.backends.traced.loops import loop
from drcc_jax.backends.traced.polish import ActiveSystem
from drcc_jax.opf.reduced import Point
from drcc_jax.opf.tolerances import COINCIDENCE, SINGULAR


def pseudo_solve(system: ActiveSystem, right: Point) -> Point:
    """Iterative refinement, less its drift along ties, as ``kernel.derivative`` explains."""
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
        tolerance = jnp.where(unsettled < PROGRESS * was_unsettled, ROUNDING, REFINED)
        running = (unsettled > tolerance * whole) & (count < MOST_REFINEMENTS)
        return total, step, unsettled, count, running

    zero = jnp.zeros_like(wanted)
    start = (zero, zero, jnp.zeros(()), jnp.zeros(()), jnp.ones((), bool))
    total, step, _, count, _ = loop(lambda state: state[-1], refine, start)
    return unravel(total - count * step)[0]


def is_degenerate(system: ActiveSystem) -> jax.Array:
    """Whether a limit is both tight and free, or ``kernel.polish``'s probe gets a huge answer."""
    point, bounds, random = system.point, system.problem.local.bounds, np.random.default_rng(0)
    limit = np.arange(len(bounds))[:, None]
    moves = (limit != 2) & ((limit > 1) | (bounds[0] != -bounds[1]))
    x, local, faces = (random.uniform(-1, 1, part.shape) for part in point[:3])
    right = Point(x, local * moves, faces[[0, 0]], np.zeros(point.balance.shape))
    system.factorise()
    change, _ = system.solve(right, jnp.zeros(len(system.tilt)))
    signed = jnp.append(jnp.where(moves, point.local, 1.0), jnp.maximum(*point.faces))
    coincides = jnp.abs(signed) < COINCIDENCE
    unsettled = jnp.abs(system.tilt - system.exact_tilt) > SETTLED_TILT
    return (
        coincides.any() | unsettled.any() | ~(jnp.max(jnp.abs(ravel_pytree(change)[0])) < SINGULAR)
    )
