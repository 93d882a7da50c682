import jax
import numpy as np
import pytest

import drcc_jax as dj
from experiments import gradient_sweep
from tests.layer.calls import arguments_for, assert_jacobian_matches, jacobian
from tests.layer.systems import PAPER, ROUTES, central_difference, layer_for


def every_argument(system, seed=0, **changes):
    return arguments_for(system, seed, **{"reserve_cost_down": system.reserve_cost / 2} | changes)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", [0, 1])
def test_every_output_in_every_argument(route, seed):
    layer = layer_for("meshed", route)
    assert_jacobian_matches(layer, every_argument(layer.system, seed))


def test_forward_mode():
    layer = layer_for("meshed", "structured")
    assert_jacobian_matches(layer, every_argument(layer.system), jax.jacfwd)


@pytest.mark.parametrize("route", ROUTES)
def test_a_covariance_of_rank_one(route):
    layer = layer_for("meshed", route)
    arguments = every_argument(layer.system)
    arguments["sigma_sqrt"] = arguments["sigma_sqrt"] * [1, 0, 0]
    assert_jacobian_matches(layer, arguments)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("thickness", [1e-3, 1e-5, 1e-7])
def test_a_nearly_singular_covariance(route, thickness):
    """The optimum then sits next to the tips of two cones, where they bend sharply."""
    layer = layer_for("meshed", route)
    arguments = every_argument(layer.system)
    arguments["sigma_sqrt"] = arguments["sigma_sqrt"] * [1, thickness, thickness]
    assert_jacobian_matches(layer, arguments, skip=["sigma_sqrt"])


@pytest.mark.parametrize("route", ROUTES)
def test_islands_curves_and_ties(route):
    """The twin generators tie, so the test moves their costs apart."""
    layer = layer_for("awkward", route)
    arguments = every_argument(layer.system)
    arguments["linear_cost"] = arguments["linear_cost"] + 0.1 * np.arange(10)
    arguments["quadratic_cost"] = arguments["quadratic_cost"] + 0.001
    assert_jacobian_matches(layer, arguments, skip=["line_limits"])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "kink",
    [
        {},
        {"radius": 0.0},
        {"sigma_sqrt": np.zeros((5, 5))},
        {"mu": np.zeros(5), "sigma_sqrt": np.zeros((5, 5)), "radius": 0.0},
        {"sigma_sqrt": np.outer([1, -1, 0, 2, -2], np.eye(5)[0])},
        {"reserve_cost": np.ones(10), "reserve_cost_down": np.ones(10)},
    ],
    ids=["twins", "no radius", "no spread", "no uncertainty", "errors cancel", "equal reserves"],
)
def test_kinks_and_ties_give_moderate_gradients(route, kink):
    layer = layer_for("awkward", route)
    arguments = every_argument(layer.system, **kink)
    assert layer(**arguments).ok
    assert all(np.abs(part).max() < 1e6 for part in jacobian(layer, arguments).values())


@pytest.mark.parametrize("route", ROUTES)
def test_prices_and_shadow_prices_are_the_cost_gradient(route):
    layer = layer_for("meshed", route)
    arguments = every_argument(layer.system)
    gradient = {name: part[0] for name, part in jacobian(layer, arguments).items()}
    solution = layer(**arguments)
    by_rating = np.isclose(solution.flow_max - solution.flow_min, 2 * arguments["line_limits"])
    shadow = solution.shadow_prices.flow_max + solution.shadow_prices.flow_min
    np.testing.assert_allclose(solution.prices, gradient["load"])
    assert shadow[by_rating].max() > 0
    np.testing.assert_allclose(shadow[by_rating], -gradient["line_limits"][by_rating], atol=1e-9)


def test_hessian_of_the_cost():
    layer = layer_for("paper", "structured")

    def cost(point):
        return layer(point[:2], point[2:6].reshape(2, 2), point[6], 1.0).cost

    point = np.concatenate([PAPER.mu, PAPER.sigma_sqrt.ravel(), [3.0]])
    expected = central_difference(jax.jit(jax.grad(cost)), point)
    np.testing.assert_allclose(jax.jit(jax.hessian(cost))(point), expected, rtol=1e-5, atol=1e-6)


def test_the_chain_rule_reaches_eps_and_the_data():
    layer, errors = layer_for("paper", "cvxpylayers"), dj.synthetic_errors(200)

    def cost(point):
        return layer.solve(dj.estimate(errors * point[:2]), point[2], "ca").cost

    point = np.array([1.0, 1.1, 0.05])
    np.testing.assert_allclose(jax.grad(cost)(point), central_difference(cost, point), rtol=1e-5)


def test_a_slice_of_the_gradient_sweep():
    setting = gradient_sweep.SETTINGS[0]._replace(problems=10)
    errors, _ = gradient_sweep.relative_errors(setting, "cvxpylayers")
    assert np.sum(errors >= 0) >= 50
    assert np.nanmax(errors) < gradient_sweep.TOLERANCE


def test_a_tilt_that_settles_after_the_residual_does():
    """In the last problem Σ is nearly singular, and stopping early leaves the slope 0.4% off."""
    errors, _ = gradient_sweep.relative_errors(
        gradient_sweep.SETTINGS[1]._replace(problems=35), "structured"
    )
    assert errors[-1, 0] < 1e-5 and np.nanmax(errors) < gradient_sweep.TOLERANCE
