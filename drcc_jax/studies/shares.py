"""Each site's share of the cost of uncertainty."""

import itertools
from typing import NamedTuple

import numpy as np

from drcc_jax.studies.slopes import Slopes

# The cost has a kink at zero uncertainty, so the path's first gradient is taken just past it.
_FIRST_NODES = (1e-3, 0.25, 0.5, 0.75, 1.0)
_MAX_NODES = 40
_TOLERANCE = 1e-3


class _Node(NamedTuple):
    position: float
    cost: float
    rates: np.ndarray


def aumann_shapley(slopes: Slopes, certain_cost: float) -> np.ndarray:
    """Integrate each site's marginal cost as all errors grow together from zero to their size.

    The shares add up to the cost less ``certain_cost``. Marginal cost times size (Euler's rule)
    would not, as the cost is not homogeneous in the errors. They are NaN if a solve fails.
    """
    nodes = [_node(slopes, position) for position in _FIRST_NODES]
    premium = abs(nodes[-1].cost - certain_cost)
    while len(nodes) < _MAX_NODES:
        errors = [_error_bound(left, right) for left, right in itertools.pairwise(nodes)]
        if not sum(errors) > _TOLERANCE * premium:
            break
        worst = int(np.argmax(errors))
        middle = (nodes[worst].position + nodes[worst + 1].position) / 2
        nodes.insert(worst + 1, _node(slopes, middle))
    nodes.insert(0, _Node(0.0, certain_cost, nodes[0].rates))
    return np.sum([_segment(left, right) for left, right in itertools.pairwise(nodes)], axis=0)


def _node(slopes: Slopes, position: float) -> _Node:
    ray = np.zeros(len(slopes.values))
    slopes.by_site(ray)[:2] = slopes.by_site(slopes.values)[:2]
    evaluation = slopes.at((position - 1) * ray)
    return _Node(position, evaluation.cost, slopes.by_site(evaluation.slopes * ray).sum(axis=0))


def _error_bound(left: _Node, right: _Node) -> float:
    return (right.position - left.position) * np.abs(right.rates - left.rates).sum() / 2


def _segment(left: _Node, right: _Node) -> np.ndarray:
    """The trapezoid rule, with what it misses of the known change in cost shared pro rata."""
    shares = (right.position - left.position) * (left.rates + right.rates) / 2
    weights = np.abs(left.rates) + np.abs(right.rates)
    missed = right.cost - left.cost - shares.sum()
    return shares + missed * weights / (weights.sum() or 1.0)
