"""Measure the reliability of a dispatch, tune it to a target and certify it."""

from drcc_jax.calibration.counting import Reliability, reliability
from drcc_jax.calibration.outcome import Realised, realised

__all__ = ["Realised", "Reliability", "realised", "reliability"]
