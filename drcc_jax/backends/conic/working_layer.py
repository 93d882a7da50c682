"""The cvxpylayer of the default back end: the DPP problem on one working set."""

import cvxpy as cp

from drcc_jax.arrays import Floats
from drcc_jax.backends.conic.cone_program import solve_with_clarabel
from drcc_jax.backends.conic.layer import CheckedLayer
from drcc_jax.backends.conic.reduced_model import ConicData, ConicModel
from drcc_jax.backends.seed import Seed
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.reduced import ConicAnswer, Reduced
from drcc_jax.opf.status import Status

_TOLERANCE = 1e-8


class WorkingLayer:
    """Calling it maps a working set's data through the layer, and solves the cone program."""

    def __init__(self, lines: Lines, seed: Seed) -> None:
        parameters, local = ConicData.nominal(lines, seed.instance, seed.ids)
        self._model = model = ConicModel(parameters, local)
        problem = cp.Problem(cp.Minimize(model.objective), model.constraints)
        self.layer = CheckedLayer(problem, parameters)

    def __call__(self, problem: Reduced, factors: Floats) -> tuple[ConicAnswer, Status]:
        layer, model = self.layer, self._model
        program = layer.program(layer.canonical(*ConicData.of(problem, factors)))
        result = solve_with_clarabel(program, _TOLERANCE)
        x = result.x[layer.columns[model.x.id]]
        return model.answer(x, result.z, layer.rows), result.status
