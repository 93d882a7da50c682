"""The paper's problem as plain CVXPY, against the layer."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import drcc_jax as dj
from tests.layer import stock_worker
from tests.layer.calls import solve
from tests.layer.systems import approx, layer_for, random_statistics


@pytest.mark.parametrize("name", ["paper", "meshed", "awkward", "secure awkward"])
def test_it_is_dpp_and_has_the_layers_optimum(name):
    layer = layer_for(name, "structured")
    problem = dj.cvxpy_problem(layer.system)
    assert problem.is_dpp() and problem.param_dict.keys() == {"mu", "scaled_sigma_sqrt"}
    for seed, kappa, bias in ((0, 2.0, 1), (1, 0.0, 8), (2, 0.5, -8), (3, 500.0, 1)):
        mu, factor = random_statistics(layer.system, np.random.default_rng(seed))
        problem.param_dict["mu"].value = bias * mu
        problem.param_dict["scaled_sigma_sqrt"].value = kappa * factor
        problem.solve(solver="CLARABEL")
        ours = solve(layer, mu=bias * mu, sigma_sqrt=factor, radius=kappa, multiplier=1)
        if kappa > 100:
            assert problem.status == "infeasible" and ours.status == dj.Status.INFEASIBLE
            continue
        assert problem.value == approx(ours.cost, rel=1e-6)
        for field in ("generation", "participation", "reserve_up", "reserve_down"):
            found = problem.var_dict[field].value
            assert found.shape == ours.generation.shape
            if "awkward" not in name:
                np.testing.assert_allclose(found, getattr(ours, field), atol=1e-2)


def the_layers_cost_and_gradient():
    layer = layer_for("paper", "cvxpylayers")
    value, gradient = jax.value_and_grad(lambda *point: layer(*point).cost, (0, 1, 2, 3))(
        *stock_worker.POINT
    )
    return np.concatenate([np.ravel(part) for part in (value, *gradient)])


def test_an_unmodified_cvxpylayer_has_the_layers_gradients():
    assert stock_worker.cost_and_gradient()[0] == approx(5181.2198, rel=1e-4)
    found = stock_worker.cost_and_gradient(solver_args={"mode": "dense", "eps": 1e-9})
    np.testing.assert_allclose(found, the_layers_cost_and_gradient(), rtol=1e-3)


def test_on_moreau_too():
    """In a process of its own, since that solver turns x64 on."""
    pytest.importorskip("moreau")
    command = [sys.executable, "-m", "tests.layer.stock_worker", "MOREAU"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout.splitlines()[-1])
    np.testing.assert_allclose(found, the_layers_cost_and_gradient(), rtol=1e-3)


def test_it_needs_a_system():
    with pytest.raises(dj.InputError, match=r"pass a drcc_jax\.System"):
        dj.cvxpy_problem(dj.paper_system().grid)
