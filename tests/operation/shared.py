"""One small system and one synthetic history, so that the tests share their compilations."""

import dataclasses
import functools

import numpy as np

import drcc_jax as dj

START = np.datetime64("2031-01-01T00:00")
MU, FACTOR = np.array([0.3, -0.2]), np.array([[4.4, 0.0], [1.0, 4.2]])


@functools.cache
def layer(**options):
    return dj.DRCCLayer(dj.paper_system(), "structured", **options)


def hours(count, first=0):
    return START + np.arange(first, first + count) * np.timedelta64(1, "h")


def synthetic(rows, seed=0, first=None):
    """Independent errors whose spread grows with the square of the forecast."""
    random = np.random.default_rng(seed)
    forecast = random.uniform(20, 100, (rows, 1)) * random.uniform(0.9, 1.1, (rows, 2))
    errors = 0.0008 * forecast**2 * random.normal(size=(rows, 2))
    return dj.History(errors, forecast, times=None if first is None else hours(rows, first))


def with_errors(history, errors):
    return dj.History(errors, history.forecast, times=history.times)


@functools.cache
def policy(model="default"):
    past = synthetic(1600, first=0)
    return dj.learn_policy(layer(), past, model=model, steps=40, progress=False)


def fixed_statistics(parameters, forecast, features):
    return MU, FACTOR


@functools.cache
def _fixed():
    return dj.learn_policy(layer(), synthetic(200), model=(fixed_statistics, ()), progress=False)


def fixed_policy(radius):
    """The paper system's reference μ and L in every row."""
    rule = dataclasses.replace(_fixed().rule, learned=radius, radius=radius)
    return dataclasses.replace(_fixed(), rule=rule)


def steady(errors, **more):
    """These errors at the system's own forecast."""
    return dj.History(errors, np.tile(layer().system.forecast, (len(errors), 1)), **more)
