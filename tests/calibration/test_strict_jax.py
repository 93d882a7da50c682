"""Nothing relies on JAX promoting a rank or a type, so users may turn either into an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import drcc_jax as dj
from drcc_jax.uncertainty.formulations import FORMULATIONS
from tests.calibration.closed_form import OneGeneratorLayer
from tests.calibration.test_outage_counts import Secured


@pytest.fixture(params=[True, False], ids=["x64", "x32"])
def strict(request):
    with (
        jax.enable_x64(request.param),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield


def traces(function, *arguments):
    """It traces with its derivative, for arguments of either precision."""
    for precision in (float, jnp.float32):
        typed = jax.tree.map(lambda x, kind=precision: jnp.asarray(x, kind), arguments)
        shapes = jax.eval_shape(jax.value_and_grad(function), *typed)
        assert shapes[1].shape == typed[0].shape


def test_estimate_and_multipliers(strict):
    errors = dj.synthetic_errors(50, sites=3)
    traces(lambda rows: sum(part.sum() for part in dj.estimate(rows, 0.1)), errors)
    assert dj.estimate(errors).mu.shape == (3,) and dj.diagnose(errors).rows == 50
    for name in FORMULATIONS:
        traces(lambda eps, name=name: dj.multiplier(name, eps).sum(), np.full((2, 3), 0.1))


def test_counting(strict):
    case = Secured(0, rows=20, count=3)
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), case.solution)

    def total(rows):
        outcome = dj.realised(case.system, case.solution, rows)
        one = dj.realised(case.system, case.solution, rows[0])
        counted = dj.reliability(case.system, batch, rows)
        return outcome.cost.sum() + one.violation + counted.joint.sum()

    traces(total, case.errors)
    assert dj.reliability(case.system, case.solution, case.errors).joint == pytest.approx(
        case.held.mean()
    )


def test_calibration(strict, skewed, tmp_path):
    keywords = {"tune": "shape+allocation", "steps": 5, "checkpoint": tmp_path / "run.json"}
    result = dj.calibrate(OneGeneratorLayer(), skewed, **keywords)
    assert result.history.ok.all() and result.certificate.certified
