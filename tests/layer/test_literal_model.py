import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drcc_jax as dj
from tests.layer.calls import solve
from tests.layer.literal import solve_literally
from tests.layer.systems import BACKENDS, ROUTES, approx, layer_for, random_statistics

seeds = st.integers(0, 2**32 - 1)


def assert_same_optimum(name, mu, sigma_sqrt, kappa):
    expected = solve_literally(layer_for(name, BACKENDS[0]).system, mu, sigma_sqrt, kappa)
    for route in ROUTES:
        solution = solve(
            layer_for(name, route), mu=mu, sigma_sqrt=sigma_sqrt, radius=1, multiplier=kappa
        )
        if expected is None:
            assert solution.status == dj.Status.INFEASIBLE
        else:
            assert solution.cost == approx(expected.cost, rel=1e-7)


@pytest.mark.parametrize("name", ["meshed", "awkward"])
@given(
    seed=seeds,
    kappa=st.sampled_from([0.0, 0.05, 1.0, 2.0, 4.0, 30.0]),
    rank=st.integers(1, 5),
    bias=st.sampled_from([0.0, 1.0, 8.0]),
)
def test_random_statistics(name, seed, kappa, rank, bias):
    system = layer_for(name, BACKENDS[0]).system
    mu, sigma_sqrt = random_statistics(system, np.random.default_rng(seed), rank)
    assert_same_optimum(name, bias * mu, sigma_sqrt, kappa)


@settings(max_examples=10)
@given(seed=seeds)
def test_a_multiplier_for_each_constraint(seed):
    rng, system = np.random.default_rng(seed), layer_for("awkward", BACKENDS[0]).system
    sizes = [len(system.grid.generators.bus)] * 4 + [len(system.grid.branches.rating)] * 2
    kappa = dj.PerConstraint(*(rng.uniform(0, 3, size) for size in sizes))
    assert_same_optimum("awkward", *random_statistics(system, rng), kappa)


@pytest.mark.parametrize("route", ROUTES)
def test_every_field_on_a_congested_grid(route):
    layer = layer_for("meshed", route)
    mu, sigma_sqrt = random_statistics(layer.system, np.random.default_rng(0))
    solution = solve(layer, radius=2, multiplier=1.5)
    expected = solve_literally(layer.system, mu, sigma_sqrt, 3.0)
    assert np.ptp(expected.prices) > 1
    for field, value in vars(expected).items():
        np.testing.assert_allclose(getattr(solution, field), value, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("route", ROUTES)
def test_islands_balance_their_own_load_and_errors(route):
    layer = layer_for("awkward", route)
    system, grid = layer.system, layer.system.grid
    solution = solve(layer, radius=1, multiplier=2)
    np.testing.assert_allclose(np.bincount(system.generator_island, solution.participation), 1)

    net = -(grid.buses.load + grid.buses.shunt) * grid.buses.in_service
    np.add.at(net, grid.generators.bus, solution.generation)
    np.add.at(net, system.site_bus, system.forecast)
    np.add.at(net, [1, 9], [-solution.dc_flows[0], 0.98 * solution.dc_flows[0] - 0.5])
    np.add.at(net, grid.branches.from_bus, -solution.flows)
    np.add.at(net, grid.branches.to_bus, solution.flows)
    np.testing.assert_allclose(net, 0, atol=1e-7)
    assert solution.generation[3] == 15 and solution.participation[6] == 0
    assert solution.generation[5] == solution.flows[14] == solution.prices[13] == 0


def test_flow_statistics_are_those_of_sampled_errors():
    layer, rng = layer_for("awkward", BACKENDS[0]), np.random.default_rng(0)
    system = layer.system
    mu, sigma_sqrt = random_statistics(system, rng)
    solution = solve(layer, radius=1, multiplier=2)
    # These ten points have exactly the mean μ and the covariance Σ.
    errors = mu + np.sqrt(5) * np.vstack([sigma_sqrt.T, -sigma_sqrt.T])
    totals = (errors @ system.island_sites.T)[:, system.power_flow.branch_island]
    flows = solution.flows + errors @ system.site_factors.T - solution.flow_response * totals
    np.testing.assert_allclose(solution.flow_mean, flows.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(solution.flow_std, flows.std(axis=0), atol=1e-9)
    assert np.all(solution.flow_mean + 2 * solution.flow_std <= solution.flow_max + 1e-6)


def test_one_bus_and_no_branch():
    unit = [1, 0, 0, 0, 0, 1, 100, 1, 250, 10]
    grid = dj.read_grid({"baseMVA": 100, "bus": [[1, 3, 90, 0, 0]], "gen": [unit], "branch": []})
    system = dj.System(grid, [1], [20], reserve_cost=5, linear_cost=20)
    solution = dj.DRCCLayer(system)([1], [[4]], 3, 1)
    assert solution.cost == approx(20 * 70 + 5 * (11 + 13))
    assert solution.flows.shape == (0,)
    assert dj.reliability(system, solution, [[0.0], [12.0], [14.0], [-12.0]]).joint == 0.5
