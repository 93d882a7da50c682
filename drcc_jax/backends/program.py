"""The choice of a back end, and the compiled functions that a layer owns."""

import functools
import weakref
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from drcc_jax.arrays import Array, PyTree
from drcc_jax.backends.control import per_device
from drcc_jax.backends.hosted import HostedSolver
from drcc_jax.backends.precision import jit_float64, with_own_arrays
from drcc_jax.backends.reduced_backend import ReducedBackend
from drcc_jax.backends.seed import seed
from drcc_jax.backends.steps import Backend, Steps
from drcc_jax.exceptions import InputError
from drcc_jax.opf import branchless
from drcc_jax.opf.inputs import InputChecker, Inputs
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Model
from drcc_jax.opf.solution import Solution, Term
from drcc_jax.opf.system import System

if TYPE_CHECKING:
    import cvxpy as cp

    from drcc_jax.backends.conic.layer import CheckedLayer

BACKENDS = ("cvxpylayers", "structured")


class Settings(NamedTuple):
    """The layer's constructor arguments, and whether calls move the generators' limits."""

    backend: str
    soft: bool
    penalty: float | None
    smoothing: float
    capacity: int | None
    fallback: bool
    constraints: Term | None
    cost: Term | None
    movable: bool = False

    @property
    def extended(self) -> bool:
        return self.constraints is not None or self.cost is not None


class _Route:
    """Searches with the inputs held constant, then attaches the derivative to what was found."""

    def __init__(self, steps: Steps, backend: Backend) -> None:
        self._search = backend.compiled_search(steps.prepare)
        self._finish = {
            dtype: jit_float64(functools.partial(steps.finish, backend, dtype))
            for dtype in map(np.dtype, (np.float32, np.float64))
        }

    def __call__(self, inputs: Inputs, warm_start: PyTree) -> Solution:
        inputs, warm_start = per_device((inputs, warm_start))
        result = per_device(self._search(*jax.tree.map(_held_constant, (inputs, warm_start))))
        return self._finish[jax.dtypes.canonicalize_dtype(np.float64)](inputs, result)


class Program:
    """Everything that a layer builds and compiles.

    Attributes:
        layer: the cvxpylayer, if the back end has one.
        parameters: the CVXPY parameters of users' terms, by name.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        name, soft, penalty, smoothing, capacity, fallback, constraints, cost, movable = settings
        if name not in BACKENDS:
            raise InputError(f"Unknown backend {name!r}; choose one of {', '.join(BACKENDS)}.")
        if settings.extended and name == "structured":
            raise InputError('constraints= and cost= need backend="cvxpylayers".')
        # Held so that no other system can take its id while this program is shared.
        self._system = system
        # Worked out first, so that every layer on the system shares them.
        _ = system.site_factors, system.outage_factors
        system = with_own_arrays(system)
        has_branches = len(system.grid.branches.rating)
        modelled = system if has_branches else branchless.with_idle_branch(system)
        lines = Lines(Model(modelled, soft, penalty, smoothing, settings.extended, movable))
        self._lines, self._seed = lines, seed(lines, capacity, can_grow=not settings.extended)
        self.capacity = self._seed.capacity
        self.layer: CheckedLayer | None = None
        self.parameters: dict[str, cp.Parameter] = {}
        self._has_traced_route = name == "structured" and not fallback

        # The conic parts are imported here because CVXPY takes a second to load.
        backend: Backend
        caps: set[str] = set()
        if settings.extended:
            from drcc_jax.backends.conic.extended import ExtendedBackend

            backend = extended = ExtendedBackend(lines, self._seed, constraints, cost)
            self.layer, self.parameters = extended.layer, extended.user_parameters
            caps = extended.user_caps
        else:
            first = None
            if name == "cvxpylayers":
                from drcc_jax.backends.conic.working_layer import WorkingLayer

                first = WorkingLayer(lines, self._seed)
                self.layer = first.layer
            solver = HostedSolver(lines, self._seed, first, fallback or first is not None)
            backend = ReducedBackend(lines, self._seed, solver)
        self.checker = InputChecker(system, self.parameters, caps)
        self._steps = Steps(system, lines, self.checker)
        self._hosted = _Route(self._steps, backend)

    def __call__(self, inputs: Inputs, warm_start: PyTree, throw: bool) -> Solution:
        """Only a call that may neither fall back nor raise can do without the host."""
        route = self._traced if self._has_traced_route and not throw else self._hosted
        return route(inputs, warm_start)

    @functools.cached_property
    def _traced(self) -> _Route:
        from drcc_jax.backends.traced.backend import TracedSolver

        solver = TracedSolver(self._lines, self._seed)
        return _Route(self._steps, ReducedBackend(self._lines, self._seed, solver))


_PROGRAMS: weakref.WeakValueDictionary[tuple[int, Settings], Program] = (
    weakref.WeakValueDictionary()
)


def program_for(system: System, settings: Settings) -> Program:
    """Living layers with the same system and settings share their compiled code."""
    if settings.extended:
        return Program(system, settings)
    key = id(system), settings
    return _PROGRAMS.get(key) or _PROGRAMS.setdefault(key, Program(system, settings))


def _held_constant(leaf: Array) -> Array:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
