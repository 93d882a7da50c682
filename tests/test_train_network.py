"""The network experiment's own logic, with a closed-form dispatch in place of the layer."""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

from experiments.train_network import report, study
from experiments.train_network.comparison import (
    Frontier,
    block_weights,
    first_reaching,
    interval,
    radii_around,
)
from experiments.train_network.dispatch import Dispatcher, Outcome
from experiments.train_network.hours import Hours, split_year
from experiments.train_network.models import Network, predict
from experiments.train_network.training import (
    TRAINING_RADIUS,
    fit_through_layer,
    layer_gradient,
    negative_log_likelihood,
)


def synthetic_hours(count, seed, first_row=0):
    """Two sites whose errors grow with the forecast."""
    random = np.random.default_rng(seed)
    forecast = random.uniform(0, 100, (count, 1)).repeat(2, axis=1)
    errors = (1 + forecast / 5) * random.normal(size=(count, 2))
    return Hours(first_row + np.arange(count), np.zeros((count, 1)), forecast, errors)


def reserve_only(mu, factor, error):
    """A MW of reserve costs 1 and a MW of violation 40, on top of a fixed cost of 500."""
    half_width = jnp.sqrt(jnp.sum(factor.sum(axis=0) ** 2) + 1e-18)
    violation = jax.nn.relu(jnp.abs(error.sum() - mu.sum()) - half_width)
    cost = 500 + 2 * half_width
    loss = cost + 40 * violation
    return loss, Outcome(loss, cost, violation == 0, True, 0.0, 0.0)


class ReserveOnly(Dispatcher):
    _batch = staticmethod(jax.jit(jax.vmap(jax.grad(reserve_only, (0, 1), has_aux=True))))

    def __init__(self):
        pass

    def __call__(self, mu, factor, hours):
        return jax.device_get(self._batch(mu, factor, hours.errors))


@pytest.fixture(scope="module")
def hours():
    return synthetic_hours(950, 0)


@pytest.fixture(scope="module")
def uneven_network(hours):
    weight = 0.1 * np.random.default_rng(1).normal(size=(5, 32))
    return eqx.tree_at(lambda n: n.mlp.layers[-1].weight, Network(hours, 0), jnp.asarray(weight))


def test_the_year_is_split_by_time_without_the_repeated_week():
    training, validation, test = split_year()
    rows = np.concatenate([training.row, validation.row, test.row])
    assert np.all(np.diff(rows) > 0)
    assert np.setdiff1d(np.arange(8784), rows).tolist() == list(range(60 * 24, 67 * 24))
    assert (len(validation.row), len(test.row)) == (61 * 24, 92 * 24)
    days = np.concatenate([training.errors, validation.errors, test.errors]).reshape(-1, 24 * 4)
    assert len(np.unique(days, axis=0)) == len(days)


@given(st.lists(st.integers(0, 100), min_size=2, max_size=8, unique=True), st.floats(0.01, 0.99))
def test_interpolation_matches_numpy_on_a_rising_frontier(percentages, place):
    reliability = np.sort(percentages) / 100
    target = reliability[0] + place * np.ptp(reliability)
    premium = np.exp(reliability)
    expected = np.interp(target, reliability, premium)
    assert first_reaching(target, reliability, premium) == pytest.approx(expected)


def test_the_first_crossing_counts_and_nothing_is_extrapolated():
    reliability = np.array([[0.9, 1.0, 0.9, 1.0], [0.5, 0.6, 0.7, 0.9], [0.96, 0.97, 0.98, 1.0]])
    found = first_reaching(0.95, reliability, np.tile([10.0, 20, 30, 40], (3, 1)))
    np.testing.assert_allclose(found, [15, np.nan, np.nan])


def test_a_target_out_of_reach_gives_the_most_reliable_radius():
    held = np.arange(10) < np.array([[7], [9], [8]])
    assert Frontier(np.array([1.0, 2.0, 3.0]), None, held).radius_at(0.95) == 2


def test_weights_act_like_repeated_hours():
    random = np.random.default_rng(0)
    radii, sizes = np.linspace(0.1, 4, 9), np.abs(random.normal(size=200))
    tables = radii[:, None] * random.uniform(1, 2, 200), sizes <= radii[:, None]
    weights = random.integers(0, 4, (1, 200))
    repeated = Frontier(radii, *(table.repeat(weights[0], axis=1) for table in tables))
    weighted = Frontier(radii, *tables).premium_at(0.95, weights)
    assert weighted == pytest.approx([repeated.premium_at(0.95)])


