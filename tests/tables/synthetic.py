"""Synthetic output, errors and layouts that the tests of misread files share."""

import numpy as np
import pandas as pd

HOURS = pd.date_range("2023-06-14", periods=72, freq="h", name="time")


def output(*names, seed=0):
    """Output that drifts between about 10 and 190 MW."""
    random = np.random.default_rng(seed)
    phase = np.arange(len(HOURS))[:, None] / random.uniform(3, 9, len(names))
    waves = np.sin(phase + random.uniform(0, 6, len(names)))
    return pd.DataFrame(100 + 80 * waves, HOURS, list(names)).round(1)


def noise(*names, seed=1, scale=4.0):
    values = np.random.default_rng(seed).normal(scale=scale, size=(len(HOURS), len(names)))
    return pd.DataFrame(values, HOURS, list(names)).round(1)


def tables(*names, forecast="{}", actual="{}"):
    """A table of forecasts, one of actual values, and the errors between them."""
    expected, errors = output(*names), noise(*names)
    found = (expected + errors).round(1).rename(columns=actual.format)
    return expected.rename(columns=forecast.format), found, errors
