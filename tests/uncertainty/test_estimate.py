import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from drcc_jax.exceptions import InputError
from drcc_jax.uncertainty import estimate, synthetic_errors

ERRORS = synthetic_errors(200, sites=3, kind="heavy_tailed", correlation=0.5) + np.array([1, -2, 3])
SINGULAR = {
    "constant first": np.c_[np.full(200, 0.1), ERRORS[:, :2]],
    "zero last": np.c_[ERRORS[:, :2], np.zeros(200)],
    "duplicate": ERRORS[:, [0, 0, 1]],
    "combination": np.c_[ERRORS[:, :2], 0.3 * ERRORS[:, 0] - 7 * ERRORS[:, 1]],
}


def literal(errors, dropped):
    """The mean, covariance and radius by the textbook formulas."""

    def fit(rows):
        covariance = np.atleast_2d(np.cov(rows.T))
        centred = rows - rows.mean(axis=0)
        distances = np.sqrt(np.sum(centred @ np.linalg.inv(covariance) * centred, axis=1))
        return rows.mean(axis=0), covariance, distances

    mean, covariance, distances = fit(errors[np.argsort(fit(errors)[2])[: len(errors) - dropped]])
    return mean, covariance, distances.max()


def moments(errors, trim=0.02):
    mu, factor, radius = estimate(errors, trim)
    return mu, factor @ factor.T, radius


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def gradient_and_moments(errors):
    """The gradient of the sum of all the moments. One function, so that it is compiled once."""
    parts = moments(errors)
    return sum(part.sum() for part in parts), parts


def traced(errors):
    return gradient_and_moments(errors)[1]


def gradient(errors):
    return gradient_and_moments(errors)[0]


both_ways = pytest.mark.parametrize("fit", [moments, traced], ids=["concrete", "traced"])
derivative = jax.jit(lambda errors, direction: jax.jvp(moments, (errors,), (direction,))[1])


def assert_same(actual, expected, rtol=1e-10, atol=1e-10):
    for ours, theirs in zip(actual, expected, strict=True):
        assert_allclose(ours, theirs, rtol=rtol, atol=atol, equal_nan=False)


