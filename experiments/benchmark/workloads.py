"""What is timed. It uses only what the release offers too, as both run it."""

import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

import drcc_jax as dj
from experiments.cases import Case

KAPPA = 3.0
BATCH = 256
# Runs a function on each of its calls, and returns the milliseconds of each.
Turn = Callable[[], list[float]]


def varied(case: Case, count: int | None = None, seed: int = 0) -> list[tuple]:
    """(μ, L, κ), with κ and each site's mean and deviation moved by up to 5%."""
    buses = len(case.system.grid.buses.number)
    count = count or (30 if buses <= 500 else 10 if buses <= 3000 else 3)
    factors = np.random.default_rng(seed).uniform(0.95, 1.05, (count, 3, len(case.mu)))
    return [(case.mu * a, case.sigma_sqrt * b[:, None], KAPPA * c[0]) for a, b, c in factors]


def batches(case: Case) -> list[tuple]:
    groups = (varied(case, BATCH, seed) for seed in range(5))
    return [jax.device_put(tuple(map(np.stack, zip(*calls, strict=True)))) for calls in groups]


def cost_of(layer: dj.DRCCLayer) -> Callable:
    return lambda mu, factor, kappa, start=None: (
        layer(mu, factor, kappa, 1.0, warm_start=start, throw=False).cost
    )


def with_gradient(cost: Callable) -> Callable:
    return jax.jit(jax.value_and_grad(cost, argnums=(0, 1, 2)))


def turn(function: Callable, calls: Sequence[tuple], prepared: bool = False) -> Turn:
    """Unless ``prepared``, the function is called once now, so that no turn compiles it."""
    if not prepared:
        jax.block_until_ready(function(*calls[0]))

    def run() -> list[float]:
        times = []
        for arguments in calls:
            start = time.perf_counter()
            jax.block_until_ready(function(*arguments))
            times.append(1e3 * (time.perf_counter() - start))
        return times

    return run


def structured_turn(case: Case, batched: bool) -> Turn:
    function = with_gradient(cost_of(dj.DRCCLayer(case.system, "structured")))
    if batched:
        return turn(jax.jit(jax.vmap(function)), batches(case))
    return turn(function, jax.device_put(varied(case)))


def median_times(turns: dict[str, Turn], passes: int = 5) -> dict[str, float]:
    """Milliseconds a call. The methods take turns, so that a drift in speed hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in turns}
    for _ in range(passes):
        for name, run in turns.items():
            times[name] += run()
    return {name: float(np.median(values)) for name, values in times.items()}
