"""Slopes in reactances and outage limits, against differences of rebuilt systems."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import drcc_jax as dj
from drcc_jax.studies.network import line_table
from drcc_jax.studies.point import operating_point
from experiments.cases import load_case
from tests.studies import shared
from tests.studies.shared import STATS, rebuilt, secure_layer

PAPER = dj.paper_system()
ONE_SITE = dj.Ellipsoid(np.array([0.5]), np.array([[15.0]]), 3.0)
TIGHT = np.array([250, 250, 150, 300, 150, 250, 250, 75, 250.0])


def at(row, value, default=0.0):
    return np.where(np.arange(9) == row, value, default)


def twice(system):
    """Two islands, each a copy of the system, the second with less load."""
    grid, count = system.grid, len(system.grid.buses.number)

    def doubled(table):
        columns = {}
        for name, value in vars(table).items():
            shift = count if name in ("bus", "from_bus", "to_bus", "number") else 0
            if dataclasses.is_dataclass(value):
                columns[name] = doubled(value)
            elif isinstance(value, np.ndarray):
                other = value + shift if shift else 0.97 * value if name == "load" else value
                columns[name] = np.concatenate([value, other])
            elif value is not None:
                columns[name] = value * 2
        return dataclasses.replace(table, **columns)

    tables = {name: doubled(getattr(grid, name)) for name in ("buses", "generators", "branches")}
    reserve_cost = np.tile(system.reserve_cost, 2)
    return dj.System(dataclasses.replace(grid, **tables), [2, 8 + count], [120, 130], reserve_cost)


def meshed(scale=1.0, **branches):
    """Five buses with two loops, so that one is left after an outage."""
    case = load_case("case5_pjm", 2)
    limits = scale * case.system.grid.branches.rating
    system = rebuilt(case.system, branches, outages="all", outage_limits=limits)
    return system, dj.Ellipsoid(case.mu, case.sigma_sqrt, 3.0)


CASES = {
    "outages and a shifter": lambda: meshed(shift=np.eye(6)[2] * 0.01),
    "angle limit": lambda: (rebuilt(PAPER, {"angle_max": at(7, 0.13, np.inf)}), STATS),
    "zero reactance": lambda: (
        rebuilt(PAPER, {"rating": TIGHT, "reactance": at(4, 0, PAPER.grid.branches.reactance)}),
        STATS,
    ),
    "islands": lambda: (twice(rebuilt(PAPER, {"rating": TIGHT})), STATS),
    "steady flow": lambda: (
        dj.System(rebuilt(PAPER, {"rating": TIGHT}).grid, [7], [100], [3, 4, 5]),
        ONE_SITE,
    ),
}


def whole_problem_cost(system, stats, reactance):
    problem = dj.cvxpy_problem(rebuilt(system, {"reactance": reactance}))
    problem.param_dict["mu"].value = stats.mu
    problem.param_dict["scaled_sigma_sqrt"].value = stats.radius * stats.sigma_sqrt
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    return problem.solve(solver="CLARABEL", ignore_dpp=True, **tight)


def lines_of(layer, stats):
    point = operating_point(layer, stats, None, None, 1.0, {})
    return line_table(point, jax.device_get(point.solve(throw=True)))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", CASES)
def test_slopes_in_reactance_match_differences(name):
    system, stats = CASES[name]()
    lines = lines_of(dj.DRCCLayer(system, "structured"), stats)
    reactance = system.grid.branches.reactance
    expected = [
        np.subtract(*(whole_problem_cost(system, stats, reactance + x) for x in (step, -step)))
        / 2e-5
        for step in 1e-5 * np.eye(len(reactance))
    ]
    assert np.abs(expected).max() > 10
    assert_allclose(lines["cost_per_reactance"], expected, rtol=1e-3, atol=0.1)
    if name == "steady flow":
        assert (lines["margin"][lines["shadow_price"] > 0] < 1e-8).all()


def test_slopes_in_reactance_hold_in_soft_mode():
    system, stats = meshed(scale=0.3)

    def layer(step):
        changed = rebuilt(system, {"reactance": system.grid.branches.reactance + step})
        return dj.DRCCLayer(changed, "structured", soft=True, penalty=30.0)

    step = 1e-6 * np.random.default_rng(0).normal(size=6)
    high, low = (layer(x)(*stats, 1.0) for x in (step, -step))
    assert high.outage_overload.sum() > 1
    assert abs(high.cost - low.cost) > 1e-3
    slopes = lines_of(layer(0.0), stats)["cost_per_reactance"]
    assert_allclose(slopes @ step, (high.cost - low.cost) / 2, rtol=1e-4)


def test_a_study_prices_outage_limits_under_strict_promotion():
    layer = secure_layer()
    limits = layer.system.outage_limits
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        study = dj.sensitivity(layer, STATS, outage_limits=limits)
    name = study.lines["outage_shadow_price"].idxmax()
    line = study.lines.loc[name]
    assert f"{name} after the loss of {line['worst_outage']}" in study.binding.index
    assert_allclose(line["outage_loading_percent"], 100)
    costs = dj.sweep(
        layer, STATS, "outage_limits", line["outage_limit"] + np.r_[-0.01, 0.01], at=name
    )
    assert_allclose(-np.diff(costs["cost"]) / 0.02, line["outage_shadow_price"], rtol=1e-5)


@pytest.mark.parametrize(("keyword", "value"), [("pmax", 60.0), ("pmin", 140.0)])
def test_generator_limits_can_be_swept(keyword, value):
    layer = shared.layer()
    limits = np.where([0, 0, 1], value, getattr(PAPER.grid.generators, keyword))
    swept = dj.sweep(layer, STATS, keyword, [value], at=2)["cost"]
    assert_allclose(swept, layer.solve(STATS, **{keyword: limits}).cost)
    assert swept.iloc[0] > layer.solve(STATS).cost + 1
