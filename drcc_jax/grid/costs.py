"""Turn polynomials and piecewise-linear curves into checked convex costs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.grid.model import Costs
from drcc_jax.grid.notes import Notes, listing

# A curve counts as convex but for rounding if no point lies further above its convex hull than
# this share of the curve's range of cost.
ROUNDING_SHARE = 1e-3
_COLLINEAR_SHARE = 1e-12


@dataclass(frozen=True)
class StatedCost:
    """One cost as its source gives it: ``coefficients`` from the constant upwards, and points."""

    coefficients: Sequence[float] = ()
    points: np.ndarray | None = None

    def scaled(self, factor: float) -> "StatedCost":
        """The same cost as a function of ``factor`` times the power."""
        coefficients = [value / factor**degree for degree, value in enumerate(self.coefficients)]
        if self.points is None:
            return StatedCost(coefficients)
        return StatedCost(coefficients, (self.points * [factor, 1])[:: 1 if factor > 0 else -1])


def convex_costs(
    stated: Sequence[StatedCost | None], in_service: np.ndarray, names: Sequence[str], notes: Notes
) -> Costs:
    """Check each row's cost. ``None`` is an unknown cost, and so is an idle unit's unusable one."""
    terms = np.zeros((len(stated), 3))
    curves: list[np.ndarray | None] = [None] * len(stated)
    repaired = {}
    for row, cost in enumerate(stated):
        if cost is None:
            terms[row, 1] = np.nan
            continue
        try:
            terms[row], curves[row], repair = _convex_cost(cost)
        except InputError as error:
            if in_service[row]:
                raise InputError(f"The cost of {names[row]} {error}.") from None
            terms[row, 1] = np.nan
            continue
        if repair and in_service[row]:
            repaired[names[row]] = repair
    if repaired:
        notes.add(
            f"Rounding left the cost curve of {listing(repaired)} slightly non-convex. "
            f"The convex hull is used, which is lower by at most {max(repaired.values()):.3g}."
        )
    return Costs(terms[:, 2].copy(), terms[:, 1].copy(), terms[:, 0].copy(), tuple(curves))


def _convex_cost(cost: StatedCost) -> tuple[np.ndarray, np.ndarray | None, float]:
    """Return the (constant, linear, quadratic) terms, the curve and how far it was lowered."""
    terms = _polynomial(np.asarray(cost.coefficients, float))
    if cost.points is None:
        return terms, None, 0.0
    curve, repair = _convex_curve(cost.points)
    if len(curve) > 2:
        return terms, curve, repair
    (start, first), (end, last) = curve[0], curve[-1]
    slope = (last - first) / (end - start) if end > start else 0.0
    return terms + np.array([first - slope * start, slope, 0.0]), None, repair


def _polynomial(coefficients: np.ndarray) -> np.ndarray:
    if not np.isfinite(coefficients).all():
        raise InputError("has a coefficient that is not a finite number")
    if coefficients[3:].any():
        raise InputError(
            f"is a polynomial of degree {np.flatnonzero(coefficients)[-1]}. "
            "Give a quadratic or a piecewise-linear cost instead"
        )
    terms = np.zeros(3)
    terms[: len(coefficients)] = coefficients[:3]
    if terms[2] < 0:
        raise InputError(f"is not convex: its quadratic coefficient is {terms[2]:g}")
    return terms


def _convex_curve(points: np.ndarray) -> tuple[np.ndarray, float]:
    if len(points) == 0 or not np.isfinite(points).all():
        raise InputError("is a piecewise-linear curve whose points are missing or not finite")
    points = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]]
    power, cost = points.T
    if (np.diff(power) <= 0).any():
        raise InputError(
            "is a piecewise-linear curve whose MW values do not rise: "
            + listing((f"{value:g}" for value in power), limit=12)
        )
    noise = _COLLINEAR_SHARE * np.abs(cost).max()
    hull = lower_hull(points, noise)
    excess = cost - np.interp(power, *hull.T)
    if excess.max() > max(ROUNDING_SHARE * np.ptp(cost), len(points) * noise):
        raise InputError(
            f"is not convex: at {power[excess.argmax()]:g} MW the curve lies {excess.max():.4g} "
            "above its convex hull. Marginal costs must not fall as output rises"
        )
    return hull, float(excess.max()) if excess.max() > len(points) * noise else 0.0


def lower_hull(points: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """Keep the points that lie more than ``noise`` below the chord of their neighbours."""
    hull: list[list[float]] = []
    for power, cost in points.tolist():
        while len(hull) > 1:
            (left, left_cost), (middle, middle_cost) = hull[-2:]
            chord = left_cost + (cost - left_cost) * (middle - left) / (power - left)
            if middle_cost < chord - noise:
                break
            hull.pop()
        hull.append([power, cost])
    return np.array(hull)
