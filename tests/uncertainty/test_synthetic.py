import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from drcc_jax.exceptions import InputError
from drcc_jax.uncertainty import estimate, synthetic_errors

KINDS = ("gaussian", "heavy_tailed", "skewed", "autoregressive")


@pytest.mark.parametrize("kind", [*KINDS, "paper"])
def test_the_seed_decides_the_errors(kind):
    first, again, other = (synthetic_errors(50, kind=kind, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("kind", KINDS)
def test_the_moments_are_those_asked_for(kind):
    errors = synthetic_errors(200_000, sites=3, kind=kind, std=10, correlation=0.4)
    assert_allclose(errors.mean(axis=0), 0, atol=0.15)
    assert_allclose(errors.sum(axis=1).std(), 10, rtol=0.02)
    assert_allclose(np.corrcoef(errors.T), 0.4 + 0.6 * np.eye(3), atol=0.02)


def test_each_kind_has_its_shape():
    draw = {kind: synthetic_errors(50_000, sites=1, kind=kind, std=1)[:, 0] for kind in KINDS}
    assert stats.kstest(draw["gaussian"], "norm").pvalue > 0.01
    assert stats.kstest(2**0.5 * draw["heavy_tailed"], stats.t(4).cdf).pvalue > 0.01
    assert stats.kstest(2 - 2**0.5 * draw["skewed"], stats.gamma(2).cdf).pvalue > 0.01
    series = draw["autoregressive"]
    assert_allclose(np.corrcoef(series[1:], series[:-1])[0, 1], 0.9, atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_paper_kind_has_the_spread_and_radius_of_table_one(seed):
    _, factor, radius = estimate(synthetic_errors(10_000, kind="paper", seed=seed))
    assert_allclose(np.linalg.norm(factor.sum(axis=0)), 5.3, rtol=0.01)
    assert_allclose(radius, 11.191, rtol=0.03)


@pytest.mark.parametrize(
    "bad",
    [
        {"rows": 0},
        {"rows": 2.5},
        {"rows": 10**12},
        {"sites": 0},
        {"sites": 3, "kind": "paper"},
        {"kind": "real"},
        {"seed": -1},
        {"std": np.nan},
        {"correlation": -1},
    ],
)
def test_bad_input_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        synthetic_errors(**{"rows": 10} | bad)
