"""Outages on every route, against networks that are rebuilt for each outage.

The system has two islands, a DC line, phase shifters, parallel lines, and a zero and a negative
reactance, and can lose any of its branches.
"""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drcc_jax as dj
from experiments.rebuilt import Problem, Rebuilt
from tests.layer.calls import arguments_for, assert_jacobian_matches, solve
from tests.layer.systems import ROUTES, approx, layer_for, random_statistics, system_for

SYSTEM = system_for("secure awkward")
PENALTY = 500.0
each_route = pytest.mark.parametrize("route", ROUTES)
seeds = st.integers(0, 2**32 - 1)
# The twin generators tie, so their costs are moved apart.
COSTS = SYSTEM.grid.generators.costs
UNTIED = {
    "linear_cost": COSTS.linear + 0.1 * np.arange(10),
    "quadratic_cost": COSTS.quadratic + 0.001,
}


@functools.cache
def rebuilt(name="secure awkward", penalty=None):
    return Rebuilt(system_for(name), penalty)


def random_problem(system, seed, kappa, share=1.0):
    rng = np.random.default_rng(seed)
    limits = share * system.outage_limits * rng.uniform(0.95, 1.1, len(system.outage_limits))
    statistics = random_statistics(system, rng, rng.integers(1, 6))
    return Problem(*statistics, kappa, outage_limits=limits)


def solve_problem(layer, problem, **changes):
    mu, sigma_sqrt, kappa, *_, limits = problem
    changes |= {"radius": kappa, "multiplier": 1, "outage_limits": limits}
    return solve(layer, mu=mu, sigma_sqrt=sigma_sqrt, **changes)


def assert_optimal(solution, peer, problem, expected):
    if expected.status.startswith("infeasible"):
        assert solution.status == dj.Status.INFEASIBLE
    else:
        assert solution.cost == approx(expected.cost, rel=1e-7)
        assert peer.violation(problem, solution) < 1e-6


def test_the_system_loses_its_odd_branches_and_outages_cost_something():
    assert {0, 3, 5, 9, 13} <= set(SYSTEM.outages) and SYSTEM.grid.branches.reactance[3] == 0
    layer = layer_for("secure awkward", "structured")
    unlimited = solve(layer, outage_limits=np.full(len(SYSTEM.outage_limits), np.inf))
    assert unlimited.cost == approx(solve(layer_for("awkward", "structured")).cost, rel=1e-10)
    assert solve(layer).cost > unlimited.cost + 1


@settings(max_examples=15)
@given(seed=seeds, kappa=st.sampled_from([0.0, 0.5, 2.0, 3.0, 30.0]))
def test_random_statistics_and_limits(seed, kappa):
    problem = random_problem(SYSTEM, seed, kappa)
    expected = rebuilt().solve(problem)
    for route in ROUTES:
        solution = solve_problem(layer_for("secure awkward", route), problem)
        assert_optimal(solution, rebuilt(), problem, expected)


@settings(max_examples=5)
@given(seed=seeds)
def test_a_multiplier_for_each_constraint(seed):
    rng, sizes = np.random.default_rng(seed), [10] * 4 + [len(SYSTEM.outage_limits)] * 2
    kappa = dj.PerConstraint(*(rng.uniform(0, 3, size) for size in sizes))
    problem = Problem(*random_statistics(SYSTEM, rng), kappa)
    solution = layer_for("secure awkward", "structured")(*problem[:2], 1.0, kappa)
    assert_optimal(solution, rebuilt(), problem, rebuilt().solve(problem))


@pytest.mark.parametrize("route", ROUTES)
def test_every_output_in_every_argument_and_the_prices(route):
    layer, arguments = layer_for("secure awkward", route), arguments_for(SYSTEM, **UNTIED)
    # Parallel lines 0 and 13 are alike, so their limits are moved apart too.
    arguments["outage_limits"] = arguments["outage_limits"] + 0.01 * np.arange(19)
    arguments["line_limits"] = arguments["line_limits"] + 0.01 * np.arange(19)
    slopes = assert_jacobian_matches(
        layer, arguments, peer=layer_for("secure awkward", "structured")
    )

    solution = layer(**arguments)
    branch, lost, direction, price = (np.asarray(part) for part in solution.outage_prices)
    binds = branch >= 0
    assert binds.any() and np.all(price[binds] > 0) and not price[~binds].any()
    np.testing.assert_allclose(solution.prices, slopes["load"][0], atol=1e-8)
    by_branch = np.bincount(branch[binds], price[binds], 19)
    np.testing.assert_allclose(by_branch, -slopes["outage_limits"][0], atol=1e-8)
    problem = Problem(
        arguments["mu"], arguments["sigma_sqrt"], 2.4, outage_limits=arguments["outage_limits"]
    )
    states = 1 + np.searchsorted(SYSTEM.outages, lost[binds])
    excess = rebuilt().flow_excess(problem, solution)[states, direction[binds], branch[binds]]
    np.testing.assert_allclose(excess, 0, atol=1e-7)


