"""Prints the cost and its gradient from an unmodified ``CvxpyLayer`` on the solver named."""

import json
import sys

import jax
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import drcc_jax as dj

POINT = np.array([0.3, -0.2]), np.array([[4.4, 0.0], [1.0, 4.2]]), 2.0, 1.5
_NAMES = "generation", "reserve_up", "reserve_down"
_TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def cost_and_gradient(**options):
    system = dj.paper_system()
    problem, costs = dj.cvxpy_problem(system), system.grid.generators.costs
    parameters = [problem.param_dict[name] for name in ("mu", "scaled_sigma_sqrt")]
    layer = CvxpyLayer(problem, parameters, [problem.var_dict[name] for name in _NAMES], **options)

    def cost(mu, sigma_sqrt, radius, multiplier):
        p, up, down = layer(jax.numpy.asarray(mu), multiplier * radius * sigma_sqrt)
        return (costs.quadratic * p + costs.linear) @ p + system.reserve_cost @ (up + down)

    value, gradient = jax.value_and_grad(cost, (0, 1, 2, 3))(*POINT)
    return [float(value), *np.concatenate([np.ravel(part) for part in gradient]).tolist()]


if __name__ == "__main__":
    print(json.dumps(cost_and_gradient(solver=sys.argv[1], solver_args={"ipm_settings": _TIGHT})))
