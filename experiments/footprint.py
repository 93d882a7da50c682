"""Measurements that need a process of their own: memory, first answers, and the second core.

python -m experiments.footprint
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any


def first_answer(name: str, backend: str) -> float:
    import jax

    import drcc_jax as dj
    from experiments.cases import load_case

    _, system, mu, sigma_sqrt = load_case(name)
    layer = dj.DRCCLayer(system, backend)
    function = jax.jit(jax.value_and_grad(lambda *point: layer(*point, 1.0).cost, (0, 1, 2)))
    return float(function(mu, sigma_sqrt, 3.0)[0])


def million_rows(name: str) -> float:
    import numpy as np

    import drcc_jax as dj
    from experiments.cases import load_case

    _, system, mu, sigma_sqrt = load_case(name)
    solution = dj.DRCCLayer(system, "structured")(mu, sigma_sqrt, 3.0, 1.0)
    errors, rng = np.empty((1_000_000, len(mu))), np.random.default_rng(0)
    for block in np.split(errors, 20):
        block[:] = mu + rng.normal(size=block.shape) @ sigma_sqrt.T
    return float(dj.reliability(system, solution, errors).joint)


def batch_on_cores(name: str, cores: int) -> float:
    """Milliseconds for 256 costs and gradients, on as many CPU devices as cores."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax

    jax.config.update("jax_num_cpu_devices", cores)
    import drcc_jax as dj
    from experiments import benchmark
    from experiments.cases import load_case

    case = load_case(name)
    one = benchmark.cost_and_gradient(benchmark.cost_of(dj.DRCCLayer(case.system, "structured")))
    batches = [benchmark.stacked(benchmark.varied(case, 256, seed=seed)) for seed in range(5)]
    function = dj.batch_map(one)
    return benchmark.median_times({"batch": (function, batches)})["batch"]


def in_new_process(function: Any, *arguments: Any) -> dict[str, float]:
    command = [sys.executable, "-m", __spec__.name, function.__name__, json.dumps(arguments)]
    start = time.perf_counter()
    output = subprocess.check_output(command, env=os.environ | {"JAX_ENABLE_X64": "1"})
    return json.loads(output) | {"seconds": time.perf_counter() - start}


def report() -> None:
    print("| whole process | result | seconds | peak GB |\n| --- | --- | --- | --- |")
    jobs = [
        (first_answer, "case2383wp_k", "structured"),
        (first_answer, "case2383wp_k", "cvxpylayers"),
        (first_answer, "case13659_pegase", "structured"),
        (million_rows, "case2383wp_k"),
    ]
    for function, *arguments in jobs:
        run = in_new_process(function, *arguments)
        label = ", ".join([function.__name__.replace("_", " "), *arguments])
        print(
            f"| {label} | {run['value']:.8g} | {run['seconds']:.0f} | {run['GB']:.2f} |", flush=True
        )
    one, two = (in_new_process(batch_on_cores, "case118_ieee", cores)["value"] for cores in (1, 2))
    print(
        f"\nBatch of 256 on case118_ieee: one core {one:.0f} ms, two {two:.0f} ms, "
        f"gain {one / two:.2f}"
    )


def peak_gigabytes() -> float:
    """Of this process alone, on Linux; ``getrusage`` would count the parent's peak too."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


if __name__ == "__main__":
    if len(sys.argv) == 1:
        report()
    else:
        value = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
        print(json.dumps({"value": value, "GB": peak_gigabytes()}))
