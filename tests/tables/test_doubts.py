"""Tables that would give a plausible wrong number, and their innocent look-alikes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from drcc_jax.exceptions import InputError
from drcc_jax.tables import read_errors
from tests.tables.synthetic import HOURS, noise, output, tables

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = np.random.default_rng(5)
SUN = np.maximum(60 * np.sin((HOURS.hour.to_numpy() - 6) * np.pi / 12), -0.2)

LEVELS = {
    "drifting": output("Heide", "Moor"),
    "an idle hour": output("Heide").mask(output("Heide") == output("Heide").iloc[9], -0.5),
    "solar that draws power at night": pd.DataFrame({"Llano": SUN}, HOURS),
    "shuffled and undated": output("a").sample(frac=1, random_state=0).to_numpy() + 200,
    "load as negative injection": -output("town") - 200,
    "beside real errors": noise("a").join(output("b")),
    "a site called Delta": output("Delta"),
}


@pytest.mark.parametrize("table", LEVELS.values(), ids=LEVELS)
def test_output_levels_are_doubted(table):
    with pytest.warns(UserWarning, match="output levels.*forecast= and actual=.*as_errors") as seen:
        read_errors(table)
    assert seen[0].filename == __file__
    assert_allclose(read_errors(table, as_errors=True), table)


def test_choosing_columns_does_not_vouch_for_them_but_pairing_does(file):
    forecast, actual, errors = tables("a")
    path = file(pd.concat([forecast, actual], axis=1).to_csv(header=False))
    with pytest.warns(UserWarning, match=r"columns=\[\(0, 1\)\]"):
        read_errors(path, columns=[0, 1])
    assert_allclose(read_errors(path, columns=[(0, 1)]), errors, atol=1e-9)


ERRORS = {
    "biased": noise("a", "b") + 9,
    "one-sided": noise("a", "b", scale=80).abs(),
    "curtailed for hours": (output("a") - 100).clip(upper=0),
    "lasting, and called errors": output("a error", "b Prognosefehler"),
    "whole MW": noise("a", "b", "c", scale=1).round().astype(int),
    "whole MW beside a unit": noise("a [MW]", "b", scale=1).round().astype(int),
    "Total in a name": noise("Total Energies park", "b", "c"),
    "a site called Total": noise("Total", "b", "c"),
    "twins and an idle site": noise("a").assign(b=noise("a")["a"], c=0.0),
    "nearly in step": noise("a", "b", "c", scale=0.5) + noise("x", seed=8).to_numpy() * [1, 1, 2],
    "places with role words": noise("Da Nang", "Villa Real", "Observatory Hill", "Delta", "P10"),
}


@pytest.mark.parametrize("table", ERRORS.values(), ids=ERRORS)
def test_real_errors_pass_whole_and_in_silence(table):
    assert_allclose(read_errors(table), table)


@given(st.integers(0, 2**32), st.integers(2, 9), st.sampled_from([0, 1]), st.data())
def test_a_total_in_any_place_is_left_out_or_doubted(seed, sites, digits, data):
    parts = noise(*"abcdefghi"[:sites], seed=seed)
    place, total = data.draw(st.integers(0, sites)), parts.sum(axis=1).round(digits)
    named, nameless = parts.copy(), parts.copy()
    named.insert(place, "Gesamt", total.mask(total.index == HOURS[3]))
    nameless.insert(place, "Portfolio", total)
    errors = read_errors(named)
    assert_allclose(errors, parts)
    assert "'Gesamt' is the sum" in errors.notes[0]
    with pytest.warns(UserWarning, match="'Portfolio' seems to be the sum.*columns="):
        read_errors(nameless)
    assert_allclose(read_errors(nameless, columns=list(nameless)), nameless)


def test_totals_within_totals():
    parts = noise(*"abcde")
    table = parts.assign(
        east_total=parts.a + parts.b, west_total=parts.c + parts.d, total=parts.sum(axis=1)
    )
    assert_allclose(read_errors(table), parts)


def test_a_total_that_has_its_own_forecast_or_more_sites():
    forecast, actual, errors = tables("a", "b", "c")
    forecast["sum"] = forecast.sum(axis=1) + noise("x", seed=3, scale=9)["x"]
    found = read_errors(forecast=forecast, actual=actual.assign(sum=actual.sum(axis=1)))
    assert_allclose(found, errors, atol=1e-9)
    with pytest.warns(UserWarning, match="'Total' seems to be the sum"):
        read_errors(errors.assign(Total=errors.sum(axis=1) + noise("x", seed=3, scale=2)["x"]))


@pytest.mark.parametrize(
    ("forecast", "actual"),
    [
        ("{} forecast", "{} output"),
        ("{}", "{} measured"),
        ("{}_pred", "{}_meas"),
        ("{} DA", "{}"),
        ("Prévision {}", "{}"),
        ("{} Prognose", "{} Ist"),
    ],
)
def test_swapped_tables_are_doubted_on_one_hint(forecast, actual):
    first, second, errors = tables("Heide", "Moor", forecast=forecast, actual=actual)
    assert_allclose(read_errors(forecast=first, actual=second), errors, atol=1e-9)
    for columns in (None, ["Moor"]):
        with pytest.warns(UserWarning, match="swapped"):
            read_errors(forecast=second, actual=first, columns=columns)


def test_file_names_give_swapped_tables_away(tmp_path):
    paths = tmp_path / "prognose.csv", tmp_path / "messwerte.csv"
    for table, path in zip(tables("a", "b"), paths, strict=False):
        table.to_csv(path)
    read_errors(forecast=paths[0], actual=paths[1])
    with pytest.warns(UserWarning, match="swapped"):
        read_errors(forecast=paths[1], actual=paths[0])


def test_one_table_given_twice():
    forecast, actual, errors = tables("a", "b", forecast="{} plan", actual="{} actual")
    both = forecast.join(actual)
    assert_allclose(read_errors(both), errors, atol=1e-9)
    assert_allclose(read_errors(forecast=both, actual=both.copy()), errors, atol=1e-9)

    both.columns = both.columns.str.replace("plan", "budget")
    with pytest.raises(InputError, match=r"columns=\[\(forecast name, actual name"):
        read_errors(both)
    assert_allclose(read_errors(both, columns=[("budget", "actual")]), errors, atol=1e-9)
    with pytest.warns(UserWarning, match="same column is on both sides"):
        read_errors(forecast=both, actual=both)


@pytest.mark.parametrize("value", ["MW", "Value", "Leistung [MW]", "Netto"])
def test_codes_in_a_long_table_are_no_sites(value):
    def long(table, run):
        rows = table.rename_axis(columns="zone").stack().rename(value).reset_index()
        rows.insert(0, "PERIODSTARTTIME", rows.pop("time"))
        rows.insert(1, "PERIODENDTIME", rows["PERIODSTARTTIME"] + pd.Timedelta("1h"))
        order = rows["zone"].map({"a": 7, "b": 9})
        return rows.assign(RUN=run, ORDER=order, LON=-3.5 - run, Quality=rows.index % 3)

    forecast, actual, errors = tables("a", "b")
    found = read_errors(forecast=long(forecast, 2), actual=long(actual, 1))
    assert_allclose(found, errors, atol=1e-9)


def test_codes_in_a_wide_table_are_no_sites():
    errors, codes = noise("a", "b"), RANDOM.integers(3, size=len(HOURS))
    assert_allclose(read_errors(errors.assign(status=codes)), errors)
    assert_allclose(read_errors(errors.add_suffix(" [MW]").assign(Güte=codes)), errors)
    assert_allclose(read_errors(errors.add_suffix(" [MW]").assign(POS=2.5)), errors)
    assert_allclose(read_errors(errors.assign(status=codes), columns="status")[:, 0], codes)


def test_a_wrong_unit_and_a_second_forecast_are_doubted():
    forecast, actual, _ = tables("a", forecast="{} forecast", actual="{} actual")
    with pytest.warns(UserWarning, match="check its columns and unit"):
        read_errors(forecast=forecast, actual=actual / 4)
    rival = output("a week-ahead forecast", seed=4)
    with pytest.warns(UserWarning, match="not 'a week-ahead forecast'"):
        read_errors(forecast=forecast.join(rival), actual=actual)


@pytest.mark.parametrize("site", ["Price", "Capacity Ridge", "Temperature Flat"])
@pytest.mark.parametrize("unit", ["", " [MW]"])
def test_a_site_named_like_another_quantity_is_not_lost_in_silence(site, unit):
    sites = ["Heide" + unit, site + unit]
    forecast, actual, errors = tables(*sites)
    long = errors.rename_axis(columns="site").stack().rename("value").reset_index()
    both = forecast.add_prefix("Prognose ").join(actual.add_prefix("Ist "))
    calls = [{"source": table} for table in (errors, errors.round(), long, both)]
    for call in [*calls, {"forecast": forecast, "actual": actual}]:
        with pytest.warns(UserWarning, match=f"Left out '.*{site}.*columns="):
            read_errors(**call)
    assert_allclose(read_errors(errors, columns=sites, unit="MW"), errors)
    assert_allclose(read_errors(errors, columns=sites[:1]), errors[sites[:1]])


@pytest.mark.parametrize("site", ["Lead", "Season", "NO", "HR", "Fin", "Sample", "Quality"])
def test_a_site_named_like_a_time_or_a_code_is_not_lost_in_silence(site):
    forecast, actual, _ = (table.round() for table in tables("Heide", site))
    with pytest.warns(UserWarning, match=f"'{site}'.*columns="):
        read_errors(forecast=forecast, actual=actual)
    assert read_errors(forecast=forecast, actual=actual, columns="Heide").sites == ("Heide",)


def test_a_lost_site_need_not_be_worded_like_the_others():
    for errors in (noise("a error [MW]", "Price"), noise("a", "Price").abs()):
        with pytest.warns(UserWarning, match="Left out 'Price'"):
            read_errors(errors)
    forecast, actual, _ = tables("a", "b", "Error Creek")
    with pytest.warns(UserWarning, match="Left out 'Error Creek'"):
        read_errors(forecast=forecast, actual=actual)


def test_a_site_that_only_starts_like_a_time_is_kept():
    errors = noise("Hour Glass", "Lead", "Day Creek")
    assert_allclose(read_errors(errors), errors)


@pytest.mark.parametrize("order", [slice(None), np.random.default_rng(0).permutation(len(HOURS))])
def test_true_prices_weather_and_times_are_left_out_in_silence(order):
    forecast, actual, errors = tables("a", "b")
    others = output("price", "wind speed", seed=9).assign(
        capacity=200.0, hour=HOURS.hour, horizon=np.arange(len(HOURS)) + 12.5
    )
    others["temperature"] = output("x", seed=2)["x"] / 10 - 4
    others["sample"] = np.random.default_rng(0).permutation(900)[: len(HOURS)]
    others["dew point [°C]"] = noise("x", seed=7)["x"]
    assert_allclose(read_errors(errors.join(others)), errors)
    assert_allclose(read_errors(errors.join(others).iloc[order]), errors)
    found = read_errors(forecast=forecast.join(others), actual=actual.join(others).iloc[order])
    assert_allclose(found, errors, atol=1e-9)


@pytest.mark.parametrize(
    "sites",
    [("Forecast Bay", "Heide"), ("Moor", "Prognose"), ("Plan", "Real"), ("Da Nang", "Nang", "c")],
)
def test_errors_of_two_sites_are_not_paired_in_silence(sites):
    errors = noise(*sites)
    with pytest.warns(UserWarning, match="errors of two sites.*as_errors"):
        read_errors(errors)
    assert_allclose(read_errors(errors, as_errors=True), errors)


def test_a_true_forecast_may_change_sign_or_have_another_name():
    forecast, actual, errors = tables("link", forecast="{}_fc", actual="{}_obs")
    assert_allclose(read_errors(forecast.join(actual) - 100), errors, atol=1e-9)
    both = forecast.join(actual).set_axis(["Noon forecast", "Heide"], axis=1)
    assert_allclose(read_errors(both), errors, atol=1e-9)


def test_a_site_spelled_in_two_ways_is_doubted():
    forecast, actual, errors = tables("Nord", "Süd")
    with pytest.warns(UserWarning, match="forecasts 'Süd' and the actual values 'Sued'"):
        read_errors(forecast=forecast, actual=actual.rename(columns={"Süd": "Sued"}))
    found = read_errors(forecast=forecast, actual=actual.join(output("Kohle")))
    assert_allclose(found, errors, atol=1e-9)


@pytest.mark.parametrize("name", ["a error (forecast - actual)", "Abweichung Soll-Ist"])
def test_errors_of_the_opposite_sign_are_doubted(name):
    with pytest.warns(UserWarning, match="forecast minus actual"):
        read_errors(noise(name))
    assert_allclose(read_errors(noise(name), load=True), -noise(name))
    assert_allclose(read_errors(noise("a error (actual - forecast)")), noise(name))


def test_the_total_of_one_site_is_doubted():
    with pytest.warns(UserWarning, match="'Total' seems to be the sum"):
        read_errors(noise("a").assign(Total=noise("a")["a"]))
