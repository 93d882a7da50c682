"""Prints costs and a gradient of a sharded batch. Arguments: processes, own index, coordinator."""

import json
import sys

import jax
import numpy as np

RADII = np.array([1.0, 2.0, 100.0, 3.0, 4.0])

if __name__ == "__main__":
    processes = int(sys.argv[1])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 // processes)
    if processes > 1:
        address = sys.argv[3]
        jax.distributed.initialize(
            address,
            processes,
            int(sys.argv[2]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )

    import drcc_jax as dj
    from experiments.cases import paper_case

    _, system, mu, sigma_sqrt = paper_case()
    layer = dj.DRCCLayer(system, "structured")
    batch = dj.batch_map(
        lambda radius, scale: layer(mu, scale * sigma_sqrt, radius, 1.0, throw=False).cost,
        in_axes=(0, None),
        chunk_size=2 if processes == 1 else None,
    )

    def total(scale):
        costs = batch(RADII, scale)
        return jax.numpy.nansum(costs), costs

    slope, costs = jax.jit(jax.grad(total, has_aux=True))(1.0)
    result = {
        "devices": jax.device_count(),
        "costs": np.asarray(costs).tolist(),
        "slope": float(slope),
    }
    print(json.dumps(result))
