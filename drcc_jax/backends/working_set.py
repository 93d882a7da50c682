"""The rows that a solve carries, in a fixed number of slots so that it can be jitted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Instance
from drcc_jax.opf.reduced import Point

# Scaled MW. A line outside the working set may pass its limit by this much.
LINE_TOLERANCE = 1e-8


class WorkingSet(NamedTuple):
    """Row numbers, −1 for an empty slot, and a point of the problem with those rows."""

    ids: Any
    point: Point
    tilt: Any

    @classmethod
    def blank(cls, lines: Lines, instance: Instance, ids: Any) -> "WorkingSet":
        """A finite point with no active constraint."""
        local, slots = instance.local, len(ids)
        columns = local.linear.shape[1] + lines.soft * slots
        point = Point(
            x=np.zeros((len(local.linear), columns)),
            local=-np.ones((len(local.bounds), columns)),
            faces=-np.ones((2, slots)),
            balance=np.zeros(instance.targets.shape),
        )
        return cls(np.asarray(ids, np.int32), point, np.zeros(slots))

    @property
    def urgency(self) -> jax.Array:
        """By slot: positive if its row binds, else minus its slack."""
        return jnp.where(self.ids >= 0, jnp.maximum(*self.point.faces), -np.inf)

    def overflows(self, slots: int) -> jax.Array:
        """Whether a row binds beyond the first ``slots``."""
        return jnp.any(lax.stop_gradient(self.urgency[slots:]) > 0)

    def resized(self, lines: Lines, slots: int) -> "WorkingSet":
        return self._rearranged(lines, lambda values, empty: resize(values, slots, empty))

    def by_urgency(self, lines: Lines) -> "WorkingSet":
        order = jnp.argsort(-self.urgency)
        return self._rearranged(lines, lambda values, _: values[..., order])

    def outside(self, excess: jax.Array) -> jax.Array:
        """``excess`` by row number, with −inf for the rows of this set."""
        return excess.at[jnp.where(self.ids >= 0, self.ids, len(excess))].set(-np.inf, mode="drop")

    def with_violated(self, lines: Lines, excess: jax.Array) -> "WorkingSet":
        """Put the most violated rows in the place of the slackest ones that do not bind."""
        slots = len(self.ids)
        count = min(max(slots // 2, 4), slots)
        _, entering = lax.top_k(excess.astype(np.float32), count)
        leaving = jnp.argsort(self.urgency)[:count]
        swaps = (excess[entering] > LINE_TOLERANCE) & (self.urgency[leaving] <= 0)
        leaving = jnp.where(swaps, leaving, slots)
        # A positive slack lets polishing move towards the new row before it becomes active.
        faces = self.point.faces.at[:, leaving].set(-excess[entering], mode="drop")
        ids = self.ids.at[leaving].set(entering, mode="drop")
        return WorkingSet(ids, self.point._replace(faces=faces), self.tilt)

    def _rearranged(self, lines: Lines, pick: Callable[[Any, Any], Any]) -> "WorkingSet":
        no_overload = np.where(np.arange(len(self.point.local)) == 0, 1.0, -1.0)[:, None]
        point = pick_slots(lines, self.point, pick, Point(0.0, no_overload, -1.0, None))
        return WorkingSet(pick(self.ids, -1), point, pick(self.tilt, 0.0))


def pick_slots(lines: Lines, point: Point, pick: Callable[[Any, Any], Any], empty: Point) -> Point:
    """Apply ``pick(values, empty value)`` to each part of ``point`` that is indexed by slot."""
    point = point._replace(faces=pick(point.faces, empty.faces))
    if not lines.soft:
        return point
    units = lines.model.units.count
    x, local = (
        jnp.concatenate([values[:, :units], pick(values[:, units:], fill)], axis=1)
        for values, fill in zip(point[:2], empty[:2], strict=True)
    )
    return point._replace(x=x, local=local)


def resize(values: jax.Array, slots: int, empty: Any) -> jax.Array:
    added = (*values.shape[:-1], max(slots - values.shape[-1], 0))
    padding = jnp.broadcast_to(jnp.asarray(empty, values.dtype), added)
    return jnp.concatenate([values[..., :slots], padding], axis=-1)