@each_route
def test_a_warm_start_gives_the_same_answer_in_fewer_steps(route):
    layer = layer_for("secure awkward", route)
    nearby, cold = solve(layer, **UNTIED), solve(layer, radius=2.01, **UNTIED)
    warm = layer(**arguments_for(SYSTEM, radius=2.01, **UNTIED), warm_start=nearby)
    np.testing.assert_allclose(warm.generation, cold.generation, atol=1e-6)
    assert warm.iterations <= cold.iterations
    assert route == "cvxpylayers" or 2 * warm.iterations <= cold.iterations


def test_a_batch_with_x64_off():
    layer, arguments = layer_for("secure awkward", "structured"), arguments_for(SYSTEM, **UNTIED)

    def cost(share):
        limits = share * arguments["outage_limits"].clip(max=1e4)
        solution = layer(**arguments | {"outage_limits": limits}, throw=False)
        return solution.cost, solution.status

    shares = np.array([1.0, 0.1, 1.02])
    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))
        (costs, statuses), slopes = batch(shares)
    assert costs.dtype == np.float32 and statuses.tolist() == [0, dj.Status.INFEASIBLE, 0]
    np.testing.assert_allclose(costs, [cost(share)[0] for share in shares], rtol=1e-6)
    expected = [(cost(share + 1e-6)[0] - cost(share - 1e-6)[0]) / 2e-6 for share in shares]
    np.testing.assert_allclose(slopes, np.nan_to_num(expected), rtol=1e-4)
    assert slopes[0] < 0


@pytest.mark.parametrize(("kappa", "share"), [(1.0, 2.0), (2.0, 0.6), (40.0, 0.3)])
def test_soft_mode(kappa, share):
    peer = rebuilt("secure meshed", PENALTY)
    problem = random_problem(peer.system, 0, kappa, share)
    expected = peer.solve(problem)
    for route in ROUTES:
        layer = layer_for("secure meshed", route, soft=True, penalty=PENALTY)
        solution = solve_problem(layer, problem)
        assert_optimal(solution, peer, problem, expected)
        worst = np.maximum(peer.flow_excess(problem, solution)[1:].max(axis=0), 0).sum(axis=0)
        np.testing.assert_allclose(solution.outage_overload, worst, atol=1e-6)
        assert (worst.max() > 1e-3) == (share < 1)


def test_gradients_in_soft_mode():
    layer = layer_for("secure meshed", "structured", soft=True, penalty=PENALTY)
    arguments = arguments_for(layer.system, outage_limits=0.6 * layer.system.outage_limits)
    assert layer(**arguments).outage_overload.max() > 1
    assert_jacobian_matches(layer, arguments, only=["mu", "radius", "load", "outage_limits"])


def test_users_terms():
    def constraints(x):
        return [x.participation <= 0.7, x.generation[0] + x.dc_flows[0] <= 90]

    def cost(x):
        return 0.05 * cp.sum_squares(x.reserve_up)

    layer = dj.DRCCLayer(SYSTEM, constraints=constraints, cost=cost)
    problem = Problem(*random_statistics(SYSTEM, np.random.default_rng(0)), 2.0)

    def solution(share):
        limits = share * SYSTEM.outage_limits.clip(max=1e4)
        return layer(*problem[:3], 1.0, outage_limits=limits)

    found, slopes = jax.jvp(solution, (1.0,), (1.0,))
    assert_optimal(found, rebuilt(), problem, rebuilt().solve(problem, constraints, cost))
    below, above = (
        rebuilt().solve(problem._replace(outage_limits=s * SYSTEM.outage_limits), constraints, cost)
        for s in (1 - 1e-4, 1 + 1e-4)
    )
    assert slopes.cost == approx((above.cost - below.cost) / 2e-4, rel=1e-4) and slopes.cost < 0