@pytest.mark.parametrize("start", [1.0, 2.0, 4.0])
def test_the_radii_cover_the_span_and_close_in_on_the_target(start):
    def reliability(radius):
        return 2 * norm.cdf(radius) - 1

    radii = radii_around(0.95, (0.9, 0.98), reliability, start, halvings=2)
    assert np.all(np.diff(radii) > 0)
    assert reliability(radii[0]) < 0.9 < 0.98 <= reliability(radii[-1])
    assert first_reaching(0.95, reliability(radii), radii) == pytest.approx(1.96, abs=0.005)


def test_the_bootstrap_draws_whole_blocks():
    rows = np.arange(6576, 8784, 3)
    weights = block_weights(rows, seed=0)
    by_block = weights[:, ::24]
    np.testing.assert_array_equal(weights, by_block.repeat(24, axis=1)[:, : len(rows)])
    assert np.all(by_block.sum(axis=1) == 31)


def test_unknown_resamples_widen_the_interval():
    values = np.arange(1001.0)
    assert interval(values) == (25, 975)
    values[500:510] = np.nan
    assert interval(values) == (15, 985)
    values[500:600] = np.nan
    assert interval(values) == (-np.inf, np.inf)


def test_an_untrained_network_is_the_static_ellipsoid(hours):
    mu, factor = predict(Network(hours, 0), hours.forecast)
    np.testing.assert_allclose(mu[7], hours.errors.mean(axis=0))
    np.testing.assert_allclose(factor[7] @ factor[7].T, np.cov(hours.errors.T))


def test_the_likelihood_matches_scipy(hours, uneven_network):
    few = hours.take(slice(32))
    items = zip(few.errors, *jax.device_get(predict(uneven_network, few.forecast)), strict=True)
    expected = -np.mean([multivariate_normal.logpdf(x, mu, f @ f.T) for x, mu, f in items])
    found = negative_log_likelihood(uneven_network, few) + np.log(2 * np.pi)
    assert found == pytest.approx(expected)


def test_the_split_chain_rule_gives_the_whole_gradient(hours, uneven_network):
    few = hours.take(slice(32))

    def loss(network):
        mu, factor = jax.vmap(network)(few.forecast)
        return jax.vmap(reserve_only)(mu, TRAINING_RADIUS * factor, few.errors)[0].mean()

    found = layer_gradient(uneven_network, ReserveOnly(), few)
    assert eqx.tree_equal(found, eqx.filter_jit(eqx.filter_grad(loss))(uneven_network), atol=1e-9)


def test_training_pays_and_the_test_hours_do_not_choose_the_radius(hours):
    dispatcher, validation = ReserveOnly(), synthetic_hours(250, 1, first_row=1000)
    run = fit_through_layer(Network(hours, 0), dispatcher, hours, validation, steps=100, seed=0)
    assert run.best_step == run.steps[run.validation.argmin()] > 0

    networks = {study.STATIC: Network(hours, 0), study.BY_LIKELIHOOD: run.network}
    test = synthetic_hours(950, 2, first_row=2000)
    results = study.evaluate(dispatcher, networks, validation, test)
    static, trained = (result.frontier.premium_at(0.95) for result in results.values())
    shortest = 2 * np.quantile(np.abs(test.errors.sum(axis=1) - hours.errors.sum(1).mean()), 0.95)
    assert static == pytest.approx(shortest, rel=0.02)
    assert trained < 0.95 * static
    table = report.equal_reliability_table(results, block_weights(test.row, 0))
    assert f"| {trained:,.0f} | {1 - trained / static:.0%} (" in table

    wilder = study.evaluate(dispatcher, networks, validation, test._replace(errors=2 * test.errors))
    assert [r.radius for r in wilder.values()] == [r.radius for r in results.values()]


def test_a_failed_solve_is_charged_the_highest_premium():
    failed = Outcome(None, np.array([3.0, np.nan, 9.0]), *[None] * 4)
    sweep = study.Sweep(SimpleNamespace(outcome=lambda *_: failed), None, None, np.ones(3))
    assert sweep.premium(1.0).tolist() == [2, 8, 8]
