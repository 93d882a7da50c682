"""Distributionally robust chance-constrained DC optimal power flow as a JAX layer."""

from drcc_jax.batching import batch_map
from drcc_jax.calibration import (
    Calibration,
    Certificate,
    Reliability,
    calibrate,
    load_calibration,
    realised,
    reliability,
)
from drcc_jax.datasets import rts_gmlc_data, rts_gmlc_system
from drcc_jax.exceptions import InputError, SolveError
from drcc_jax.grid import Grid, read_grid
from drcc_jax.layer import DRCCLayer
from drcc_jax.opf.paper import paper_system
from drcc_jax.opf.solution import Dispatch, PerConstraint, Slack, Solution, Status
from drcc_jax.opf.system import System
from drcc_jax.report import (
    plot_errors,
    plot_frontier,
    plot_line_loading,
    plot_sensitivities,
    plot_sweep,
    plot_tuning,
)
from drcc_jax.studies import Sensitivity, sensitivity, sweep
from drcc_jax.tables import ErrorTable, read_errors
from drcc_jax.uncertainty import (
    Diagnosis,
    Ellipsoid,
    Formulation,
    diagnose,
    estimate,
    multiplier,
    synthetic_errors,
)

__version__ = "0.1.0"

__all__ = [
    "Calibration",
    "Certificate",
    "DRCCLayer",
    "Diagnosis",
    "Dispatch",
    "Ellipsoid",
    "ErrorTable",
    "Formulation",
    "Grid",
    "InputError",
    "PerConstraint",
    "Reliability",
    "Sensitivity",
    "Slack",
    "Solution",
    "SolveError",
    "Status",
    "System",
    "batch_map",
    "calibrate",
    "diagnose",
    "estimate",
    "load_calibration",
    "multiplier",
    "paper_system",
    "plot_errors",
    "plot_frontier",
    "plot_line_loading",
    "plot_sensitivities",
    "plot_sweep",
    "plot_tuning",
    "read_errors",
    "read_grid",
    "realised",
    "reliability",
    "rts_gmlc_data",
    "rts_gmlc_system",
    "sensitivity",
    "sweep",
    "synthetic_errors",
]
