"""Measure the reliability of a dispatch, tune it to a target and certify it."""

from drcc_jax.calibration.certificate import Certificate
from drcc_jax.calibration.counting import Reliability, reliability
from drcc_jax.calibration.outcome import realised
from drcc_jax.calibration.procedure import calibrate
from drcc_jax.calibration.result import Calibration
from drcc_jax.calibration.storage import load_calibration

__all__ = [
    "Calibration",
    "Certificate",
    "Reliability",
    "calibrate",
    "load_calibration",
    "realised",
    "reliability",
]
