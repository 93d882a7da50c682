"""Each bound is attained by a law of its set, and a search of the set finds none beyond it."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize

from drcc_jax.uncertainty import multiplier
from experiments import log_concave_search

MOMENT_SETS = ("moment", "symmetric", "unimodal", "symmetric_unimodal")
EPS = (0.01, 1 / 6, 0.2, 0.45)


def attaining_law(name, eps):
    """The weights, starts and ends of a mixture of uniform laws, some of them points."""
    if name == "moment":
        return [1 - eps, eps], [0, 1], [0, 1]
    if name == "symmetric":
        return [eps, 1 - 2 * eps, eps], [-1, 0, 1], [-1, 0, 1]
    if name == "symmetric_unimodal":
        return [max(1 - 6 * eps, 0), min(6 * eps, 1)], [0, -1], [0, 1]
    if eps <= 1 / 6:
        return [1 - 3 * eps, 3 * eps], [0, 0], [0, 1]
    return [1 - eps, eps], [0, 1], [1, 1]


def uniform_terms(start, end, threshold):
    """E[X], E[X²] and P(X ≥ threshold) of uniform laws."""
    start, end = np.minimum(start, end), np.maximum(start, end)
    tail = np.clip((end - threshold) / np.where(end > start, end - start, 1), 0, 1)
    square = (start**2 + start * end + end**2) / 3
    return np.array([(start + end) / 2, square, np.where(start >= threshold - 1e-12, 1, tail)])


def heaviest_tail(name, threshold):
    """The largest P(X ≥ threshold) at mean 0 and variance 1, by linear programmes on a grid."""
    grid = np.r_[np.linspace(-15, 15, 301), threshold, -threshold]
    if name == "moment":
        families = [uniform_terms(grid, grid, threshold)]
    elif name == "symmetric":
        families = [sum(uniform_terms(x, x, threshold) for x in (grid, -grid)) / 2]
    elif name == "symmetric_unimodal":
        families = [uniform_terms(-grid, grid, threshold)]
    else:
        # A unimodal law is a mixture of uniform laws that all end at its mode.
        modes = np.r_[np.linspace(-1.5, 1.5, 13), threshold]
        families = [uniform_terms(mode, np.r_[grid, mode], threshold) for mode in modes]
    results = [
        optimize.linprog(-tail, A_eq=[np.ones_like(mean), mean, square], b_eq=[1, 0, 1])
        for mean, square, tail in families
    ]
    return max(-result.fun for result in results if result.success)


@pytest.mark.parametrize("eps", EPS)
@pytest.mark.parametrize("name", MOMENT_SETS)
def test_moment_bounds_are_attained_and_not_beaten(name, eps):
    k = float(multiplier(name, eps))
    weights, start, end = attaining_law(name, eps)
    mean, square, _ = uniform_terms(start, end, 0) @ weights
    threshold = mean + k * np.sqrt(square - mean**2)
    assert_allclose(uniform_terms(start, end, threshold)[2] @ weights, eps, rtol=1e-10)
    assert 0.98 * eps < heaviest_tail(name, k) < eps + 1e-7


@pytest.mark.parametrize("eps", [0.05, 1 / 3, 0.34, 0.45])
def test_a_search_of_log_concave_densities_reaches_the_multiplier_and_no_further(eps):
    found = log_concave_search.search(eps, pieces=8, starts=2, samples=200)
    assert -1e-6 < found - multiplier("log_concave", eps) < 1e-12


def test_the_search_beats_the_multiplier_once_it_may_leave_the_set():
    found = log_concave_search.climb(np.zeros(8), 0.2, convexity=0.25)
    assert found > multiplier("log_concave", 0.2) + 0.01


@given(st.floats(0.001, 0.499), st.integers(0, 10_000))
def test_no_log_concave_density_beats_the_multiplier(eps, seed):
    """By plain integration, which also checks the search's own arithmetic."""
    shape = log_concave_search.random_shape(np.random.default_rng(seed), 8)
    x = np.linspace(0, 1, 20_001)
    density = np.exp(shape[0] * x - shape[1:] @ np.maximum(x - np.arange(1, 8)[:, None] / 8, 0))
    mass = integrate.cumulative_trapezoid(density, x, initial=0)
    mean = integrate.trapezoid(x * density, x) / mass[-1]
    needed = (np.interp(1 - eps, mass / mass[-1], x) - mean) / max(mean, 1 - mean)
    assert needed == pytest.approx(log_concave_search.needed_multiplier(shape, eps), abs=1e-6)
    assert needed <= multiplier("log_concave", eps)


def test_log_concave_is_smooth_through_one_third_and_has_the_right_curvature():
    @jax.jit
    def derivatives(eps):
        first = jax.value_and_grad(lambda eps: multiplier("log_concave", eps))
        (value, slope), (_, curvature) = jax.jvp(first, (eps,), (1.0,))
        return value, slope, curvature

    for eps in (0.2, 1 / 3 + 1e-15, 1 / 3 + 1e-9, 0.34, 0.4, 0.49):
        value, slope, curvature = derivatives(eps)
        assert_allclose(curvature, (derivatives(eps + 1e-7)[1] - slope) / 1e-7, rtol=1e-4)
        if eps < 0.334:
            assert_allclose(value, 1 - 2 * eps, rtol=1e-13)
            assert_allclose(slope, -2, rtol=1e-7)
