"""How a scale is stated: as a radius, as an ε or as multipliers."""

import numpy as np

from drcc_jax.arrays import Scalar
from drcc_jax.calibration.options import Options
from drcc_jax.calibration.search import LARGEST_SCALE, Trial
from drcc_jax.exceptions import InputError
from drcc_jax.opf.solution import PerConstraint
from drcc_jax.uncertainty import Ellipsoid, multiplier

_SMALLEST_EPS = 1e-30


class Scaling:
    """The scale κ is multiplier times radius. This says which of the two carries it.

    The radius does if it is tuned, else ε does if it is, else the multipliers do.
    """

    def __init__(self, options: Options, stats: Ellipsoid) -> None:
        self._options, self._formulation = options, options.formulation
        self._by_eps = "eps" in options.tune and not options.tunes_radius
        self._multiplier = self._multiplier_at(options.eps)
        self._radius = (float(stats.radius) or 1.0) if self._formulation.uses_radius else 1.0
        self.first_scale = self._multiplier * self._radius
        self.bounds = 0.0, LARGEST_SCALE
        self._largest_eps = self._formulation.eps_max * (
            1 if self._formulation.eps_max_included else 1 - 1e-6
        )
        if self._by_eps:
            low, high = map(self._multiplier_at, (self._largest_eps, _SMALLEST_EPS))
            self.bounds = abs(low) * self._radius, min(high * self._radius, LARGEST_SCALE)
            if not low < high:
                raise InputError(
                    f"The multiplier of {self._formulation.name!r} does not fall as eps rises, "
                    "so eps cannot be tuned. Pass tune='radius' or another formulation."
                )
        elif options.tunes_radius and self._multiplier <= 0:
            raise InputError(f"At eps={options.eps:g} the multiplier is 0, so no radius matters.")

    def arguments(self, trial: Trial) -> tuple[Ellipsoid, Scalar | PerConstraint, float | None]:
        """The statistics, the multiplier and the ε, if one ε is behind it, of a dispatch."""
        radius, base, eps = self._radius, trial.scale / self._radius, self._options.eps
        if self._options.tunes_radius:
            radius, base = trial.scale / self._multiplier, self._multiplier
        elif self._by_eps:
            eps = self._eps_of(base)
        stats = Ellipsoid(trial.design.mu, trial.design.sigma_sqrt, np.float64(radius))  # type: ignore[arg-type]
        allocated = "allocation" in self._options.tune
        return stats, trial.design.multiplier(base), None if allocated else eps

    def note(self, trial: Trial) -> list[str]:
        if not self._by_eps or self.bounds[0] < trial.scale < self.bounds[1]:
            return []
        return [
            f"eps is at the end of the range of the {self._formulation.name!r} formulation; "
            "tune='radius' has no such limit."
        ]

    def _multiplier_at(self, eps: float) -> float:
        return float(multiplier(self._formulation, eps))

    def _eps_of(self, wanted: float) -> float:
        low, high = _SMALLEST_EPS, self._largest_eps
        for _ in range(50):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self._multiplier_at(middle) > wanted else (low, middle)
        return high
