"""Values that others computed: Clarabel on the full problem, the paper's table, and PYPOWER."""

import itertools

import jax
import numpy as np
import pytest
from pypower.api import case30, case300, ppoption, rundcopf

import drcc_jax as dj
from tests.layer.systems import BACKENDS, PAPER, ROUTES, approx, case, layer_for

each_route = pytest.mark.parametrize("route", ROUTES)
REFERENCES = {
    "paper": (5181.2198, 163.127),
    "case118_ieee": (83590.395, 480.710),
    "case300_ieee": (440605.24, 2775.165),
    "case1354_pegase": (1055610.27, 3586.727),
    "case2383wp_k": (1482593.14, 6430.757),
}


@pytest.mark.parametrize(
    ("name", "route"),
    [*itertools.product(REFERENCES, BACKENDS), ("paper", "traced"), ("case118_ieee", "traced")],
)
def test_cost_and_its_slope_in_kappa(name, route):
    cost, slope = REFERENCES[name]
    layer, (_, _, mu, sigma_sqrt) = layer_for(name, route), case(name)
    value, gradient = jax.value_and_grad(lambda k: layer(mu, sigma_sqrt, 1.0, k).cost)(3.0)
    assert value == approx(cost, rel=1e-6)
    assert gradient == approx(slope, rel=1e-4)


@each_route
def test_dispatch_of_the_paper_system(route):
    solution = layer_for("paper", route)(PAPER.mu, PAPER.sigma_sqrt, 1.0, 3.0)
    np.testing.assert_allclose(solution.generation, [104.871, 122.232, 110.497], atol=1e-3)
    assert solution.ok and not solution.fallback and solution.residual < 1e-8


@each_route
@pytest.mark.parametrize(
    ("formulation", "eps", "average"),
    [
        ("gaussian", 0.05, 4906),
        ("gaussian", 0.10, 4861),
        ("ra", 0.05, 6046),
        ("ra", 0.10, 5885),
        ("ca", 0.05, 6104),
        ("ca", 0.10, 5994),
        ("bm", 0.05, 6211),
    ],
)
def test_table_one_of_the_paper(route, formulation, eps, average):
    stats = dj.Ellipsoid(np.zeros(2), 3.7586 * np.eye(2), 11.191)
    cost = layer_for("paper", route).solve(stats, eps, formulation).cost
    assert cost == approx(average, abs=2)


def congested_case30():
    ppc = case30()
    ppc["branch"][:, 5] *= 0.72
    return ppc


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("build", [congested_case30, case300])
def test_without_uncertainty_it_is_the_dc_opf(backend, build):
    expected = rundcopf(build(), ppoption(VERBOSE=0, OUT_ALL=0))
    assert expected["success"]
    grid = dj.read_grid(build())
    layer = dj.DRCCLayer(dj.System(grid, grid.buses.number[:1], 0.0, 1.0), backend)
    solution = layer(np.zeros(1), np.zeros((1, 1)), 0.0, 0.0)
    assert solution.cost == approx(expected["f"], rel=1e-6)
    np.testing.assert_allclose(solution.prices, expected["bus"][:, 13], rtol=1e-4)
    np.testing.assert_allclose(solution.flows, expected["branch"][:, 13], atol=1e-2)
