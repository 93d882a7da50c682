"""Changing a working set within a fixed number of slots."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drcc_jax.backends.found import Pick, WorkingSet, pick_slots, resize
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.tolerances import LINE_TOLERANCE


def urgency(working: WorkingSet) -> jax.Array:
    """By slot: positive if its row binds, else minus its slack."""
    return jnp.where(working.ids >= 0, jnp.maximum(*working.point.faces), -np.inf)


def in_slots(lines: Lines, working: WorkingSet, slots: int) -> WorkingSet:
    return _rearranged(lines, working, lambda values, empty: resize(values, slots, empty))


def by_urgency(lines: Lines, working: WorkingSet) -> WorkingSet:
    order = jnp.argsort(-urgency(working))
    moved = _rearranged(lines, working, lambda values, _: values[..., order])
    if not (lines.soft and lines.has_outages):
        return moved
    # An overload goes with the first row of its limit, which may now be another.
    origins, owns = (
        lines.owners(working.ids)[order],
        lines.owners(moved.ids) == np.arange(len(order)),
    )
    carried = pick_slots(
        lines,
        working.point,
        lambda values, empty: jnp.where(owns, values[..., origins], empty),
        -1.0,
    )
    return moved._replace(point=carried._replace(faces=moved.point.faces))


def with_violated(working: WorkingSet, excess: jax.Array, rows: jax.Array) -> WorkingSet:
    """Put the most violated ``rows`` in the place of the slackest ones that do not bind."""
    slots = len(working.ids)
    count = min(max(slots // 2, 4), slots, len(excess))
    _, entering = lax.top_k(excess.astype(np.float32), count)
    leaving = jnp.argsort(urgency(working))[:count]
    swaps = (excess[entering] > LINE_TOLERANCE) & (urgency(working)[leaving] <= 0)
    leaving = jnp.where(swaps, leaving, slots)
    # A positive slack lets polishing move towards the new row before it becomes active.
    faces = jnp.asarray(working.point.faces).at[:, leaving].set(-excess[entering], mode="drop")
    ids = jnp.asarray(working.ids).at[leaving].set(rows[entering], mode="drop")
    return WorkingSet(ids, working.point._replace(faces=faces), working.tilt)


def _rearranged(lines: Lines, working: WorkingSet, pick: Pick) -> WorkingSet:
    point = pick_slots(lines, working.point, pick, -1.0)
    return WorkingSet(pick(working.ids, -1), point, pick(working.tilt, 0.0))
