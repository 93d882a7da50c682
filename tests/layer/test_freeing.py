"""JAX's caches must not keep a layer, or its compiled code, once the user drops it."""

import copy
import gc
import weakref

import jax
import numpy as np
import pytest

import drcc_jax as dj
from tests.layer.systems import PAPER


@pytest.mark.parametrize(
    ("options", "x64"),
    [
        ({"backend": "structured"}, False),
        ({"backend": "cvxpylayers"}, True),
        ({"cost": lambda dispatch: dispatch.generation[0]}, True),
    ],
)
def test_a_dropped_layer_is_freed(options, x64):
    def use():
        layer = dj.DRCCLayer(copy.copy(PAPER.system), **options)

        def output(radius):
            return layer(PAPER.mu, PAPER.sigma_sqrt, radius, 1.0).generation[0]

        assert np.isfinite(jax.jit(jax.vmap(jax.grad(output)))(np.array([2.0, 3.0]))).all()
        return weakref.ref(layer.system)

    with jax.enable_x64(x64):
        system = use()
    # Each pass drops cache entries, which frees the keys of others.
    for _ in range(3):
        gc.collect()
    assert system() is None
