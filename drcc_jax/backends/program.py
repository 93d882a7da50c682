"""The compiled steps from a call's inputs to its solution."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from drcc_jax.backends.choice import build_backend
from drcc_jax.backends.control import per_device
from drcc_jax.backends.precision import jit_float64
from drcc_jax.opf import branchless
from drcc_jax.opf.assembly import assemble, blanked
from drcc_jax.opf.inputs import InputChecker, Inputs
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Instance, Model
from drcc_jax.opf.solution import Solution
from drcc_jax.opf.system import System

# Programs of larger grids hold too much memory to be kept beyond their layer.
_SHARED_UP_TO_BUSES = 500


class Settings(NamedTuple):
    """The layer's constructor arguments."""

    backend: str
    soft: bool
    penalty: float | None
    smoothing: float
    capacity: int | None
    fallback: bool
    constraints: Any
    cost: Any

    @property
    def extended(self) -> bool:
        return self.constraints is not None or self.cost is not None


class Program:
    """Searches with the inputs held constant, then attaches the derivative to what was found.

    The search is by far the larger part, and this way one compilation of it serves every choice of
    keywords and every derivative.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        name, soft, penalty, smoothing, capacity, fallback, constraints, cost = settings
        self._branchless = not len(system.grid.branches.rating)
        modelled = branchless.with_idle_branch(system) if self._branchless else system
        self._lines = Lines(
            Model(modelled, soft, penalty, smoothing, fixed_scales=settings.extended)
        )
        self.backend = build_backend(name, self._lines, capacity, fallback, constraints, cost)
        self.parameters = getattr(self.backend, "user_parameters", {})
        self.checker = InputChecker(system, self.parameters)
        self._prepare = jit_float64(self._search_arguments)
        self._finish = {
            np.dtype(dtype): jit_float64(functools.partial(self._solution, dtype))
            for dtype in (np.float32, np.float64)
        }

    def __call__(self, inputs: Inputs, warm_start: Any) -> Solution:
        inputs, warm_start = per_device((inputs, warm_start))
        constant, warm_start = jax.tree.map(_held_constant, (inputs, warm_start))
        instance, valid, parameters = self._prepare(constant)
        found = self.backend.search(instance, valid, warm_start, parameters)
        return self._finish[jax.dtypes.canonicalize_dtype(np.float64)](inputs, found)

    def _instance(self, inputs: Inputs) -> tuple[Instance, jax.Array, Any]:
        inputs, valid = self.checker.sanitised(inputs)
        if self._branchless:
            inputs = branchless.without_branch_inputs(inputs)
        return self._lines.model.instance(inputs), valid, inputs.parameters

    def _search_arguments(self, inputs: Inputs) -> tuple[Instance, jax.Array, Any]:
        instance, valid, parameters = self._instance(inputs)
        # A weak type on a scalar would make the search compile again for the same shapes.
        return jax.tree.map(_strongly_typed, instance), valid, parameters

    def _solution(self, dtype: type, inputs: Inputs, found: Any) -> Solution:
        instance, _, parameters = self._instance(inputs)
        optimum = self.backend.optimum(instance, found, parameters)
        solution = assemble(self._lines, instance, optimum)
        if self._branchless:
            solution = branchless.without_idle_branch(solution)
        return jax.tree.map(
            lambda leaf: leaf.astype(dtype) if leaf.dtype == np.float64 else leaf,
            blanked(solution, solution.ok),
        )


_shared_program = functools.lru_cache(maxsize=8)(Program)


def program_for(system: System, settings: Settings) -> Program:
    """Layers with the same system and settings share their compiled code."""
    shared = not settings.extended and len(system.grid.buses.number) <= _SHARED_UP_TO_BUSES
    return (_shared_program if shared else Program)(system, settings)


def _held_constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _strongly_typed(leaf: Any) -> jax.Array:
    return jax.numpy.asarray(leaf, np.float64)
