"""What a user waits for, and the memory that it takes: whole processes, imports included."""

import tempfile
from collections.abc import Callable

import numpy as np

from experiments.benchmark.jobs import STEPS
from experiments.benchmark.processes import Code

Table = dict[str, dict[str, float]]
_SINCE_THE_START = ("first answer", f"{STEPS} steps")


def sessions(ours: Code, turns: int = 3) -> Table:
    """Median seconds on 118 buses. The kernel's cache was filled on another grid."""
    ours.job("first_answer", "paper", "structured")
    runs: dict[str, list[dict[str, float]]] = {"stock": [], "structured": [], "cvxpylayers": []}
    for _ in range(turns):
        for method, results in runs.items():
            result = ours.job("session", method, "case118_ieee")
            since = {name: result[name] - result["started"] for name in _SINCE_THE_START}
            results.append(result | since)
    names = [name for name in runs["stock"][0] if name not in ("started", "seconds", "GB")]
    return {
        name: {method: float(np.median([r[name] for r in runs[method]])) for method in runs}
        for name in names
    }


def commands(ours: Code, release: Code) -> Table:
    """Median seconds of the README's first job, and of asking for help."""

    def first_job(code: Code, just_installed: bool = False) -> float:
        with tempfile.TemporaryDirectory() as folder:
            cache = {"DRCC_JAX_CACHE_DIR": f"{folder}/cache"} if just_installed else {}
            job = "calibrate", "--errors", "rts-gmlc", "--quiet", "--out", f"{folder}/out"
            return code.run("-m", "drcc_jax", *job, **cache)[0]

    jobs = _medians(
        2,
        release=lambda: first_job(release),
        ours=lambda: first_job(ours),
        installed=lambda: first_job(ours, just_installed=True),
    )
    return {
        "the README's first job": {"release": jobs["release"], "ours": jobs["ours"]},
        "the same, just installed": {"release": jobs["release"], "ours": jobs["installed"]},
        "drcc-jax --help": _medians(
            5,
            release=lambda: release.run("-m", "drcc_jax", "--help")[0],
            ours=lambda: ours.run("-m", "drcc_jax", "--help")[0],
        ),
    }


def memory(ours: Code, release: Code) -> Table:
    table: Table = {}
    jobs = {
        "case2383wp_k, structured": ("first_answer", "case2383wp_k", "structured"),
        "case2383wp_k, cvxpylayers": ("first_answer", "case2383wp_k", "cvxpylayers"),
        "case13659_pegase, structured": ("first_answer", "case13659_pegase", "structured"),
        "case2383wp_k, all outages, soft": ("first_answer", "case2383wp_k", "structured", 1.0),
        "case2383wp_k, a million rows": ("million_rows", "case2383wp_k"),
    }
    for number, (label, job) in enumerate(jobs.items()):
        result = ours.job(*job)
        table[label] = {name: result[name] for name in ("value", "seconds", "GB")}
        if number < 3:
            peer = release.job(*job)
            table[label] |= {"release, seconds": peer["seconds"], "release, GB": peer["GB"]}
    return table


def _medians(turns: int, **runs: Callable[[], float]) -> dict[str, float]:
    times = [[run() for run in runs.values()] for _ in range(turns)]
    return dict(zip(runs, np.median(times, axis=0).tolist(), strict=True))
