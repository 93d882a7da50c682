import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, binomtest

import drcc_jax as dj
from drcc_jax.counting.certificate import Examiner, lower_bound, rows_to_certify
from drcc_jax.counting.dependence import inflation, is_dependent
from drcc_jax.counting.rows import repeated_rows
from experiments.certificate_coverage import KINDS, coverage
from tests.calibration.closed_form import OneGeneratorLayer


@given(st.integers(1, 5000), st.floats(0, 1), st.floats(0.5, 0.999))
def test_bound_is_clopper_pearson(rows, share, confidence):
    held = round(share * rows)
    expected = binomtest(held, rows, alternative="greater").proportion_ci(confidence).low
    assert lower_bound(held / rows, rows, confidence) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("target", "rows"), [(0.95, 59), (0.99, 299), (0.999, 2995)])
def test_rows_needed_are_those_of_wilks(target, rows):
    assert rows_to_certify(1.0, target, 0.95, 1.0) == rows


def test_choosing_among_many_unreliable_dispatches_keeps_the_confidence():
    """Some one of the 30 nearly always passes its own test, but the sequence rarely does."""
    random = np.random.default_rng(0)
    examiner = Examiner(random.normal(size=(200, 1)), 0.95, 0.95, independent=True)
    outcomes = random.random((400, 30, 200)) < 0.949
    wrong = sum(examiner.descend(30, held.__getitem__)[1].certified for held in outcomes)
    assert wrong <= binom.ppf(0.99, 400, 0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_coverage(simple, kind):
    found = coverage(simple, kind, sets=30, rows=3000, truth_rows=200_000, steps=0)
    assert found.wrong <= binom.ppf(0.99, 30, 0.05) < found.tuned_short
    assert found.certified == 30 and found.mean_reliability < 0.985


def test_inflation_of_a_markov_chain():
    flips = np.random.default_rng(0).random((20, 50_000)) < 0.05
    estimates = [inflation(np.cumsum(row) % 2 == 1) for row in flips]
    assert 19 * 0.95 < np.mean(estimates) < 19 * 1.25


def test_dependence_is_found_in_levels_and_in_sizes_but_not_in_noise():
    noise = dj.synthetic_errors(2000, kind="heavy_tailed")
    spells = np.repeat(np.random.default_rng(0).lognormal(0, 0.5, 50), 40)[:, None]
    assert is_dependent(dj.synthetic_errors(2000, kind="autoregressive"))
    assert is_dependent(noise * spells)
    assert not is_dependent(noise)


def test_dependent_rows_count_for_less_and_say_so(simple):
    errors = dj.synthetic_errors(4000, kind="autoregressive")
    result = dj.calibrate(simple, errors, steps=0)
    certificate = result.certificate
    assert not certificate.independent and certificate.effective_rows < certificate.rows / 3
    assert "taken as dependent" in str(result)
    assert result.split.held_out[0] > result.split.tuning[-1] + 10
    forced = dj.calibrate(simple, errors, steps=0, independent=True)
    assert forced.certificate.independent and "bound may be too high" in str(forced)


def test_dependence_in_the_held_out_rows_alone_is_found(simple, skewed):
    errors = np.vstack([skewed[:2000], dj.synthetic_errors(2000, kind="autoregressive")])
    assert not dj.calibrate(simple, errors, steps=0).certificate.independent


def test_too_few_rows_say_how_many_and_raise_no_margin(simple, skewed):
    result = dj.calibrate(simple, skewed[:100], steps=0)
    assert not result.certificate.certified and result.certificate.rows_needed == 59
    assert result.final == result.tuned and "118 rows in all" in str(result)
    assert dj.calibrate(simple, skewed[:118], steps=0).certificate.certified


def test_reached_but_not_certified_gives_the_most_cautious_dispatch(skewed):
    errors = np.vstack([skewed[:2000], 1.1 * skewed[2000:]])
    result = dj.calibrate(OneGeneratorLayer(headroom=10.65), errors, steps=0)
    certificate = result.certificate
    assert result.reached and not certificate.certified and "not certified" in str(result)
    assert result.solution.reserve_up[0] == pytest.approx(10.65, rel=0.01)
    held = certificate.rows - certificate.failures
    assert binom.sf(held - 1, certificate.rows, certificate.lower_bound) == pytest.approx(0.05)


def test_a_copied_stretch_is_on_neither_side_but_recurring_values_stay(simple, skewed):
    errors = skewed.copy()
    errors[3000:3168] = errors[100:268]
    split = dj.calibrate(simple, errors, steps=0).split
    np.testing.assert_array_equal(split.repeated, np.arange(3000, 3168))
    assert not np.isin(split.repeated, np.concatenate([split.tuning, split.held_out])).any()
    assert not repeated_rows(np.round(skewed) * (np.arange(4000) % 24 < 12)[:, None]).any()


def test_the_repeated_week_of_rts_gmlc_is_found():
    pytest.importorskip("dispatches_data")
    data = dj.rts_gmlc_data()
    days = np.unique(data.times[repeated_rows(data.errors)].astype("datetime64[D]"))
    np.testing.assert_array_equal(days, np.arange("2020-03-01", "2020-03-08", dtype="datetime64"))
