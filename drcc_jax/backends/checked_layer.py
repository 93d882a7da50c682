"""A ``CvxpyLayer`` that reports a status and runs under jit and vmap, with x64 on or off."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from cvxpylayers.interfaces.base import SolverInterface
from cvxpylayers.jax import CvxpyLayer

from drcc_jax.backends.conic import ConeProgram, Cones, ConeSolution, solve_with_clarabel
from drcc_jax.backends.control import on_host
from drcc_jax.backends.fallback import constraint_rows
from drcc_jax.grid.flow_solver import SparseMap

_TOLERANCE = 1e-8


class Canonical(NamedTuple):
    """A cone program as the layer evaluates it: the entries of P, of (q, offset) and of (−A, b)."""

    quadratic: Any
    linear: Any
    constraints: Any


class LayerOutput(NamedTuple):
    """The cone program that the parameters gave, and the solver's answer to it."""

    program: Canonical
    answer: Any


class _ClarabelForm(SolverInterface):
    """Selects Clarabel's canonical form. Moreau's hands some cones over apart from the matrices,
    and the layer drops those without a word."""

    canon_solver = "CLARABEL"
    supports_quad_obj = True

    def solve_numpy(self, *args: Any) -> Any:
        raise TypeError("CheckedLayer calls Clarabel itself")

    derivative_numpy: Any = solve_numpy


class CheckedLayer(CvxpyLayer):
    """Calling it with the parameters' values gives a :class:`LayerOutput`.

    cvxpylayers canonicalises the problem and maps the parameters to a cone program, differentiably.
    Its own solver calls are replaced: they return numbers for an infeasible problem, and the only
    one that can be jitted turns x64 on for the whole process.
    """

    def __init__(self, problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
        variables = problem.variables()
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            super().__init__(
                problem, list(parameters), variables, solver=_ClarabelForm(), canon_backend="COO"
            )
        # XLA spends up to minutes folding the index arithmetic of the layer's own sparse products.
        maps = self.ctx.reduced_P.reduced_mat, self.ctx.q, self.ctx.reduced_A.reduced_mat
        self.P, self.q, self.A = cast(Any, map(SparseMap, maps))
        self.cones = Cones.of(self.ctx.cone_dims)
        self.columns = {
            variable.id: recovery.primal
            for variable, recovery in zip(variables, self.ctx.var_recover, strict=True)
        }
        with cp.utilities.scopes.quad_form_dpp_scope():
            data, _, _ = problem.get_problem_data("CLARABEL", canon_backend="COO", solver_opts={})
        self.rows = constraint_rows(data[cp.settings.PARAM_PROB])
        self.constraint_pattern = _pattern(self.ctx.reduced_A)
        self.quadratic_pattern = _pattern(self.ctx.reduced_P)

    def run(self, *values: Any) -> LayerOutput:
        return cast(LayerOutput, self(*values))

    def program(self, canonical: Canonical) -> ConeProgram:
        def matrix(pattern: sp.csc_array, values: np.ndarray) -> sp.csc_array:
            return sp.csc_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)

        joined = matrix(self.constraint_pattern, canonical.constraints)
        quadratic = matrix(self.quadratic_pattern, canonical.quadratic)
        b = joined[:, -1:].toarray().ravel()
        return ConeProgram(quadratic, canonical.linear[:-1], -joined[:, :-1], b, self.cones)

    def answer_like(self, x: jax.Array, z: jax.Array) -> Any:
        """Something with the shapes and types that :meth:`solve` returns."""
        return ConeSolution(x, z, z, np.int32(0))

    def solve(self, canonical: Canonical) -> Any:
        return solve_with_clarabel(self.program(canonical), _TOLERANCE)

    def _solve_with_custom_vjp(self, P_eval: Any, q_eval: Any, A_eval: Any, *_: Any) -> Any:
        canonical = Canonical(P_eval, q_eval, A_eval)
        like = self.answer_like(q_eval[:-1], jnp.zeros(self.constraint_pattern.shape[0]))
        return LayerOutput(canonical, on_host(self.solve, like, jax.lax.stop_gradient(canonical)))


def _pattern(reduced: Any) -> sp.csc_array:
    indices, pointers, shape = reduced.problem_data_index
    return sp.csc_array((np.ones(len(indices)), indices, pointers), shape=shape)
