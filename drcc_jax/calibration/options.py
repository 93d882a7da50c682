"""The checked settings of a calibration."""

import dataclasses
from typing import Any

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.uncertainty import Formulation, get_formulation
from drcc_jax.uncertainty.inputs import plain_number, whole_number

TUNABLE = ("radius", "eps", "shape", "allocation")
MAX_STEPS = 1_000_000
MAX_BATCH_SIZE = 65_536


@dataclasses.dataclass
class Options:
    """The keywords of :func:`calibrate`, with their defaults filled in."""

    target: float
    tune: Any
    confidence: float
    holdout: float
    certify: bool
    independent: bool | None
    formulation: Any
    eps: float
    trim: float
    optimizer: Any
    steps: Any
    batch_size: int
    seed: int

    def __post_init__(self) -> None:
        for name in ("target", "confidence", "holdout"):
            setattr(self, name, checked_share(name, getattr(self, name)))
        check_independent(self.independent)
        self.certify = bool(self.certify)
        self.tune = _names(self.tune)
        self.formulation = self._formulation()
        self.eps, self.trim = plain_number("eps", self.eps), plain_number("trim", self.trim)
        methods = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, methods)):
            raise InputError(
                f"optimizer must be an optax optimiser, such as optax.adam(0.04), not "
                f"{self.optimizer!r}."
            )
        if self.steps is None:
            self.steps = 400 if self.tunes_many else 150
        self.steps = whole_number("steps", self.steps, 0)
        self.batch_size = whole_number("batch_size", self.batch_size, 1)
        self.seed = whole_number("seed", self.seed, 0)
        if self.steps > MAX_STEPS or self.batch_size > MAX_BATCH_SIZE:
            raise InputError(
                f"steps may not exceed {MAX_STEPS:,}, nor batch_size {MAX_BATCH_SIZE:,}."
            )

    @property
    def tunes_many(self) -> bool:
        return "shape" in self.tune or "allocation" in self.tune

    @property
    def tunes_radius(self) -> bool:
        return "radius" in self.tune or "shape" in self.tune

    def _formulation(self) -> Formulation:
        if self.formulation is None:
            # Only the Gaussian multiplier reaches every margin by way of ε alone.
            return get_formulation(
                "ca" if self.tunes_radius or "eps" not in self.tune else "gaussian"
            )
        formulation = get_formulation(self.formulation)
        if self.tunes_radius and not formulation.uses_radius:
            raise InputError(
                f"The {formulation.name!r} formulation ignores the radius, so 'radius' and "
                "'shape' cannot be tuned. Pass tune='eps', or a formulation such as 'ca'."
            )
        return formulation


def checked_share(name: str, value: float) -> float:
    share = plain_number(name, value)
    if not 0 < share < 1:
        raise InputError(
            f"{name} must lie strictly between 0 and 1, but is {share:g}. For 95%, pass 0.95."
        )
    return share


def check_independent(independent: object) -> None:
    if independent is not None and not isinstance(independent, bool):
        raise InputError(f"independent must be True, False or None, not {independent!r}.")


def _names(tune: Any) -> tuple[str, ...]:
    given = tune.replace("+", ",").split(",") if isinstance(tune, str) else tune
    names = [str(name).strip() for name in given] if np.iterable(given) else []
    if not names or not set(names) <= set(TUNABLE):
        raise InputError(
            f"tune must be one or several of {', '.join(map(repr, TUNABLE))}, not {tune!r}."
        )
    return tuple(name for name in TUNABLE if name in names)
