import copy

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drcc_jax as dj
from drcc_jax.grid.flow import PowerFlow
from drcc_jax.opf import lines
from tests.layer.systems import approx, case, grid_with, layer_for, meshed_branches


def random_grid(seed, size):
    rng = np.random.default_rng(seed)
    branches = meshed_branches(rng, np.array_split(np.arange(size), 2), size // 8)
    branches.reactance[[1, 5]] = 0
    branches.reactance[3::50] *= -0.3
    branches.shift[::7] = 0.05
    return grid_with(rng, size, branches, [0]), rng


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([40, 400, 900]))
def test_flows_obey_both_of_kirchhoffs_laws(seed, size):
    grid, rng = random_grid(seed, size)
    flow, branches = PowerFlow(grid), grid.branches
    injections = rng.normal(size=(2, size // 2))
    injections = (injections - injections.mean(axis=1, keepdims=True)).ravel()
    flows = flow.flows(injections[:, None])[:, 0] + flow.shift_flows
    ends = np.eye(size)[branches.from_bus] - np.eye(size)[branches.to_bus]
    np.testing.assert_allclose(ends.T @ flows, injections, atol=1e-7)
    drops = branches.reactance * flows + branches.shift * grid.base_mva
    np.testing.assert_allclose(ends @ np.linalg.lstsq(ends, drops)[0], drops, atol=1e-7)


def test_jax_gives_the_same_map_and_its_transpose():
    grid, rng = random_grid(0, 900)
    flow = PowerFlow(grid)
    injections, weights = rng.normal(size=(900, 2)), rng.normal(size=(len(flow.shift_flows), 2))
    np.testing.assert_allclose(jax.jit(flow.flows)(injections), flow.flows(injections), atol=1e-9)
    transposed = np.vdot(jax.jit(flow.sensitivities)(weights), injections)
    assert transposed == approx(np.vdot(weights, flow.flows(injections)))


def test_a_loop_of_zero_reactances_is_named():
    grid, _ = random_grid(0, 40)
    grid.branches.reactance[:20] = 0
    with pytest.raises(dj.InputError, match=r"zero reactance form a loop.*line 0"):
        PowerFlow(grid)


def test_rows_that_are_solved_for_equal_rows_that_are_tabled(monkeypatch):
    _, system, mu, sigma_sqrt = case("case300_ieee")
    arguments = {"mu": mu, "sigma_sqrt": sigma_sqrt, "radius": 1.0, "multiplier": 3.0}
    arguments["load"] = 0.8 * system.grid.buses.load
    tabled = layer_for("case300_ieee", "cvxpylayers")(**arguments)
    monkeypatch.setattr(lines, "_LARGEST_TABLE", 0)
    np.testing.assert_allclose(
        dj.DRCCLayer(copy.copy(system))(**arguments).flows, tabled.flows, atol=1e-6
    )
