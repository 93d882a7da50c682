"""The cvxpylayers back end, for the model as it stands."""

import cvxpy as cp
import jax
import jax.numpy as jnp

from drcc_jax.backends.checked_layer import CheckedLayer
from drcc_jax.backends.compact import CompactBackend
from drcc_jax.backends.control import rarely
from drcc_jax.backends.cvxpy_model import ConicData, ConicModel
from drcc_jax.backends.fallback import TOLERANCE, clarabel_candidate
from drcc_jax.backends.polish import Candidate, candidate_from
from drcc_jax.backends.search import Strategy
from drcc_jax.backends.seed import Seed
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.reduced import ConicAnswer, Reduced
from drcc_jax.opf.solution import Status

_TOLERANCE_FOR_NEAR_TIES = 1e-14


class CvxpyLayerBackend(CompactBackend):
    """Solves each working set with one DPP layer, then polishes and checks the answer."""

    def __init__(self, lines: Lines, seed: Seed, slots: int) -> None:
        parameters, local = ConicData.nominal(lines, seed.instance, seed.ranking[:slots])
        self._model = ConicModel(parameters, local)
        self.problem = cp.Problem(cp.Minimize(self._model.objective), self._model.constraints)
        self.layer = CheckedLayer(self.problem, parameters)

        def through_layer(
            problem: Reduced, factors: jax.Array, attempt: jax.Array, held: Candidate
        ) -> Candidate:
            return rarely(attempt > 0, self._candidate, held, problem, factors)

        usual = Strategy(through_layer, budgets=(16, 60), rounds=10)
        spare = Strategy(_through_clarabel, (40, 200, 200), rounds=60, fallback_attempt=1)
        super().__init__(lines, seed, slots, usual, spare)

    def _candidate(self, problem: Reduced, factors: jax.Array) -> Candidate:
        layer, model = self.layer, self._model
        output = layer.run(*ConicData.of(problem, factors)).answer
        duals = [output.z[layer.rows[constraint.id]] for constraint in model.priced]
        answer = ConicAnswer.of(problem.local, output.x[layer.columns[model.x.id]], duals)
        return candidate_from(problem, factors, answer, output.status == Status.INFEASIBLE.value)


def _through_clarabel(
    problem: Reduced, factors: jax.Array, attempt: jax.Array, held: Candidate
) -> Candidate:
    tolerance = jnp.where(attempt == 1, TOLERANCE, _TOLERANCE_FOR_NEAR_TIES)
    return rarely(attempt > 0, clarabel_candidate, held, problem, factors, tolerance)
