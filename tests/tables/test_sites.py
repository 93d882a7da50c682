"""Choosing and pairing columns, load, and flagged readings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import mahalanobis

from drcc_jax.exceptions import InputError
from drcc_jax.tables import read_errors

TIMES = pd.date_range("2024-01-01", periods=3, freq="h")


def constant(*names, first=1):
    """Columns that hold first, first + 1, and so on."""
    return pd.DataFrame({name: float(n) for n, name in enumerate(names, first)}, index=TIMES)


@pytest.mark.parametrize(
    ("columns", "row"),
    [
        (["Wind"], [1]),
        (["OFFSHORE", "onsh"], [2, 3]),
        (["site1"], [5]),
        ([1, 0], [2, 1]),
        ("wind offshore", [2]),
    ],
)
def test_names_match_exactly_before_loosely(columns, row):
    table = constant("Wind", "Wind Offshore [MW]", "Wind Onshore", "my site10", "my site1")
    assert read_errors(table, columns=columns).values[0].tolist() == row


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["shore"]}, "several.*'Offshore', 'Onshore'"),
        ({"columns": ["solar"]}, "no column 'solar'.*'Offshore'"),
        ({"columns": ["site1"]}, "no column"),
        ({"columns": ["off", "Offshore"]}, "twice"),
        ({"columns": []}, "at least one"),
        ({"columns": [None]}, "names or positions"),
        ({"load": ["city"]}, "load"),
        ({"capacity": [1, 2]}, "each of the 3 sites"),
        ({"capacity": -1}, "positive"),
        ({"unit": "hp"}, "unit must be"),
        ({"decimal": ";"}, "decimal must be"),
        ({"timezone": "Berlin"}, "Europe/Berlin"),
        ({"encoding": "runes"}, "encoding"),
        ({"unit": ("kW", "MW")}, "two tables"),
        ({"time_column": "noon"}, "date columns"),
        ({"forecast": np.ones(3)}, "either"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        read_errors(constant("Offshore", "Onshore", "site10"), **options)


@pytest.mark.parametrize(
    "names",
    [
        ("a_forecast", "b_forecast", "b_actual", "a_actual"),
        ("Forecast A [MW]", "Forecast B [MW]", "Measured B (MW)", "Measured A (MW)"),
        ("a_fc", "b_fc", "b", "a"),
        ("a DA", "b DA", "b RT", "a RT"),
        ("aForecastMW", "bForecastMW", "bActualMW", "aActualMW"),
        ("a Prognose", "b Prognose", "b Ist", "a Ist", "a Prognosefehler"),
    ],
)
def test_one_table_with_forecast_and_actual_columns(names):
    errors = read_errors(constant(*names))
    assert errors.values[0].tolist() == [3, 1]
    assert [site.lower() for site in errors.sites] == ["a", "b"]
    assert read_errors(constant(*names), columns=["b"]).values[0].tolist() == [1]


def test_merged_group_names_above_the_header(file):
    text = ",Forecast,,Actual,\ntime,a,b,a,b\n2024-01-01,1,2,4,3\n2024-01-02,1,2,5,4\n"
    assert read_errors(file(text)).values.tolist() == [[3, 1], [4, 2]]
    both = pd.concat(
        {"forecast": constant("a", "b"), "actual": constant("b", "a", first=3)}, axis=1
    )
    assert read_errors(file(both.rename_axis("time").to_csv())).values[0].tolist() == [3, 1]


def test_two_tables_pair_by_name_and_report_the_rest():
    errors = read_errors(forecast=constant("a", "b", "total"), actual=constant("B", "A", first=3))
    assert errors.values[0].tolist() == [3, 1]
    assert any("left out" in note and "total" in note for note in errors.notes)


def test_unlike_names_need_pairs():
    tables = {"forecast": constant("p", "q"), "actual": constant("x", "y", first=5)}
    with pytest.raises(InputError, match="forecast name, actual name"):
        read_errors(**tables)
    assert read_errors(**tables, columns=[("p", "y"), ("q", "x")]).values[0].tolist() == [5, 3]


def test_swapped_tables_are_refused():
    with pytest.raises(InputError, match="swapped"):
        read_errors(forecast=constant("a actual"), actual=constant("a forecast"))


def test_a_long_table_with_bus_numbers_kinds_and_units():
    rows = [
        (time, bus, kind, value * bus, unit)
        for time in TIMES
        for bus in (8, 2)
        for kind, value, unit in (("forecast", 1.0, "MW"), ("actual", 3000.0, "kW"))
    ]
    errors = read_errors(pd.DataFrame(rows, columns=["time", "bus", "kind", "value", "unit"]))
    assert errors.sites == ("8", "2")
    assert errors.values.tolist() == [[16, 4]] * 3


def test_load_is_negative_injection():
    tables = {
        "forecast": constant("wind", "city load"),
        "actual": constant("wind", "city load", first=4),
    }
    errors = read_errors(**tables, load=["city"])
    assert (errors.values[0].tolist(), errors.forecast[0].tolist()) == ([3, -3], [1, -2])
    with pytest.warns(UserWarning, match="'city load' was read as generation"):
        assert any("If it is load" in note for note in read_errors(**tables).notes)
    assert read_errors(**tables, load=False).values[0].tolist() == [3, 3]


def largest_distance(values):
    inverse = np.linalg.inv(np.cov(values.T))
    return max(mahalanobis(row, values.mean(axis=0), inverse) for row in values)


@pytest.mark.parametrize("capacity", [None, 100, {"site 1": 100}])
def test_an_impossible_reading_is_flagged_with_its_effect_on_the_radius(capacity):
    random = np.random.default_rng(0)
    forecast = random.uniform(20, 80, (300, 2))
    actual = forecast + random.uniform(-20, 20, (300, 2))
    actual[17, 1] = 420
    kept = read_errors(forecast=forecast, actual=actual, capacity=capacity)
    assert [(flag.row, flag.site, flag.value) for flag in kept.flagged] == [(17, "site 1", 420)]
    assert_array_equal(kept, actual - forecast)

    dropped = read_errors(forecast=forecast, actual=actual, capacity=capacity, drop_flagged=True)
    assert_array_equal(dropped, np.delete(actual - forecast, 17, axis=0))
    assert dropped.dropped == {"flagged": 1}
    with_it, without = largest_distance(kept.values), largest_distance(dropped.values)
    assert f"r is {with_it:.2f} with these rows and {without:.2f} without" in kept.notes[-1]


def test_averaging_does_not_hide_a_spike():
    actual = pd.Series(10.0, pd.date_range("2024-01-01", periods=36, freq="5min"), name="a")
    actual.iloc[20] = 400
    errors = read_errors(forecast=constant("a"), actual=actual, capacity=100)
    assert [(flag.time, flag.value) for flag in errors.flagged] == [(TIMES[1], 400)]


def test_sentinels_are_flagged_but_ordinary_tails_and_nights_are_not():
    errors = np.random.default_rng(1).laplace(size=(5000, 2))
    errors[:3500, 1] = 0
    assert not read_errors(errors).flagged
    errors[5, 0] = -999
    assert [flag.row for flag in read_errors(errors).flagged] == [5]


def test_constant_and_duplicated_columns_are_kept_and_pointed_out():
    errors = read_errors({"a": [1.0, -2, 4, 3], "b": [1.0, -2, 4, 3], "c": [0.0, 0, np.inf, 0]})
    assert errors.shape == (3, 3)
    assert errors.dropped == {"infinite value": 1}
    assert "'a' and 'b' have the same errors" in errors.notes[0]
    assert "'c' is 0 MW in every row" in errors.notes[1]
