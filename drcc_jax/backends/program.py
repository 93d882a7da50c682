"""The compiled steps from a call's inputs to its solution, and the choice of a back end."""

import functools
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from drcc_jax.backends.control import per_device
from drcc_jax.backends.hosted import HostedSolver
from drcc_jax.backends.precision import jit_float64
from drcc_jax.backends.reduced_backend import ReducedBackend
from drcc_jax.backends.seed import seed
from drcc_jax.exceptions import InputError
from drcc_jax.opf import branchless
from drcc_jax.opf.assembly import Optimum, assemble, blanked
from drcc_jax.opf.inputs import InputChecker, Inputs
from drcc_jax.opf.labels import Labels
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Accounts, Instance, Model
from drcc_jax.opf.solution import Solution
from drcc_jax.opf.system import System

if TYPE_CHECKING:
    import cvxpy as cp

    from drcc_jax.backends.conic.layer import CheckedLayer

BACKENDS = ("cvxpylayers", "structured")


class Backend(Protocol):
    def extras(self, accounts: Accounts, /) -> Any:
        """What the search needs besides the instance."""

    def search(self, instance: Instance, valid: jax.Array, warm_start: Any, extras: Any, /) -> Any:
        """Find and check the optimum. No derivative passes through this."""

    def optimum(self, instance: Instance, accounts: Accounts, result: Any, /) -> Optimum:
        """What :meth:`search` found, as a differentiable function of the inputs."""


class Settings(NamedTuple):
    """The layer's constructor arguments, and whether calls move the generators' limits."""

    backend: str
    soft: bool
    penalty: float | None
    smoothing: float
    capacity: int | None
    fallback: bool
    constraints: Callable[..., Any] | None
    cost: Callable[..., Any] | None
    movable: bool = False

    @property
    def extended(self) -> bool:
        return self.constraints is not None or self.cost is not None


class Program:
    """Searches with the inputs held constant, then attaches the derivative to what was found.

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
        self._labels, self._branchless = (
            Labels.of(system.grid),
            not len(system.grid.branches.rating),
        )
        modelled = branchless.with_idle_branch(system) if self._branchless else system
        lines = Lines(Model(modelled, soft, penalty, smoothing, settings.extended, movable))
        self._lines, self._seed = lines, seed(lines, capacity, can_grow=not settings.extended)
        self.capacity = self._seed.capacity
        self.layer: CheckedLayer | None = None
        self.parameters: dict[str, cp.Parameter] = {}
        self._has_traced_route = name == "structured" and not fallback

        # The conic parts are imported here because CVXPY takes a second to load.
        self._hosted: Backend
        caps: set[str] = set()
        if settings.extended:
            from drcc_jax.backends.conic.extended import ExtendedBackend

            self._hosted = extended = ExtendedBackend(lines, self._seed, constraints, cost)
            self.layer, self.parameters = extended.layer, extended.user_parameters
            caps = extended.user_caps
        else:
            first = None
            if name == "cvxpylayers":
                from drcc_jax.backends.conic.working_layer import WorkingLayer

                first = WorkingLayer(lines, self._seed)
                self.layer = first.layer
            solver = HostedSolver(lines, self._seed, first, fallback or first is not None)
            self._hosted = ReducedBackend(lines, self._seed, solver)
        self.checker = InputChecker(system, self.parameters, caps)
        self._prepare = jit_float64(self._search_arguments)
        self._finish: dict[tuple[bool, np.dtype], Callable[..., Solution]] = {}

    def __call__(self, inputs: Inputs, warm_start: Any, throw: bool) -> Solution:
        """Only a call that may neither fall back nor raise can do without the host."""
        traced = self._has_traced_route and not throw
        backend = self._traced if traced else self._hosted
        inputs, warm_start = per_device((inputs, warm_start))
        constant, warm_start = jax.tree.map(_held_constant, (inputs, warm_start))
        instance, valid, extras = self._prepare(constant)
        result = per_device(backend.search(instance, valid, warm_start, extras))
        key = traced, jax.dtypes.canonicalize_dtype(np.float64)
        if key not in self._finish:
            self._finish[key] = jit_float64(functools.partial(self._solution, backend, key[1]))
        return self._finish[key](inputs, result)

    @functools.cached_property
    def _traced(self) -> Backend:
        from drcc_jax.backends.traced.backend import TracedSolver

        return ReducedBackend(self._lines, self._seed, TracedSolver(self._lines, self._seed))

    def _instance(self, inputs: Inputs) -> tuple[Instance, Accounts, jax.Array]:
        inputs, valid = self.checker.sanitised(inputs)
        if self._branchless:
            inputs = branchless.without_branch_inputs(inputs)
        instance, accounts = self._lines.model.instance(inputs)
        return instance, accounts, valid

    def _search_arguments(self, inputs: Inputs) -> tuple[Instance, jax.Array, Any]:
        instance, accounts, valid = self._instance(inputs)
        # A weak type on a scalar would make the search compile again for the same shapes.
        instance, extras = jax.tree.map(_strongly_typed, (instance, self._hosted.extras(accounts)))
        return instance, valid, extras

    def _solution(self, backend: Backend, dtype: np.dtype, inputs: Inputs, result: Any) -> Solution:
        instance, accounts, _ = self._instance(inputs)
        optimum = backend.optimum(instance, accounts, result)
        solution = assemble(self._lines, self._labels, instance, accounts, optimum)
        if self._branchless:
            solution = branchless.without_idle_branch(solution)
        return jax.tree.map(
            lambda leaf: leaf.astype(dtype) if leaf.dtype == np.float64 else leaf,
            blanked(solution, solution.ok),
        )


_PROGRAMS: weakref.WeakValueDictionary[tuple[int, Settings], Program] = (
    weakref.WeakValueDictionary()
)


def program_for(system: System, settings: Settings) -> Program:
    """Living layers with the same system and settings share their compiled code."""
    if settings.extended:
        return Program(system, settings)
    key = id(system), settings
    return _PROGRAMS.get(key) or _PROGRAMS.setdefault(key, Program(system, settings))


def _held_constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _strongly_typed(leaf: Any) -> jax.Array:
    return jnp.asarray(leaf, np.float64)
