import io
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from drcc_jax.exceptions import InputError
from drcc_jax.tables import read_errors
from drcc_jax.uncertainty import diagnose, estimate, synthetic_errors
from tests.uncertainty.diagnosis_rates import LOG_CONCAVE, alarm_rates

RUNS = 30
# A check whose false-alarm rate is 5% stays within this in 999 of 1,000 trials.
BY_CHANCE = binom.isf(0.001, RUNS, 0.05) / RUNS


@pytest.mark.parametrize("law", LOG_CONCAVE)
def test_false_alarms_are_rare_and_true_ones_certain(law):
    not_log_concave, outliers, autocorrelated = alarm_rates(law, 600, RUNS)
    assert not_log_concave <= BY_CHANCE
    assert autocorrelated == 1 if "autoregressive" in law else autocorrelated <= BY_CHANCE
    if law.startswith("Gaussian"):
        assert outliers == 1 if "fault" in law else outliers <= BY_CHANCE


@pytest.mark.parametrize("law", ["two modes 3σ apart", "sharp peak", "log-normal"])
def test_departures_from_log_concavity_are_found(law):
    assert alarm_rates(law, 5000, 5)[0] == 1


def test_the_gap_between_two_modes_is_located_and_its_site_named():
    errors = pd.DataFrame(synthetic_errors(4000, std=2**0.5), columns=["north", "south"])
    errors["south"] += np.random.default_rng(1).choice([10, 16], 4000)
    diagnosis = diagnose(errors)
    low, high = diagnosis.dips[1]
    assert 10 < low < 13 < high < 16
    assert diagnosis.series == ("north", "south", "total")
    assert "not log-concave: south" in diagnosis.findings[0]


def test_sites_keep_the_names_that_their_file_gave_them():
    text = pd.DataFrame(synthetic_errors(50), columns=["north", "south"]).to_csv(index=False)
    assert diagnose(read_errors(io.StringIO(text))).series == ("north", "south", "total")


def test_outliers_come_farthest_first_even_off_a_constant_column():
    errors = np.c_[synthetic_errors(3000), np.full(3000, 0.1)]
    errors[7, 0], errors[2000, 1] = 60, -900
    assert diagnose(errors).outlier_rows == (2000, 7)
    errors[11, 2] = 0.2
    assert diagnose(errors).outlier_rows == (11, 2000, 7)


def test_an_autoregressive_series_has_its_known_correlation_and_worth():
    diagnosis = diagnose(synthetic_errors(50_000, sites=1, kind="autoregressive"), trim=0)
    assert diagnosis.autocorrelation == pytest.approx((0.9,), abs=0.01)
    assert diagnosis.effective_rows == pytest.approx(50_000 * 0.1 / 1.9, rel=0.2)


def test_radii_are_those_of_estimate():
    errors = synthetic_errors(4000, kind="heavy_tailed")
    diagnosis = diagnose(errors, trim=0.005)
    assert diagnosis.radius_by_trim == {
        trim: pytest.approx(float(estimate(errors, trim).radius))
        for trim in (0, 0.001, 0.005, 0.01)
    }
    halves = sorted(float(estimate(half, 0.005).radius) for half in np.split(errors, 2))
    assert diagnosis.radius_by_rows[2000] == pytest.approx((halves[0], np.mean(halves), halves[1]))
    assert "depends on a few extreme rows" in diagnosis.findings[4]


def test_a_settled_radius_draws_no_warning():
    diagnosis = diagnose(np.random.default_rng(0).random((20_000, 1)))
    assert "depends on" not in str(diagnosis)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda x: x[:20],
        lambda x: np.zeros_like(x),
        lambda x: np.sign(x),
        lambda x: np.maximum(x, 0),
        lambda x: np.c_[x, x[:, 0], np.full(len(x), 0.1)],
        lambda x: np.c_[x[:, 0], 0.3 - x[:, 0]],
        lambda x: x * [1e-9, 1e9],
        lambda x: x.astype(np.float32),
        lambda x: x[:, 0],
    ],
)
def test_awkward_data_gives_strict_json_and_five_findings(make):
    diagnosis = diagnose(make(synthetic_errors(2000)))
    record = json.loads(json.dumps(diagnosis.to_dict(), allow_nan=False))
    assert len(record["findings"]) == 5
    assert all(finding in str(diagnosis) for finding in record["findings"])


def test_what_cannot_be_tested_is_not_called_log_concave():
    assert diagnose(np.sign(synthetic_errors(2000))).log_concave is None


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: diagnose(x[:19]), "too few rows"),
        (lambda x: diagnose(x * np.nan), "NaN"),
        (lambda x: diagnose(x, trim=1), "trim"),
        (lambda x: diagnose(x, level=0.95), "level"),
        (lambda x: diagnose(x, names=["one"]), "names"),
        (jax.jit(diagnose), "outside jit"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call(synthetic_errors(100))
