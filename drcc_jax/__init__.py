"""Distributionally robust chance-constrained DC optimal power flow as a JAX layer."""

from drcc_jax.exceptions import InputError, SolveError
from drcc_jax.grid import *
from drcc_jax.layer import DRCCLayer
from drcc_jax.opf.paper import paper_system
from drcc_jax.opf.solution import Dispatch, PerConstraint, Slack, Solution, Status
from drcc_jax.opf.system import System
from drcc_jax.uncertainty import *


def __getattr__(name):
    import importlib

    for part in ("calibration", "tables", "datasets", "studies", "report", "batching"):
        try:
            module = importlib.import_module(f"drcc_jax.{part}")
        except ImportError:
            continue
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    raise AttributeError(name)
