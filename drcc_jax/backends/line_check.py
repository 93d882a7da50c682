"""The check of every line, which skips the costly part for lines that are far from their limit."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drcc_jax.backends.control import loop
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Instance

# Below this many multiplications, the exact norms of all lines cost less than screening them.
_SCREENED_FROM = 300_000
_CHUNK = 48


def line_check(lines: Lines, instance: Instance) -> Callable[[jax.Array], jax.Array]:
    """A function from x to each row's excess: exact if it is positive, else an upper bound."""
    branches, sites = lines.model.system.site_factors.shape
    if branches * sites**2 < _SCREENED_FROM:
        return functools.partial(lines.excess, instance, lines.all_rows(instance))
    return functools.partial(_screened_excess, lines, instance, _floor_bounds(lines, instance))


def _floor_bounds(lines: Lines, instance: Instance) -> jax.Array:
    """By branch, at least ‖aᵀA‖² for its site factors a and A = ``across_total``.

    That is at most ‖a‖² times the largest eigenvalue of A·Aᵀ, and that at most the largest
    absolute row sum. A's rows sum to zero over an island, so a may be centred first.
    """
    system = lines.model.system
    factors, members = system.site_factors, system.island_sites
    totals = factors @ members.T
    centred = np.einsum("ij,ij->i", factors, factors) - (1 - 1e-9) * (
        totals**2 @ (1 / np.maximum(members.sum(axis=1), 1))
    )
    gram = instance.across_total @ instance.across_total.T
    return centred * jnp.max(jnp.sum(jnp.abs(gram), axis=1))


def _screened_excess(
    lines: Lines, instance: Instance, floor_bounds: jax.Array, x: jax.Array
) -> jax.Array:
    mean_flow, deviation = lines.flow_moments(instance, x)

    def excess(floor_squared: jax.Array) -> jax.Array:
        margin = instance.kappa * jnp.sqrt(deviation**2 + floor_squared)
        return np.array([[1], [-1]]) * mean_flow + margin - instance.limits

    def refine(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        in_doubt, floors = state
        _, branch = lax.top_k(in_doubt, min(_CHUNK, lines.branch_count))
        exact = lines.floor_squared(instance, branch)
        return in_doubt.at[branch].set(0), floors.at[branch].set(exact)

    in_doubt = (jnp.maximum(*excess(floor_bounds)) > 0).astype(np.float32)
    _, floors = loop(lambda state: jnp.any(state[0]), refine, (in_doubt, floor_bounds))
    return excess(floors).ravel()
