"""Huge prices, caps and statistics give the right answer or a status, and never a wrong one."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest

import drcc_jax as dj
from tests.layer.calls import arguments_for, jacobian, outputs, solve
from tests.layer.systems import PAPER, ROUTES, approx, build_layer, changed, layer_for

each_route = pytest.mark.parametrize("route", [*ROUTES, "terms"])
NEVER = (1e9, 1e12, 1e15)
# Dear enough that generator 1 holds no reserve, or runs at its minimum.
DEAR = 1e4
RESERVE_COST, LINEAR_COST = PAPER.system.reserve_cost, PAPER.system.grid.generators.costs.linear


def with_first(values, first):
    return np.array([first, *values[1:]])


def assert_same(layer, arguments, reference, expected_arguments, skip=()):
    """The same outputs and derivatives, to within rounding of the reference's."""
    np.testing.assert_allclose(
        outputs(layer, arguments), outputs(reference, expected_arguments), rtol=1e-7, atol=1e-6
    )
    found, expected = jacobian(layer, arguments), jacobian(reference, expected_arguments)
    for name in found.keys() - set(skip):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-5, err_msg=name)


@each_route
@pytest.mark.parametrize("price", NEVER)
def test_a_reserve_price_that_says_never(route, price):
    layer, reference = layer_for("paper", route), layer_for("paper", "structured")
    never, dear = (
        arguments_for(PAPER.system, reserve_cost=with_first(RESERVE_COST, first))
        for first in (price, DEAR)
    )
    assert layer(**never, throw=False).cost == approx(5181.2198, rel=1e-7)
    assert_same(layer, never, reference, dear)


@pytest.mark.parametrize("route", ["structured", "terms"])
def test_prices_that_say_never_in_the_system(route):
    """The first generator holds no reserve, and the third runs at its minimum of 10 MW."""
    never, dear = (
        {"reserve_cost": with_first(RESERVE_COST, price), "linear_cost": [5, 1.2, price]}
        for price in (1e12, DEAR)
    )
    quadratic = PAPER.system.grid.generators.costs.quadratic
    found = solve(build_layer(changed(PAPER.system, **never, quadratic_cost=quadratic), route))
    expected = solve(layer_for("paper", "structured"), **dear)
    assert found.cost == approx(expected.cost + 10 * (1e12 - DEAR), rel=1e-13)
    for field in ("reserve_cost", "generation", "participation", "prices"):
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-6)


@each_route
@pytest.mark.parametrize("price", NEVER)
def test_an_energy_price_that_says_never(route, price):
    """The generator must still run at its minimum of 10 MW, which is all that the price adds."""
    layer, reference = layer_for("paper", route), layer_for("paper", "structured")
    never, dear = (
        arguments_for(PAPER.system, linear_cost=with_first(LINEAR_COST, first))
        for first in (price, DEAR)
    )
    found, expected = np.array(outputs(layer, never)), np.array(outputs(reference, dear))
    assert found[0] == approx(expected[0] + 10 * (price - DEAR), rel=1e-12)
    np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-7, atol=1e-6)
    found, expected = jacobian(layer, never), jacobian(reference, dear)
    for name in found:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    ("route", "penalty"), [("cvxpylayers", 1e9), ("structured", 1e12), ("terms", 1e15)]
)
def test_a_penalty_that_says_never(route, penalty):
    layer = layer_for("paper", route, soft=True, penalty=penalty)

    def cost(radius):
        solution = layer(PAPER.mu, PAPER.sigma_sqrt, radius, 1.0)
        return solution.cost, solution.slack.penalty

    (value, paid), (slope, paid_slope) = jax.jvp(cost, (3.0,), (1.0,))
    assert value == approx(5181.2198, rel=1e-7) and slope == approx(163.127, rel=1e-5)
    assert paid == approx(0, abs=1e-6) and paid_slope == approx(0, abs=1e-6)


