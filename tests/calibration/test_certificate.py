import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, binomtest

import drcc_jax as dj
from drcc_jax.counting.certificate import lower_bound, rows_to_certify
from drcc_jax.counting.dependence import inflation, is_dependent
from drcc_jax.counting.examiner import Examiner, descend
from drcc_jax.counting.exposure import Exposure
from drcc_jax.counting.rows import repeated_rows
from experiments.certificate_coverage import CASES, KINDS, coverage, normal_sites, two_bus_system
from tests.calibration.closed_form import OneGeneratorLayer, TwoBusLayer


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
    unseen = Exposure(np.zeros((0, 1)), np.zeros(0))
    wrong = sum(
        descend(30, lambda rung, held=held: examiner.examine(held[rung], unseen))[1].certified
        for held in outcomes
    )
    assert wrong <= binom.ppf(0.99, 400, 0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_coverage(simple, kind):
    found = coverage(simple, kind, sets=30, rows=3000, truth_rows=200_000, steps=0)
    assert found.wrong <= binom.ppf(0.99, 30, 0.05) < found.tuned_short
    assert found.certified == 30 and found.mean_reliability < 0.985


@pytest.mark.parametrize("name", ["slow_among_eight", "slow_beside_one"])
def test_coverage_with_a_slow_site_behind_a_line(name):
    layer = TwoBusLayer(CASES[name].system())
    found = coverage(layer, name, sets=30, rows=4000, truth_rows=50_000, steps=0)
    assert found.wrong <= binom.ppf(0.95, 30, 0.05) and found.certified >= 27


def test_a_slow_combination_of_fast_looking_sites_is_found():
    """Each site and their total are noise. Only the sum of the two behind the line is slow."""
    base = two_bus_system(1)
    layer = TwoBusLayer(dj.System(base.grid, [1, 2, 2], 0.0, 10.0, provides_reserve=[1, 0]))
    parts = normal_sites([20, 20, 1], [0, 0, 0.97], 4000, seed=2)
    errors = parts @ [[1, 0, 0], [0, 1, -1], [0, 0.5, 0.5]]
    result = dj.calibrate(layer, errors, steps=0)
    assert not is_dependent(errors) and not result.certificate.independent
    assert result.certificate.certified and result.certificate.effective_rows < 500
    later = normal_sites([20, 20, 1], [0, 0, 0.97], 4000, seed=1)
    assert not result.evaluate(later @ [[1, 0, 0], [0, 1, -1], [0, 0.5, 0.5]])[1].independent


def test_a_memory_too_long_for_the_sample_withholds_the_bound(simple, tmp_path):
    errors = CASES["slow_and_short"].errors(1000, 0)
    result = dj.calibrate(simple, errors, steps=0)
    certificate = result.certificate
    assert certificate.lower_bound == 0 and not certificate.certified
    assert "memory is too long" in str(result) and "at least 0%" not in str(result)
    assert certificate.rows_needed > 2 * certificate.rows and result.final == result.tuned
    result.save(tmp_path / "result.json")
    assert dj.load_calibration(tmp_path / "result.json").certificate == certificate
    assert result.evaluate(CASES["slow_and_short"].errors(300, 1)).certificate.withheld
    assert not dj.calibrate(simple, errors, steps=0, independent=True).certificate.withheld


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
