"""Strict JAX settings, export, threads, and the host call as an accelerator makes it."""

import contextlib
import copy
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import drcc_jax as dj
from tests.layer.calls import arguments_for, outputs, solve
from tests.layer.systems import PAPER, ROUTES, approx, build_layer, layer_for, system_for

RADII = np.array([2.0, 3.0, 100.0])


def expected_outputs(radii):
    """Each radius's first generation, and its slope."""
    layer = layer_for("paper", "structured")
    below, here, above = (
        np.array([solve(layer, radius=r + h).generation[0] for r in radii])
        for h in (-1e-4, 0, 1e-4)
    )
    return here, np.nan_to_num(above - below) / 2e-4


@contextlib.contextmanager
def strictly(x64):
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.enable_x64(x64),
    ):
        yield


@pytest.mark.parametrize(
    ("route", "name", "x64", "soft"),
    [
        ("cvxpylayers", "awkward", True, False),
        ("structured", "secure awkward", False, True),
        ("traced", "secure awkward", False, True),
        ("terms", "secure awkward", False, False),
    ],
)
def test_tracing_under_strict_promotion(route, name, x64, soft):
    system = system_for(name)
    arguments = arguments_for(system, pmax=system.grid.generators.pmax)
    with strictly(x64):
        layer = build_layer(system, route, soft=soft)

        def loss(arguments, radius):
            each = dj.PerConstraint(*[arguments["multiplier"]] * 6)
            solution = layer(**arguments | {"radius": radius, "multiplier": each})
            return solution.cost + solution.generation[0] + solution.prices[0]

        batch = dj.batch_map(jax.grad(loss), (None, 0), chunk_size=2)
        slopes = jax.eval_shape(batch, arguments, RADII)
    assert slopes["sigma_sqrt"].shape == (3, 5, 5)
    assert slopes["mu"].dtype == (np.float64 if x64 else np.float32)


def test_values_under_strict_promotion():
    layer, (values, slopes) = layer_for("paper", "cvxpylayers"), expected_outputs(RADII)

    def output(radius):
        stats = dj.Ellipsoid(PAPER.mu, PAPER.sigma_sqrt, radius / dj.multiplier("ca", 0.05))
        return layer.solve(stats, 0.05, "ca", throw=False).generation[0]

    with strictly(False):
        found = jax.jit(jax.vmap(jax.value_and_grad(output)))(RADII)
    np.testing.assert_allclose(found, [values, slopes], rtol=1e-5)


def test_the_traced_route_exports_with_its_gradient():
    layer = layer_for("paper", "traced")

    def output(radius):
        return layer(PAPER.mu, PAPER.sigma_sqrt, radius, 1.0).generation[0]

    function = jax.jit(jax.value_and_grad(output))
    exported = jax.export.export(function, platforms=["cpu"])(jax.ShapeDtypeStruct((), np.float64))
    assert "callback" not in exported.mlir_module()
    call = jax.jit(exported.call)
    found = np.transpose([call(radius) for radius in RADII])
    np.testing.assert_allclose(found, expected_outputs(RADII), rtol=1e-6)


@pytest.mark.parametrize("route", [*ROUTES, "terms"])
def test_threads_share_a_layer(route):
    layer = layer_for("paper", route)
    calls = [arguments_for(PAPER.system, radius=radius) for radius in np.linspace(0.5, 30, 24)]
    expected = [np.asarray(outputs(layer, arguments)) for arguments in calls]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda arguments: np.asarray(outputs(layer, arguments)), calls))
    np.testing.assert_array_equal(found, expected)
    assert expected[0].any() and not expected[-1].any()


def assert_mixed_nested_vmap(layer, values, slopes):
    """The outer axis reaches only the linear solve, and the inner one the search too."""

    def weighted(radius, weight):
        return weight * layer(PAPER.mu, PAPER.sigma_sqrt, radius, 1.0, throw=False).generation[0]

    weights = np.array([1.0, -2.0])
    nested = jax.vmap(jax.vmap(jax.value_and_grad(weighted), (0, None)), (None, 0))
    found = jax.jit(nested)(RADII, weights)
    np.testing.assert_allclose(found, [np.outer(weights, x) for x in (values, slopes)], rtol=1e-5)


@pytest.mark.parametrize("route", ["cvxpylayers", "terms"])
def test_mixed_nested_vmap(route):
    assert_mixed_nested_vmap(layer_for("paper", route), *expected_outputs(RADII))


def test_nested_vmap_over_a_warm_start_and_the_problem():
    layer = layer_for("paper", "structured")
    starts = jax.tree.map(lambda *x: np.stack(x), solve(layer, radius=1), solve(layer, radius=100))

    def cost(radius, start):
        return layer(PAPER.mu, PAPER.sigma_sqrt, radius, 1.0, warm_start=start, throw=False).cost

    found = jax.jit(jax.vmap(jax.vmap(cost, (None, 0)), (0, None)))(RADII, starts)
    np.testing.assert_allclose(found, [[solve(layer, radius=r).cost] * 2 for r in RADII])
    assert found[1, 1] == approx(5181.2198, rel=1e-7)


def test_the_host_call_of_an_accelerator_with_x64_off(monkeypatch):
    """It copies its arguments, in place of reading them where they are."""
    expected = expected_outputs(RADII)
    calls, pure_callback = [], jax.pure_callback
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(
        jax, "pure_callback", lambda *a, **k: calls.append(1) or pure_callback(*a, **k)
    )
    with jax.enable_x64(False):
        layer = dj.DRCCLayer(copy.copy(PAPER.system), "structured")
        assert_mixed_nested_vmap(layer, *expected)
    assert len(calls) >= 2