@functools.cache
def capped():
    """Each generator has a cap as a parameter, and an idle one as a constant."""
    cap = cp.Parameter(3, name="cap")

    def constraints(x):
        idle = np.array([np.inf, 1e10, 1e15])
        return [x.generation <= cap, x.generation <= idle, x.reserve_up >= -idle[::-1]]

    return dj.DRCCLayer(PAPER.system, constraints=constraints)


@pytest.mark.parametrize("idle", [1e4, 1e10, 1e13, 1e15, np.inf])
def test_idle_caps_in_a_users_constraints(idle):
    def outputs(radius, cap):
        solution = capped()(PAPER.mu, PAPER.sigma_sqrt, radius, 1.0, parameters={"cap": cap})
        return solution.cost, solution.generation

    (cost, generation), (by_radius, by_cap) = (
        function(3.0, np.full(3, idle))
        for function in (outputs, jax.grad(lambda *point: outputs(*point)[0], (0, 1)))
    )
    assert cost == approx(5181.2198, rel=1e-7) and by_radius == approx(163.127, rel=1e-5)
    np.testing.assert_allclose(generation, [104.871, 122.232, 110.497], atol=1e-3)
    assert not by_cap.any()
    cost, generation = outputs(3.0, np.array([100, idle, idle]))
    assert generation[0] == approx(100, abs=1e-7)
    assert cost == approx(outputs(3.0, np.array([100.0, 500, 500]))[0], rel=1e-9)


@each_route
@pytest.mark.parametrize("size", [1e29, 1e160, 1e200])
def test_an_absurd_value_gives_a_status_and_no_gradient(route, size):
    layer, usual = layer_for("paper", route), arguments_for(PAPER.system)
    for name in ("mu", "sigma_sqrt", "radius", "multiplier", "forecast", "load"):
        arguments = usual | {name: np.full_like(usual[name], size)}
        solution = layer(**arguments, throw=False)
        assert not solution.ok and np.isnan(solution.cost), name
        assert (solution.status == dj.Status.INVALID_INPUT) == (size > 1e30), name
        assert not any(part.any() for part in jacobian(layer, arguments).values()), name


@each_route
def test_absurd_values_together(route):
    layer, usual = layer_for("paper", route), arguments_for(PAPER.system)
    arguments = {name: np.full_like(value, 1e29) for name, value in usual.items()}
    assert not layer(**arguments, throw=False).ok
    assert not any(part.any() for part in jacobian(layer, arguments).values())


@each_route
@pytest.mark.parametrize("limit", [1e10, 1e15, 1e200, np.inf])
def test_huge_line_limits_are_no_limits(route, limit):
    layer, reference = layer_for("paper", route), layer_for("paper", "structured")
    huge, ample = (arguments_for(PAPER.system, line_limits=np.full(9, x)) for x in (limit, 1e3))
    assert_same(layer, huge, reference, ample)


@each_route
def test_a_coincidence_is_flagged_and_a_regular_point_is_not(route):
    """A limit that the optimum only just meets binds on one side and not on the other."""
    layer, rating = layer_for("paper", route), PAPER.system.grid.branches.rating
    regular = solve(layer)
    assert regular.ok and not regular.degenerate

    just_met = np.abs(regular.flow_mean) + 3 * np.asarray(regular.flow_std)
    touching = solve(layer, line_limits=np.where(np.arange(9) == 4, just_met, rating))
    assert touching.degenerate and touching.cost == approx(regular.cost, rel=1e-9)
    for share in (0.99, 1.01):
        parted = solve(layer, line_limits=np.where(np.arange(9) == 4, share * just_met, rating))
        assert parted.ok and not parted.degenerate
    assert not solve(layer, radius=100).degenerate


@each_route
def test_a_tie_is_flagged(route):
    """With equal reserve costs and no congestion, any participation is as good as another."""
    tied = solve(layer_for("paper", route), reserve_cost=np.ones(3), line_limits=np.full(9, 1e3))
    assert tied.ok and tied.degenerate
