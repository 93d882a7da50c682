"""Soft mode and smoothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import drcc_jax as dj
from tests.layer.calls import jacrev, solve
from tests.layer.systems import PAPER, ROUTES, approx, central_difference, layer_for

LOAD = PAPER.system.grid.buses.load
each_route = pytest.mark.parametrize("route", ROUTES)


def solve_softly(route, radius=3.0, load=1.0, limits=1.0):
    rating = limits * PAPER.system.grid.branches.rating
    layer = layer_for("paper", route, soft=True, penalty=1000.0)
    radius = jnp.asarray(radius, float)
    return layer(PAPER.mu, PAPER.sigma_sqrt, radius, 1.0, load=load * LOAD, line_limits=rating)


@each_route
@pytest.mark.parametrize("radius", [0.0, 3.0])
def test_a_feasible_problem_uses_no_slack(route, radius):
    soft = solve_softly(route, radius)
    hard = solve(layer_for("paper", route), radius=radius)
    assert soft.cost == approx(hard.cost, rel=1e-9)
    assert soft.participation.sum() == approx(1)
    assert soft.slack.penalty == approx(0, abs=1e-6)


@each_route
def test_each_kind_of_slack_is_reported_and_priced(route):
    short = solve_softly(route, 0.0, load=3.0, limits=10.0)
    assert short.slack.load_shed == approx(3 * LOAD.sum() - 134.9 - 820, abs=0.11)
    surplus = solve_softly(route, 0.0, load=0.1)
    assert surplus.slack.spill == approx(134.9 + 30 - 0.1 * LOAD.sum(), abs=0.11)
    wild = solve_softly(route, 100.0, limits=10.0)
    spread = 100 * np.linalg.norm(PAPER.sigma_sqrt.sum(axis=0))
    held = wild.reserve_up.sum() + wild.reserve_down.sum()
    assert wild.slack.reserve_shortfall == approx(2 * spread - held, abs=0.01)

    tight = solve_softly(route, limits=0.05)
    beyond = np.abs(tight.flow_mean) + 3 * tight.flow_std - tight.flow_max
    assert beyond.max() > 1
    assert np.all(tight.slack.overload >= beyond - 1e-6)
    costs = PAPER.system.grid.generators.costs
    for s in (short, surplus, wild, tight):
        generation = (costs.quadratic * s.generation + costs.linear) @ s.generation
        assert s.cost == approx(generation + s.reserve_cost + s.slack.penalty)


@each_route
def test_an_infeasible_sample_has_the_right_gradient(route):
    def outputs(point):
        s = solve_softly(route, *point)
        return jnp.concatenate([jnp.stack([s.cost, s.slack.penalty]) / 1000, s.generation])

    point = np.array([30.0, 1.5, 0.5])
    jacobian = jacrev(outputs)(point)
    assert jacobian[1, 0] > 0 > jacobian[1, 2]
    np.testing.assert_allclose(
        jacobian, central_difference(outputs, point, 1e-5), rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize(("route", "penalty"), [("structured", 1000.0), ("cvxpylayers", 1e6)])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_unused_slack_adds_nothing_to_the_gradient_of_the_realised_cost(route, penalty, mode):
    errors = dj.synthetic_errors(50)

    def outputs(layer, radius):
        return counted(layer(PAPER.mu, PAPER.sigma_sqrt, radius[0], 1.0))

    @jax.jit
    def counted(solution):
        cost = dj.realised(PAPER.system, solution, errors).cost.mean()
        return jnp.stack([cost, solution.slack.penalty])

    soft, radius = layer_for("paper", route, soft=True, penalty=penalty), np.array([2.0])
    expected = central_difference(lambda r: outputs(layer_for("paper", route), r), radius)
    np.testing.assert_allclose(mode(lambda r: outputs(soft, r))(radius), expected, atol=1e-4)


def test_a_soft_calibration_names_the_penalty_in_its_cost():
    layer = layer_for("paper", "structured", soft=True, penalty=1000.0)
    errors, rating = dj.synthetic_errors(400), PAPER.system.grid.branches.rating
    roomy, tight = (
        dj.calibrate(layer, errors, steps=0, line_limits=share * rating) for share in (1, 0.05)
    )
    assert "penalty" not in str(roomy)
    assert f"penalty of {tight.solution.slack.penalty:,.2f}" in str(tight)


def test_smoothing_makes_a_linear_dispatch_respond_to_costs():
    layer = layer_for("paper", "structured", smoothing=0.05)
    linear = np.array([5.0, 4.0, 3.0])

    def outputs(linear):
        s = layer(PAPER.mu, PAPER.sigma_sqrt, 1.0, 1.0, linear_cost=linear, quadratic_cost=0.0)
        return jnp.append(s.generation, s.cost), s

    jacobian, solution = jax.jacrev(outputs, has_aux=True)(linear)
    assert np.all(np.diag(jacobian) < -1)
    expected = central_difference(lambda point: outputs(point)[0], linear)
    np.testing.assert_allclose(jacobian, expected, rtol=1e-5)
    assert solution.cost == approx(linear @ solution.generation + solution.reserve_cost)
