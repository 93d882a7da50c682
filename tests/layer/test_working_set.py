"""Overflow, warm starts, the fallback, and a slice of the sweep against Clarabel."""

import copy

import jax
import numpy as np
import pytest

import drcc_jax as dj
from drcc_jax.backends import seed
from drcc_jax.backends.kernel import entries
from drcc_jax.backends.kernel.structures import STATUS
from experiments import solver_sweep
from experiments.peers.expert_loop import ExpertLoop
from tests.layer.systems import BACKENDS, PAPER, ROUTES, approx, case, central_difference, layer_for


def binding_lines(solution):
    return sum(np.count_nonzero(prices) for prices in solution.shadow_prices[4:])


@pytest.mark.parametrize("route", ROUTES)
def test_more_binding_lines_than_the_first_capacity(route):
    layer, (_, system, mu, sigma_sqrt) = layer_for("case118_ieee", route), case("case118_ieee")
    rating = 0.7 * system.grid.branches.rating

    def solve(radius, **keywords):
        return layer(mu, sigma_sqrt, radius[0], 1.0, line_limits=rating, **keywords)

    radius = np.array([2.0])
    solution = solve(radius)
    assert binding_lines(solution) > layer.capacity
    assert not solution.fallback
    expected = ExpertLoop(system)(mu, sigma_sqrt, 2.0, rating=rating)
    assert solution.cost == approx(expected.cost, rel=1e-7)
    assert solve(radius + 0.01, warm_start=solution).cost == approx(solve(radius + 0.01).cost)
    _, slope = jax.jvp(lambda r: solve(r).generation, (radius,), (np.ones(1),))
    expected = central_difference(lambda r: solve(r).generation, radius)[:, 0]
    np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-5)


def test_gradients_in_a_batch_of_which_only_some_items_overflow():
    layer = layer_for("case118_ieee", "structured")
    _, system, mu, sigma_sqrt = case("case118_ieee")

    def solve(share):
        return layer(mu, sigma_sqrt, 2.0, 1.0, line_limits=share * system.grid.branches.rating)

    def loss(share):
        solution = solve(share)
        return solution.cost + solution.generation @ np.arange(len(solution.generation))

    assert binding_lines(solve(0.7)) > layer.capacity >= binding_lines(solve(1.0))
    slopes = jax.vmap(jax.grad(loss))
    for shares in (np.array([1.0, 0.7]), np.array([1.0, 1.01])):
        expected = [(loss(share + 1e-6) - loss(share - 1e-6)) / 2e-6 for share in shares]
        np.testing.assert_allclose(slopes(shares), expected, rtol=1e-5)


def test_overflow_of_the_result_slots_is_a_status_and_never_an_answer(monkeypatch):
    monkeypatch.setattr(seed, "_MOST_SLOTS", 1)
    _, system, mu, sigma_sqrt = case("case118_ieee")
    layer = dj.DRCCLayer(copy.copy(system), capacity=1)
    with pytest.raises(dj.SolveError, match="larger capacity"):
        layer(mu, sigma_sqrt, 2.0, 1.0, line_limits=0.7 * system.grid.branches.rating)


def test_a_warm_start_gives_the_same_answer_in_fewer_steps():
    layer, (_, _, mu, sigma_sqrt) = layer_for("case300_ieee", "structured"), case("case300_ieee")
    nearby, cold = layer(mu, sigma_sqrt, 1.0, 3.0), layer(mu, sigma_sqrt, 1.0, 3.05)
    warm = layer(mu, sigma_sqrt, 1.0, 3.05, warm_start=nearby)
    np.testing.assert_allclose(warm.generation, cold.generation, atol=1e-6)
    assert 3 * warm.iterations <= cold.iterations

    foreign = layer_for("paper", "structured")(PAPER.mu, PAPER.sigma_sqrt, 1.0, 3.0)
    for start in (layer(-mu, sigma_sqrt, 1.0, 0.1), foreign):
        again = layer(mu, sigma_sqrt, 1.0, 3.05, warm_start=start)
        assert again.cost == approx(cold.cost, rel=1e-10)


def test_an_answer_that_cannot_be_verified_goes_to_clarabel_and_says_so(monkeypatch):
    layer, search = layer_for("paper", "structured"), entries.search

    def stalling(network, instances, starts, records, own=True):
        search(network, instances, starts, records, False)
        if own:
            records[:, STATUS] = dj.Status.STALLED

    monkeypatch.setattr(entries, "search", stalling)
    solution = layer(PAPER.mu, PAPER.sigma_sqrt, 3.0, 1.0)
    assert solution.ok and solution.fallback
    assert solution.cost == approx(5181.2198, rel=1e-7)


def test_the_all_lines_problem_is_never_built():
    layer = layer_for("case1354_pegase", "cvxpylayers")
    assert layer.problem.is_dpp() and type(layer.cvxpy_layer).__mro__[1].__name__ == "CvxpyLayer"
    assert sum(parameter.size for parameter in layer.problem.parameters()) < 20_000


@pytest.mark.parametrize(
    ("setting", "backend"),
    [
        (solver_sweep.Setting("case73_ieee_rts__api", 12, 40, True, 2), "structured"),
        (solver_sweep.Setting("case39_epri__sad", 1, 40), "cvxpylayers"),
    ],
)
def test_a_slice_of_the_sweep(setting, backend):
    counts = solver_sweep.run(setting, [backend])[backend]
    assert counts["solved"] >= 10 and counts["infeasible"] >= 3
    assert counts["wrong"] == counts["falsely infeasible"] == counts["no answer, feasible"] == 0


def test_hundreds_of_units_whose_costs_nearly_tie():
    """The fifteenth problem leaves over 200 limits in doubt at the solvers' usual accuracy."""
    found = solver_sweep.run(solver_sweep.Setting("case2383wp_k", 200, 15), BACKENDS)
    for backend in BACKENDS:
        counts = found[backend]
        assert counts["solved"] + counts["infeasible"] == 15
        assert counts["wrong"] == counts["falsely infeasible"] == 0


def test_infeasibility_is_proved_where_the_costs_hinder_the_proof():
    counts = solver_sweep.run(solver_sweep.Setting("case39_epri__sad", 5), ["structured"])
    assert counts["structured"]["infeasible"] == 32 and not counts["structured"]["no answer"]