@given(st.integers(20, 400), st.integers(1, 4), st.integers(0, 30), st.integers(0, 1000))
def test_it_matches_the_textbook_formulas(rows, sites, percent, seed):
    errors = synthetic_errors(rows, sites=sites, kind="skewed", seed=seed, correlation=0.7)
    assert_same(moments(errors, percent / 100), literal(errors, rows * percent // 100))


def test_the_factor_is_choleskys_and_the_default_trim_is_one_in_a_thousand():
    errors = synthetic_errors(2999, kind="heavy_tailed", correlation=-0.5)
    mean, covariance, radius = literal(errors, 2)
    assert_same(estimate(errors), (mean, np.linalg.cholesky(covariance), radius))


@pytest.mark.parametrize("trim", [0.29, np.float32(0.29)])
def test_rounding_does_not_change_the_count(trim):
    assert_same(moments(ERRORS[:100], trim), literal(ERRORS[:100], 29))


@both_ways
def test_a_gross_outlier_leaves_no_trace(fit):
    errors = ERRORS.copy()
    errors[:4] = np.r_[1e15 * np.eye(3), [[-1e15, -1e15, -1e15]]]
    assert_same(fit(errors), literal(ERRORS[4:], 0))


@both_ways
@pytest.mark.parametrize("name", SINGULAR)
def test_a_redundant_column_changes_nothing(fit, name):
    errors = SINGULAR[name]
    centred = ERRORS[:, :2] - ERRORS[:, :2].mean(axis=0)
    distances = np.sum(centred @ np.linalg.inv(np.cov(centred.T)) * centred, axis=1)
    kept = errors[np.argsort(distances)[:-4]]
    assert_same(fit(errors), (kept.mean(axis=0), np.cov(kept.T), literal(ERRORS[:, :2], 4)[2]))


@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_covariance_has_the_right_derivative(name):
    errors, direction = SINGULAR[name], synthetic_errors(200, sites=3, seed=5)
    slope = gradient(errors)
    assert np.isfinite(slope).all()
    kept = np.any(slope != 0, axis=1)
    assert kept.sum() == 196
    # The covariance is quadratic, so a central difference of any size is exact.
    exact = (np.cov((errors + direction)[kept].T) - np.cov((errors - direction)[kept].T)) / 2
    assert_same(derivative(errors, direction)[:2], (direction[kept].mean(axis=0), exact))


@both_ways
def test_constant_data_has_no_spread(fit):
    errors = np.full((200, 3), 0.1)
    assert_same(fit(errors), (errors[0], np.zeros((3, 3)), 0), atol=0)
    assert np.isfinite(gradient(errors)).all()


@both_ways
def test_the_scale_of_a_column_does_not_matter(fit):
    scale = np.array([1e-100, 1, 1e100])
    mu, covariance, radius = fit(ERRORS * scale)
    assert_same((mu / scale, covariance / np.outer(scale, scale), radius), literal(ERRORS, 4))
    assert np.isfinite(gradient(ERRORS * scale)).all()


@both_ways
def test_nearly_collinear_columns_keep_their_radius(fit):
    mixed = ERRORS @ np.array([[1, 1, 1], [0, 1e-5, 0], [0, 0, 1e-5]])
    assert_allclose(fit(mixed)[2], literal(ERRORS, 4)[2], rtol=1e-9)


def test_derivatives_match_central_differences():
    direction, step = synthetic_errors(200, sites=3, seed=5), 1e-6
    above, below = literal(ERRORS + step * direction, 4), literal(ERRORS - step * direction, 4)
    slopes = [(high - low) / (2 * step) for high, low in zip(above, below, strict=True)]
    assert_same(derivative(ERRORS, direction), slopes, rtol=1e-6, atol=1e-8)
    assert_allclose(np.vdot(gradient(ERRORS), direction), sum(map(np.sum, slopes)), rtol=1e-6)


def test_a_nan_in_a_batch_spoils_its_own_item_only():
    batch = np.stack([ERRORS, ERRORS])
    batch[1, 5, 0] = np.nan
    slopes, parts = jax.jit(jax.vmap(gradient_and_moments))(batch)
    assert_same([part[0] for part in parts], literal(ERRORS, 4))
    assert all(np.isnan(part[1]).all() for part in parts)
    assert_allclose(slopes, [gradient(ERRORS), np.zeros_like(ERRORS)], atol=1e-12)


def test_concrete_data_is_fitted_in_float64_when_x64_is_off():
    errors = ERRORS + 1e7
    with jax.enable_x64(False):
        for fit in (moments(errors), jax.jit(lambda: moments(errors))()):
            assert {part.dtype for part in fit} == {np.dtype("float32")}
            assert_same(fit, literal(errors, 4), rtol=1e-6)


def test_traced_data_works_when_x64_is_off():
    with jax.enable_x64(False):
        for errors in (ERRORS, *SINGULAR.values()):
            assert_same(traced(errors), moments(errors), rtol=1e-5, atol=1e-5)
            assert np.isfinite(gradient(errors)).all()


class Table:
    def __array__(self, dtype=None, copy=None):
        return np.round(ERRORS)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.tolist(),
        lambda x: x.astype(int),
        lambda x: x.astype(np.float32),
        lambda x: pd.DataFrame(x).astype("Float64"),
        lambda x: Table(),
        pd.DataFrame,
        jnp.asarray,
    ],
)
def test_any_table_is_accepted(convert):
    assert_same(moments(convert(np.round(ERRORS))), literal(np.round(ERRORS), 4))


def test_a_vector_is_one_site():
    assert_same(moments(pd.Series(ERRORS[:, 0])), literal(ERRORS[:, :1], 4))


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        ([[1, 2], [3, np.nan], [5, 7]], r"NaN or infinite in 1 of 3 rows, first at errors\[1, 1\]"),
        ([1, 2, np.inf], "NaN or infinite"),
        (np.ma.masked_greater(ERRORS, 5), "NaN or infinite"),
        (pd.DataFrame({"a": [1, None, 2], "b": [1, 2, 4]}, dtype="Int64"), "<NA>|NaN"),
        (pd.DataFrame({"t": pd.date_range("2020", periods=3), "a": [1, 2, 4]}), "Timestamp"),
        ([[1, 2], [3]], "ragged"),
        ("errors.csv", "not text"),
        (None, "is None"),
        (ERRORS * 1j, "complex"),
        (1.0, "rows by sites"),
        (np.zeros((2, 30, 2)), "rows by sites"),
        (np.zeros((30, 0)), "at least one site"),
        (np.zeros((0, 2)), "too few rows"),
        (ERRORS[:3], "too few rows"),
        (ERRORS.T, "too few rows"),
    ],
)
def test_bad_errors_are_named(errors, cause):
    with pytest.raises(InputError, match=cause):
        estimate(errors)


@pytest.mark.parametrize("trim", [-0.1, 0.5, 5, np.nan, "0.1", None, True, [0.1, 0.2]])
def test_a_bad_trim_is_named(trim):
    with pytest.raises(InputError, match="trim"):
        estimate(ERRORS, trim)


def test_a_traced_trim_is_refused():
    with pytest.raises(InputError, match="static"):
        jax.jit(estimate)(ERRORS, 0.01)
