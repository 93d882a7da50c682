import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import drcc_jax as dj
from tests.layer.sharded_worker import RADII
from tests.layer.systems import PAPER, approx, layer_for


def costs(scale):
    layer, factor = layer_for("paper", "structured"), scale * PAPER.sigma_sqrt
    return np.array([layer(PAPER.mu, factor, r, 1.0, throw=False).cost for r in RADII])


@pytest.mark.parametrize("processes", [1, 2], ids=["two devices in chunks", "two processes"])
def test_a_sharded_batch_has_the_same_values_and_gradient(processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.layer.sharded_worker", str(processes)]
    root = Path(__file__).parents[2]
    workers = [
        subprocess.Popen([*command, str(index), address], stdout=subprocess.PIPE, cwd=root)
        for index in range(processes)
    ]
    try:
        outputs = [worker.communicate(timeout=600)[0].decode() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for output in outputs:
        result = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
        assert result["devices"] == 2
        np.testing.assert_allclose(result["costs"], costs(1.0), rtol=1e-10)
        slope = np.nansum(costs(1 + 1e-5) - costs(1 - 1e-5)) / 2e-5
        assert result["slope"] == approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    ("in_axes", "arguments", "message"),
    [((0, 1), (np.ones(2), np.ones(2)), "0 or None"), (0, (np.ones(2), np.ones(3)), r"\[2, 3\]")],
)
def test_bad_batches(in_axes, arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.batch_map(lambda a, b: a + b, in_axes)(*arguments)


@pytest.mark.parametrize("x64", [True, False])
def test_a_users_own_shard_map_passes_its_type_check(x64):
    layer, spec = layer_for("paper", "structured"), jax.sharding.PartitionSpec("batch")
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("batch",))
    outputs = jax.vmap(lambda r: layer(PAPER.mu, PAPER.sigma_sqrt, r, 1.0).generation[0])
    sharded = jax.shard_map(outputs, mesh=mesh, in_specs=spec, out_specs=spec)
    with jax.enable_x64(x64):
        assert jax.eval_shape(jax.grad(lambda r: sharded(r).sum()), RADII).shape == RADII.shape
