"""What each statistic costs, how the answer moves in a sweep, and how much room is left."""

from drcc_jax.studies.room import Headroom, headroom
from drcc_jax.studies.sensitivities import Sensitivity, sensitivity
from drcc_jax.studies.sweeps import sweep

__all__ = ["Headroom", "Sensitivity", "headroom", "sensitivity", "sweep"]
