"""Tune one dispatch to a reliability target, certify it and keep it."""

from drcc_jax.calibration.procedure import calibrate
from drcc_jax.calibration.result import Calibration, load_calibration
from drcc_jax.counting import Certificate, Reliability, realised, reliability

__all__ = [
    "Calibration",
    "Certificate",
    "Reliability",
    "calibrate",
    "load_calibration",
    "realised",
    "reliability",
]
