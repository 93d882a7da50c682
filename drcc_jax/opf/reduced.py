"""The reduced problem, which is all that a back end sees, and its optimality conditions.

    minimise    Σ ½·quadratic·x² + linear·x
    subject to  normals · x ≤ bounds                                   (each unit on its own)
                balance @ p = demand,  balance @ d = share             (each island)
                f − mean·t + kappa·√((spread·t − centre)² + floor²) ≤ bound     (each row)

``x`` stacks output p, participation d and, if any cost is piecewise linear, its epigraph y. A row
is one direction of one branch, with f = factors @ p and t = factors @ d. Everything is scaled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Below this ratio of floor to spread a row is taken as the two planes of |spread·t − centre|.
_FLAT = 1e-9


class Local(NamedTuple):
    """Arrays whose last axis is the units. ``lowest`` and ``highest`` enclose every feasible x."""

    quadratic: Any
    linear: Any
    normals: Any
    bounds: Any
    responds: Any
    lowest: Any
    highest: Any
    balance: Any


class Rows(NamedTuple):
    mean: Any
    kappa: Any
    spread: Any
    centre: Any
    floor_squared: Any
    bound: Any

    @property
    def flat(self) -> Any:
        scale = _FLAT * (self.spread + abs(self.centre))
        return (self.floor_squared <= scale**2) & (self.kappa * self.spread > 0)

    def deviation(self, t: Any) -> Any:
        return self.spread * t - self.centre

    def norm(self, t: Any, xp: Any = jnp) -> Any:
        return safe_sqrt(self.deviation(t) ** 2 + self.floor_squared, xp)

    def excess(self, f: Any, t: Any, xp: Any = jnp) -> Any:
        """How far the chance constraint is violated."""
        return f - self.mean * t + self.kappa * self.norm(t, xp) - self.bound

    def faces(self, f: jax.Array, t: jax.Array) -> jax.Array:
        """The constraint as two smooth ones: the planes of a flat row, else itself and a dummy."""
        base, planes = f - self.mean * t - self.bound, self.kappa * self.deviation(t)
        return jnp.stack(
            [
                jnp.where(self.flat, base + planes, self.excess(f, t)),
                jnp.where(self.flat, base - planes, -1.0),
            ]
        )


class Reduced(NamedTuple):
    """``targets`` stacks demand and share by island."""

    local: Local
    rows: Rows
    targets: Any


class Point(NamedTuple):
    """A primal-dual point.

    An entry of ``local`` or ``faces`` is the multiplier of its constraint where positive, and minus
    its slack otherwise, so that complementarity holds by construction.
    """

    x: Any
    local: Any
    faces: Any
    balance: Any


class ConicAnswer(NamedTuple):
    """A point as a conic solver has it, with multipliers for units, rows and islands."""

    x: Any
    dual: Any
    cone_dual: Any
    balance: Any

    @classmethod
    def of(cls, local: Local, x: Any, duals: list[Any], xp: Any = jnp) -> "ConicAnswer":
        """From flat vectors, as a conic solver orders them."""
        unit_limits, line_limits, *balances = duals
        return cls(
            x.reshape(local.linear.shape),
            unit_limits.reshape(local.bounds.shape),
            line_limits.reshape(-1, 3).T,
            xp.stack(balances),
        )


def safe_sqrt(square: Any, xp: Any = jnp) -> Any:
    """The square root, with derivative 0 at 0."""
    positive = square > 1e-100
    return xp.where(positive, xp.sqrt(xp.where(positive, square, 1.0)), 0.0)


def positive_part(values: Any, xp: Any = jnp) -> Any:
    """max(values, 0), with the derivative from the right at 0.

    ``jnp.maximum`` finds the winner by equality, and so can lose its derivative when XLA
    recomputes an argument with a fused multiply-add.
    """
    return xp.where(values >= 0, values, 0.0)


def combined(local: Local, weights: jax.Array) -> Any:
    """Each unit's constraint normals, summed with these weights."""
    return sum(local.normals[:, index] * row for index, row in enumerate(weights))


def multipliers(signed: jax.Array) -> jax.Array:
    return jnp.where(signed > 0, signed, 0.0)


def injections(local: Local, x: Any, xp: Any = jnp) -> Any:
    """The p and d that reach the network."""
    return x[:2] * xp.stack([np.ones(x.shape[1]), local.responds])


def objective(local: Local, x: jax.Array) -> jax.Array:
    return jnp.sum((0.5 * local.quadratic * x + local.linear) * x)


def local_excess(local: Local, x: jax.Array) -> jax.Array:
    return (
        sum(normal * value for normal, value in zip(local.normals, x, strict=True)) - local.bounds
    )


def lagrangian(problem: Reduced, point: Point, flows: jax.Array) -> jax.Array:
    """The Lagrangian, given ``flows``: the rows' f and t at ``point.x``."""
    local = problem.local
    imbalance = injections(local, point.x) @ local.balance.T - problem.targets
    return (
        objective(local, point.x)
        + jnp.sum(multipliers(point.local) * local_excess(local, point.x))
        + jnp.sum(multipliers(point.faces) * problem.rows.faces(*flows))
        + jnp.sum(point.balance * imbalance)
    )
