"""``pmin=`` and ``pmax=`` of a call, against systems that are built again with those limits."""

import jax
import numpy as np
import pytest

import drcc_jax as dj
from tests.layer.calls import arguments_for, assert_jacobian_matches, difference, jacobian
from tests.layer.literal import solve_literally
from tests.layer.systems import ROUTES, approx, changed, layer_for, system_for

SYSTEM = system_for("awkward")
GENERATORS = SYSTEM.grid.generators
# Generator 3 is fixed in the grid, 4 is a load, 5 is out of service and 6 holds no reserve.
FIXED = 3
each_route = pytest.mark.parametrize("route", [*ROUTES, "terms"])


def with_limits(limits, untied=False, **changes):
    """Arguments in which these rows have these (pmin, pmax)."""
    both = np.stack([GENERATORS.pmin, GENERATORS.pmax], axis=1)
    for row, pair in limits.items():
        both[row] = pair
    if untied:
        changes["linear_cost"] = GENERATORS.costs.linear + 0.1 * np.arange(10)
        changes["quadratic_cost"] = GENERATORS.costs.quadratic + 0.001
    return arguments_for(SYSTEM, pmin=both[:, 0], pmax=both[:, 1], **changes)


@pytest.mark.parametrize(
    ("limits", "changes"),
    [
        ({}, {}),
        ({0: (5, 30), 7: (25, 100), 8: (0, 50)}, {}),
        ({FIXED: (0, 60)}, {}),
        ({FIXED: (20, 20), 0: (35, 35), 1: (0, 0)}, {}),
        ({0: (35, 35)}, {"radius": 0}),
        ({0: (35, 35)}, {"radius": 0, "mu": np.zeros(5)}),
        ({0: (-np.inf, np.inf), 1: (0, np.inf)}, {}),
        ({7: (0, 1), 8: (0, 1), 9: (0, 1)}, {}),
    ],
    ids=["own", "tighter", "freed", "pinned", "no spread", "certain", "inf", "infeasible"],
)
def test_the_optimum_is_that_of_a_rebuilt_system(limits, changes):
    arguments = with_limits(limits, **changes)
    columns = {name: arguments[name].clip(-1e3, 1e3) for name in ("pmin", "pmax")}
    kappa = arguments["radius"] * arguments["multiplier"]
    expected = solve_literally(
        changed(SYSTEM, columns), arguments["mu"], arguments["sigma_sqrt"], kappa
    )
    pinned = (columns["pmin"] == columns["pmax"]) & GENERATORS.in_service
    for route in (*ROUTES, "terms"):
        solution = layer_for("awkward", route)(**arguments, throw=False)
        if expected is None:
            assert solution.status == dj.Status.INFEASIBLE, route
            continue
        assert solution.cost == approx(expected.cost, rel=1e-7), route
        generation, shares = np.asarray(solution.generation), np.asarray(solution.participation)
        np.testing.assert_allclose(generation[pinned], columns["pmin"][pinned], atol=1e-7)
        np.testing.assert_allclose(shares[pinned], 0, atol=1e-7)
        assert solution.generation_max[0] == arguments["pmax"][0]


@each_route
def test_gradients_in_limits_that_bind(route):
    arguments = with_limits({0: (5, 30), FIXED: (0, 18), 7: (45, 100), 1: (0, np.inf)}, True)
    slopes = assert_jacobian_matches(layer_for("awkward", route), arguments, only=["pmin", "pmax"])
    assert slopes["pmax"][0].min() < -0.1 and slopes["pmin"][0].max() > 0.1


@each_route
@pytest.mark.parametrize(("row", "output"), [(0, 5.0), (0, 60.0), (FIXED, 15.0)])
def test_equal_limits_have_the_slopes_of_a_wider_range(route, row, output):
    layer, unit = layer_for("awkward", route), np.eye(10)[row]
    arguments = with_limits({row: (output, output)}, True)
    slopes = jacobian(layer, arguments)
    for name, steps in (("pmax", (0, 1e-5)), ("pmin", (-1e-5, 0))):
        expected = difference(layer_for("awkward", "structured"), arguments, name, unit, steps)[0]
        assert slopes[name][0, row] == approx(expected, rel=1e-4, abs=1e-4), name


@each_route
def test_crossed_limits(route):
    layer = layer_for("awkward", route)
    for limits in ((31, 30), (np.inf, np.inf), (-np.inf, -np.inf), (0, np.nan)):
        arguments = with_limits({0: limits})
        assert layer(**arguments, throw=False).status == dj.Status.INVALID_INPUT
        assert not any(part.any() for part in jacobian(layer, arguments).values())
    with pytest.raises(dj.InputError, match="pmin is above pmax for generator 0"):
        layer(**with_limits({0: (31, 30)}), throw=True)
    assert layer(**with_limits({5: (31, 30)})).ok


def test_one_limit_alone_with_x64_off():
    """In float32, a pmax that equals the grid's own pmin may be just below it."""
    layer, arguments = layer_for("awkward", "structured"), with_limits({}, True)
    statistics = [arguments[name] for name in ("mu", "sigma_sqrt", "radius", "multiplier")]

    def cost(pmax):
        return layer(*statistics, pmax=pmax).cost

    caps = np.tile(GENERATORS.pmax, (3, 1))
    caps[:, 0], caps[:, FIXED] = (30, GENERATORS.pmin[0], np.inf), 15.1
    with jax.enable_x64(False):
        costs, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(caps)
    assert costs.dtype == slopes.dtype == np.float32
    for pmax, found, slope in zip(caps, costs, slopes, strict=True):
        here, above = (
            layer(**arguments_for(SYSTEM, pmin=GENERATORS.pmin, pmax=pmax + h * np.eye(10)[0])).cost
            for h in (0, 1e-5)
        )
        assert found == approx(here, rel=1e-6)
        assert slope[0] == approx((above - here) / 1e-5, rel=1e-3, abs=1e-3)
