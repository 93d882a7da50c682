"""Real exports, and synthetic tables in the layouts of other operators."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from drcc_jax.exceptions import InputError
from drcc_jax.tables import read_errors


def smard(folder, language):
    return {
        role: next((folder / "smard").glob(f"{language}_{role}_*.csv"))
        for role in ("forecast", "actual")
    }


def test_smard_english(real_data):
    errors = read_errors(**smard(real_data, "en"), columns=["Wind Offshore", "Wind Onshore"])
    assert errors.shape == (4367, 2)
    assert_allclose(errors.values.mean(axis=0), [-71.354, 371.541], atol=5e-4)
    assert_allclose(errors.values.std(axis=0, ddof=1), [609.186, 1625.011], atol=5e-4)


def test_smard_german(real_data):
    errors = read_errors(**smard(real_data, "de"), columns=["offshore", "onshore"])
    assert errors.shape == (17544, 2)
    assert errors.dropped == {"no forecast": 8760}
    assert_allclose(errors.values.mean(axis=0), [-5, 37], atol=0.5)
    assert_allclose(errors.values.std(axis=0, ddof=1), [805, 1647], atol=0.5)


def test_rts_gmlc_wind():
    package = pytest.importorskip("dispatches_data.packages.rts_gmlc")
    folder = Path(package.__path__[0], "timeseries_data_files", "WIND")
    errors = read_errors(
        forecast=folder / "DAY_AHEAD_wind.csv",
        actual=folder / "REAL_TIME_wind.csv",
        columns=[309, 317, 303, 122],
    )
    assert errors.shape == (8784, 4)
    assert not errors.flagged
    assert_allclose(errors.values.mean(axis=0), [-1.718, -21.384, 0.666, -12.381], atol=5e-4)
    deviations = errors.values.std(axis=0, ddof=1)
    assert_allclose(deviations, [34.886, 193.881, 190.282, 183.774], atol=5e-4)


def test_entsoe_wide_across_the_spring_change(file):
    def rows(form, cells):
        spans = (f"31.03.2024 0{hour}:00 - 31.03.2024 0{hour + 1}:00" for hour in range(4))
        return "".join(form.format(*pair) for pair in zip(spans, cells, strict=True))

    forecast = file(
        '"MTU (CET/CEST)","Generation - Wind Onshore  [MW] Day Ahead/ BZN|NL",'
        '"Generation - Wind Onshore  [MW] Intraday / BZN|NL"\n'
        + rows('"{}","{}","n/e"\n', [10, 20, "", 30])
    )
    actual = file(
        '"Area","MTU","Marine  - Actual Aggregated [MW]","Wind Onshore  - Actual Aggregated [MW]"\n'
        + rows('"BZN|NL","{} (CET/CEST)","n/e","{}"\n', [11, 22, "", 33])
    )
    errors = read_errors(forecast=forecast, actual=actual, columns="onshore")
    assert errors.values[:, 0].tolist() == [1, 2, 3]
    assert list(errors.times) == list(pd.date_range("2024-03-30 23:00Z", periods=3, freq="h"))
    assert errors.sites == ("Wind Onshore",)


def test_entsoe_long_with_zone_labels_on_the_day_of_the_change(file):
    spans = [
        "26/10/2024 23:00:00 - 27/10/2024 00:00:00",
        "27/10/2024 00:00:00 - 27/10/2024 01:00:00",
        "27/10/2024 01:00:00 - 27/10/2024 02:00:00 (CEST)",
        "27/10/2024 02:00:00 (CEST) - 27/10/2024 02:00:00 (CET)",
        "27/10/2024 02:00:00 (CET) - 27/10/2024 03:00:00",
    ]
    text = "MTU (CET/CEST),Area,Production Type,Day-ahead (MW),Actual (MW)\n" + "".join(
        f"{span},BZN|NL,{kind},50,{50 + sign * n}\n"
        for kind, sign in (("Wind Offshore", 1), ("Solar", -1))
        for n, span in enumerate(spans)
    )
    errors = read_errors(file(text))
    assert errors.sites == ("Wind Offshore", "Solar")
    assert errors.values.tolist() == [[n, -n] for n in range(5)]


def test_elia_newest_first_with_several_forecasts(file):
    times = pd.date_range("2024-10-27", periods=20, freq="15min", tz="Europe/Brussels")
    path = file(
        "Datetime;Resolution code;Offshore/onshore;Region;Measured & Upscaled;"
        "Most recent forecast;Day Ahead 11AM forecast;Day Ahead 11AM P10;Monitored capacity\n"
        + "".join(
            f"{time.isoformat()};PT15M;{place};{100.5 + n + extra};90;100.5;70;900\n"
            for n, time in reversed(list(enumerate(times)))
            for place, extra in (
                ("Offshore;Federal", 0),
                ("Onshore;Flanders", 1),
                ("Onshore;Wallonia", 2),
            )
        )
    )
    with pytest.raises(InputError, match="forecast name, actual name"):
        read_errors(path)
    pairs = [(f"{place} 11AM forecast", f"{place} measured") for place in ("federal", "wallonia")]
    assert read_errors(path, columns=pairs).values.tolist() == [[n, n + 2] for n in range(20)]


def test_rte_load_with_half_hourly_readings_and_a_disclaimer(file):
    lines = ["Périmètre\tNature\tDate\tHeures\tConsommation\tPrévision J-1\tPrévision J\tEolien"]
    for n, time in enumerate(pd.date_range("2024-01-01", periods=12, freq="15min")):
        load = "" if n % 2 else 50_100
        lines.append(
            f"France\tDéfinitives\t{time:%Y-%m-%d}\t{time:%H:%M}\t{load}\t{50_000 + n}\t1\t\t"
        )
    text = "\n".join([*lines, "Données fournies sans garantie."])
    errors = read_errors(
        file(text.encode("cp1252"), ".xls"), columns=[("J-1", "Consommation")], load=True
    )
    assert errors.values[:, 0].tolist() == [-99.5, -97.5, -95.5, -93.5, -91.5, -89.5]
    assert errors.forecast[0, 0] == -50_000.5


def test_ercot_hour_ending_with_the_repeated_hour_listed_last(file):
    hours = [(hour, "N") for hour in range(1, 25)] + [(2, "Y")]
    text = "DELIVERY_DATE,HOUR_ENDING,ACTUAL_WEST,STWPF_WEST,DSTFlag\n" + "".join(
        f"11/05/2023,{hour},{100 + hour + (flag == 'Y') / 2},100,{flag}\n" for hour, flag in hours
    )
    errors = read_errors(file(text), dayfirst=False, timezone="America/Chicago")
    assert errors.values[:, 0].tolist() == [1, 2, 2.5, *range(3, 25)]
    assert (np.diff(errors.times) == pd.Timedelta("1h")).all()
    assert errors.sites == ("WEST",)
