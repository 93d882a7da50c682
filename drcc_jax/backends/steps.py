"""The traced steps around a search: from a call's inputs, and to its solution."""

from collections.abc import Callable
from typing import Protocol

import jax
import numpy as np

from drcc_jax.arrays import PyTree
from drcc_jax.opf import branchless
from drcc_jax.opf.assembly import Optimum, assemble, blanked
from drcc_jax.opf.inputs import InputChecker, Inputs
from drcc_jax.opf.labels import Labels
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Accounts, Instance
from drcc_jax.opf.solution import Solution
from drcc_jax.opf.system import System

# The last result is whether the inputs were valid.
Prepare = Callable[[Inputs], tuple[Instance, Accounts, jax.Array]]
# From the inputs and a warm start, to a checked optimum in a form of the back end's own.
Search = Callable[[Inputs, PyTree], PyTree]


class Backend(Protocol):
    """It keeps no jitted function. JAX's caches would keep that alive through its own trace."""

    def compiled_search(self, prepare: Prepare, /) -> Search:
        """No derivative passes through the search."""

    def optimum(self, instance: Instance, accounts: Accounts, result: PyTree, /) -> Optimum:
        """What the search found, as a differentiable function of the inputs."""


class Steps:
    def __init__(self, system: System, lines: Lines, checker: InputChecker) -> None:
        self._lines, self.checker, self._labels = lines, checker, Labels.of(system.grid)
        self._branchless = lines.system is not system

    def prepare(self, inputs: Inputs) -> tuple[Instance, Accounts, jax.Array]:
        inputs, valid = self.checker.sanitised(inputs)
        if self._branchless:
            inputs = branchless.without_branch_inputs(inputs)
        instance, accounts = self._lines.model.instance(inputs)
        return instance, accounts, valid

    def finish(self, backend: Backend, dtype: np.dtype, inputs: Inputs, result: PyTree) -> Solution:
        instance, accounts, _ = self.prepare(inputs)
        optimum = backend.optimum(instance, accounts, result)
        solution = assemble(self._lines, self._labels, instance, accounts, optimum)
        if self._branchless:
            solution = branchless.without_idle_branch(solution)
        return jax.tree.map(
            lambda leaf: leaf.astype(dtype) if leaf.dtype == np.float64 else leaf,
            blanked(solution, solution.ok),
        )
