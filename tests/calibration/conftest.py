import pytest

import drcc_jax as dj
from tests.calibration.closed_form import OneGeneratorLayer


@pytest.fixture(scope="session")
def simple():
    return OneGeneratorLayer()


@pytest.fixture(scope="session")
def skewed():
    return dj.synthetic_errors(4000, kind="skewed")


@pytest.fixture(scope="session")
def calibrated(simple, skewed):
    return dj.calibrate(simple, skewed, tune="shape+allocation", steps=100)
