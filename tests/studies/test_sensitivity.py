"""Each reported sensitivity against solving again."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import drcc_jax as dj
from tests.studies.shared import NAMES, STATS, factor, keywords, layer, study

STD = np.linalg.norm(STATS.sigma_sqrt, axis=1)
CORRELATION = 1 / STD[1]
START = {"mean": STATS.mu, "std": STD, "correlation": CORRELATION, "radius": 3.0, "eps": 0.05}
DISPATCH = ("generation", "participation", "reserve_up", "reserve_down")


def solve(**changes):
    at = START | changes
    multiplier = at.pop("multiplier", dj.multiplier("ca", at["eps"]))
    arguments = at["mean"], factor(at["std"], at["correlation"]), at["radius"], multiplier
    return layer()(*arguments, **keywords(**{key: at[key] for key in at.keys() - START.keys()}))


def cost(solution):
    return float(solution.cost)


def dispatch(solution):
    return np.concatenate([getattr(solution, name) for name in DISPATCH])


def slope(name, index=None, read=cost, sides=(-1, 1), step=1e-4, **start):
    value = (START | keywords() | {"multiplier": float(dj.multiplier("ca", 0.05))} | start)[name]
    direction = 1.0 if index is None else np.eye(len(value))[index]
    low, high = (read(solve(**start | {name: value + s * step * direction})) for s in sides)
    return (high - low) / (step * (sides[1] - sides[0]))


def study_at(**changes):
    at = START | changes
    stats = dj.Ellipsoid(at["mean"], factor(at["std"], at["correlation"]), at["radius"])
    return dj.sensitivity(layer(), stats, jacobian=False)


@pytest.mark.parametrize("site", [0, 1])
@pytest.mark.parametrize("name", ["mean", "std", "forecast"])
def test_site_gradients_and_jacobian_columns(name, site):
    assert_allclose(study().sites[f"cost_per_{name}"].iloc[site], slope(name, site), rtol=1e-4)
    column = study().jacobian[name, NAMES[site]]
    assert_allclose(column, slope(name, site, dispatch), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["radius", "multiplier", "eps"])
def test_risk_gradients_and_jacobian_columns(name):
    row = study().risk.loc[name]
    assert_allclose(row["derivative"], slope(name), rtol=1e-4)
    assert_allclose(row["cost_per_step"], slope(name) * row["step"], rtol=1e-4)
    assert_allclose(study().jacobian[name, ""], slope(name, read=dispatch), rtol=1e-4, atol=1e-5)


def test_correlation_gradient():
    correlation, per_tenth = study().correlations.loc[NAMES]
    assert_allclose([correlation, per_tenth], [CORRELATION, slope("correlation") / 10], rtol=1e-4)


@pytest.mark.parametrize("change", [[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
def test_covariance_gradient(change):
    sigma, step = STATS.sigma_sqrt @ STATS.sigma_sqrt.T, 1e-3 * np.array(change)
    low, high = (
        cost(layer().solve(STATS._replace(sigma_sqrt=np.linalg.cholesky(sigma + side * step))))
        for side in (-1, 1)
    )
    assert_allclose(np.sum(study().covariance.to_numpy() * step), (high - low) / 2, rtol=1e-4)


@settings(max_examples=5)
@given(angle=st.floats(0, 6.28), mirror=st.sampled_from([-1, 1]))
def test_no_table_depends_on_the_factor(angle, mirror):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [1, mirror]
    other = dj.sensitivity(layer(), STATS._replace(sigma_sqrt=STATS.sigma_sqrt @ turn))
    for name in ("sites", "correlations", "covariance", "risk", "jacobian"):
        pd.testing.assert_frame_equal(getattr(other, name), getattr(study(), name), atol=1e-6)


def test_bus_prices():
    expected = [slope("load", bus) for bus in range(9)]
    assert_allclose(study().buses["price"], expected, rtol=1e-5)
    assert list(study().buses.index) == list(range(1, 10))


def test_binding_constraints_and_their_shadow_prices():
    binding = study().binding
    assert binding.loc["line 8-2", ["limit", "row"]].tolist() == ["reverse flow", 6]
    savings = [-slope("line_limits", line) for line in range(9)]
    assert_allclose(study().lines["shadow_price"], savings, rtol=1e-4, atol=1e-5)
    assert_allclose(binding.loc["line 8-2", "shadow_price"], savings[6], rtol=1e-4)
    # A MW of room in a reserve constraint is a MW of reserve not bought. Generator 1 holds none.
    reserves = binding[binding["limit"].str.contains("reserve")]
    assert sorted(reserves["row"]) == [1, 1, 2, 2]
    assert_allclose(reserves["shadow_price"], layer().system.reserve_cost[reserves["row"]])


def test_line_margins_follow_from_the_flow_factors():
    solution, lines = study().solution, study().lines
    exposure = layer().system.site_factors - solution.flow_response[:, None]
    margin = 3 * dj.multiplier("ca", 0.05) * np.linalg.norm(exposure @ STATS.sigma_sqrt, axis=1)
    assert_allclose(lines["margin"], margin, atol=1e-8)
    assert_allclose(lines["mean_flow"], abs(solution.flows + exposure @ STATS.mu), atol=1e-8)
    assert lines.index[np.isclose(lines["loading_percent"], 100)].tolist() == ["line 8-2"]


@pytest.mark.parametrize("site", [0, 1])
def test_better_forecast(site):
    scale = np.where(np.arange(2) == site, 0.9, 1)
    saving = cost(solve()) - cost(solve(mean=scale * STATS.mu, std=scale * STD))
    assert_allclose(study().sites["better_forecast"].iloc[site], saving, rtol=1e-6)


def test_shares_are_the_path_integral_and_add_up():
    """Grow the errors in small steps, one site and then the other, in both orders."""

    def at(*scale):
        return cost(solve(mean=np.array(scale) * STATS.mu, std=np.array(scale) * STD))

    path = np.linspace(0, 1, 61) ** 2
    first = sum(
        at(new, old) - at(old, old) + at(new, new) - at(old, new)
        for old, new in itertools.pairwise(path)
    )
    sites, premium = study().sites, at(1, 1) - at(0, 0)
    assert_allclose(sites["share"].iloc[0], first / 2, rtol=1e-3)
    assert_allclose([sites["share"].sum(), study().premium], premium, rtol=1e-9)
    assert_allclose(sites["share_percent"].sum(), 100)
    euler = sites["mean"] @ sites["cost_per_mean"] + sites["std"] @ sites["cost_per_std"]
    assert abs(euler - premium) > 0.01 * premium


@pytest.mark.filterwarnings("error")
@settings(max_examples=8)
@given(seed=st.integers(0, 2**16))
def test_random_points_match_and_raise_no_false_alarm(seed):
    random = np.random.default_rng(seed)
    start = {
        "mean": random.normal(size=2),
        "std": random.uniform(0.5, 6, 2),
        "correlation": random.uniform(-0.9, 0.9),
    }
    found = study_at(**start)
    expected = [slope("std", site, **start) for site in (0, 1)]
    assert_allclose(found.sites["cost_per_std"], expected, rtol=1e-4, atol=1e-4)
    assert_allclose(found.sites["share"].sum(), found.premium, rtol=1e-8)


def test_perfectly_correlated_sites():
    found = study_at(correlation=1.0)
    expected = slope("correlation", sides=(-1, 0), step=1e-5, correlation=1.0)
    assert_allclose(found.correlations["cost_per_tenth"], expected / 10, rtol=1e-3)
    assert_allclose(found.sites["cost_per_std"].iloc[1], slope("std", 1, correlation=1.0), 1e-4)


def test_errors_that_cancel_have_an_unbounded_correlation_gradient():
    with pytest.warns(UserWarning) as caught:
        found = study_at(std=np.array([4.0, 4.0]), correlation=-1.0, mean=np.zeros(2))
    assert any("unbounded" in str(warning.message) for warning in caught)
    assert found.correlations["cost_per_tenth"].isna().all()


def test_a_site_that_never_varies():
    start = {"std": np.array([4.4, 0.0]), "correlation": 0.0, "mean": np.array([0.3, 0.0])}
    found = study_at(**start)
    assert_allclose(found.sites["cost_per_std"], [slope("std", 0, **start), 0], 1e-4, atol=1e-6)
    assert_allclose(found.sites["share"], [found.premium, 0], atol=1e-8)
    assert found.correlations.iloc[0].fillna(-9).tolist() == [-9, 0]
    rise = cost(solve(**start | {"std": np.array([4.4, 0.03])})) - cost(solve(**start))
    assert_allclose(found.covariance.iloc[1, 1], rise / 0.03**2, rtol=1e-3)


def test_no_uncertainty_gives_the_slope_for_an_increase():
    start = {"std": np.zeros(2), "correlation": 0.0, "mean": np.zeros(2)}
    with pytest.warns(UserWarning) as caught:
        found = study_at(**start)
    assert "one-sided" in str(caught[0].message)
    expected = [slope("std", site, sides=(0, 1), step=1e-3, **start) for site in (0, 1)]
    assert_allclose(found.sites["cost_per_std"], expected, rtol=1e-3)
    assert found.kinks.loc["std", "below"].isna().all()
    assert_allclose(found.sites["share"], 0, atol=1e-6)


def test_a_kink_is_reported_with_both_slopes():
    """Where the mean surplus equals the margin, the up reserve has just fallen to zero."""
    margin = 3 * float(dj.multiplier("ca", 0.05)) * np.linalg.norm(STATS.sigma_sqrt.sum(axis=0))
    mean = np.array([0, margin])
    with pytest.warns(UserWarning, match="kink of the cost"):
        found = dj.sensitivity(layer(), STATS._replace(mu=mean))
    for name, site in (("mean", 0), ("std", 1), ("radius", None)):
        both = [slope(name, site, sides=sides, mean=mean) for sides in ((-1, 0), (0, 1))]
        label = name, "" if site is None else NAMES[site]
        assert_allclose(found.kinks.loc[label], both, rtol=2e-3, atol=2e-3)
        assert found.jacobian[label].isna().all()
    assert found.risk.loc["radius", "derivative"] == found.kinks.loc[("radius", ""), "above"]
    assert "forecast" not in found.kinks.index.get_level_values(0)


def test_a_kink_of_the_dispatch_alone_is_reported():
    """Where generator 2 starts to balance, the cost is smooth but the dispatch turns."""
    idle, active = 1.0, 2.0
    for _ in range(25):
        radius = (idle + active) / 2
        balances = solve(radius=radius).participation[1] > 1e-7
        idle, active = (idle, radius) if balances else (radius, active)
    with pytest.warns(UserWarning, match="dispatch is at a kink"):
        found = dj.sensitivity(layer(), STATS._replace(radius=active))
    assert found.kinks.empty


def test_a_formulation_that_ignores_the_radius():
    found = dj.sensitivity(layer(), STATS, 0.05, "gaussian")
    low, high = (cost(layer().solve(STATS, eps, "gaussian")) for eps in (0.04999, 0.05001))
    assert_allclose(found.risk.loc["eps", "derivative"], (high - low) / 2e-5, rtol=1e-4)
    assert found.risk.loc["radius", "derivative"] == 0
    assert not found.jacobian["radius"].any()
    assert not found.warnings


def test_a_given_multiplier_has_no_eps():
    found = dj.sensitivity(layer(), STATS, multiplier=1.0)
    assert list(found.risk.index) == ["radius", "multiplier"]
    assert "eps" not in found.jacobian.columns.get_level_values(0)
    assert_allclose(found.risk.loc["radius", "derivative"], 163.127, rtol=1e-5)


def test_values_by_constraint_move_by_a_common_factor():
    eps = dj.PerConstraint(0.02, 0.03, 0.04, 0.05, 0.06, np.linspace(0.05, 0.2, 9))
    found = dj.sensitivity(layer(), STATS, eps, "ca", jacobian=False)
    low, high = (
        cost(layer().solve(STATS, jax.tree.map(lambda value, by=by: value * by, eps)))
        for by in (0.999, 1.001)
    )
    assert found.risk.loc["eps", "value"] == 1
    assert_allclose(found.risk.loc["eps", "derivative"], (high - low) / 0.002, rtol=1e-4)
    assert_allclose(*found.risk["derivative"].iloc[:2] * [3, 1])
    assert_allclose(found.lines.loc["line 8-2", "loading_percent"], 100)


def test_one_site_in_soft_mode():
    """The margin is more than the generators can hold, so the slack's penalty sets the slope."""
    paper = layer().system
    soft = dj.DRCCLayer(dj.System(paper.grid, [2], [66.8], paper.reserve_cost), soft=True)
    stats = dj.Ellipsoid(np.array([1.0]), np.array([[-120.0]]), 3.0)
    found = dj.sensitivity(soft, stats, jacobian=False)
    low, high = (cost(soft.solve(stats._replace(sigma_sqrt=[[x]]))) for x in (119.99, 120.01))
    assert found.solution.slack.penalty > 1
    assert_allclose(found.sites["cost_per_std"], (high - low) / 0.02, rtol=1e-4)
    assert_allclose(found.covariance * 2 * 120, (high - low) / 0.02, rtol=1e-4)
    assert_allclose(found.sites["share_percent"], 100)
    assert found.correlations.empty


def test_the_study_is_float64_with_x64_off():
    with jax.enable_x64(False):
        found = dj.sensitivity(layer(), STATS, jacobian=False)
    pd.testing.assert_frame_equal(found.sites, study().sites, rtol=1e-10)


def test_an_infeasible_point_raises():
    with pytest.raises(dj.SolveError, match="infeasible"):
        study_at(radius=100.0)


@pytest.mark.parametrize(
    ("stats", "options", "cause"),
    [
        (STATS, {"eps": 0.4}, "eps must be in"),
        (STATS, {"eps": 0.05, "multiplier": 1.0}, "not both"),
        (STATS, {"throw": False}, "throw"),
        (STATS._replace(radius=-1.0), {}, "radius"),
        (STATS._replace(mu=np.array([np.nan, 0])), {}, "mu"),
        (STATS._replace(mu=np.zeros(3)), {}, "shapes"),
        (np.zeros((10, 2)), {}, "Ellipsoid"),
    ],
)
def test_bad_input_is_named(stats, options, cause):
    with pytest.raises(dj.InputError, match=cause):
        dj.sensitivity(layer(), stats, **options)
