"""What each statistic costs, and how the answer moves as a parameter is swept."""

from drcc_jax.studies.sensitivities import Sensitivity, sensitivity
from drcc_jax.studies.sweeps import sweep

__all__ = ["Sensitivity", "sensitivity", "sweep"]
