"""Search log-concave densities for one that needs more than the "log_concave" multiplier.

The search uses nothing of the derivation. A density is any concave, piecewise-linear log-density
on any interval. It is moved to mean 0 and stretched within [-1, 1], and SLSQP raises its
(1 − ε)-quantile from random curved starts. As a control, the same search runs with a little
convexity allowed, and must then beat the multiplier.

    python -m experiments.log_concave_search
"""

import argparse
import sys

import jax
import numpy as np
from scipy.optimize import minimize
from scipy.special import exprel

import drcc_jax as dj

EPSILONS = (0.01, 0.05, 0.1, 0.25, 1 / 3, 0.34, 0.36, 0.4, 0.45, 0.49)
TOLERANCE = 1e-9
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def mean_and_quantile(shape: np.ndarray, eps: float) -> tuple[float, float]:
    """Of a density on [0, 1] whose log has slope ``shape[0]`` less ``shape[1:]`` at even knots."""
    width = 1 / len(shape)
    rises = width * (shape[0] - np.cumsum(np.r_[0, shape[1:]]))
    logs = np.r_[0, np.cumsum(rises)]
    heights = np.exp(logs[:-1] - logs.max())
    masses = heights * exprel(rises)
    nodes = (_NODES + 1) / 2
    moments = heights * (np.exp(np.outer(rises, nodes)) @ (nodes * _WEIGHTS / 2))
    mean = (np.arange(len(shape)) @ masses + moments.sum()) / masses.sum()

    wanted = (1 - eps) * masses.sum()
    piece = int(np.searchsorted(np.cumsum(masses), wanted))
    rest, rise = (wanted - masses[:piece].sum()) / heights[piece], rises[piece]
    quantile = piece + (np.log1p(rest * rise) / rise if rise else rest)
    return width * mean, width * quantile


def needed_multiplier(shape: np.ndarray, eps: float) -> float:
    """The quantile of this shape at mean 0, stretched until one end reaches -1 or 1."""
    mean, quantile = mean_and_quantile(shape, eps)
    return (quantile - mean) / max(mean, 1 - mean)


def random_shape(random: np.random.Generator, pieces: int) -> np.ndarray:
    """A concave shape: nearly flat or steep, smooth or with a few sharp bends."""
    bends = 10 ** random.uniform(-1, 1.5) * random.dirichlet(
        np.full(pieces - 1, 10 ** random.uniform(-1.5, 1))
    )
    return np.r_[random.uniform(0, bends.sum()) + random.normal(0, 3), bends]


def climb(start: np.ndarray, eps: float, convexity: float = 0.0) -> float:
    """The multiplier that the best shape near ``start`` needs. The stretch is a variable too."""

    def loss(point: np.ndarray) -> float:
        mean, quantile = mean_and_quantile(point[1:], eps)
        return -100 * point[0] * (quantile - mean)

    def room(point: np.ndarray) -> np.ndarray:
        mean, _ = mean_and_quantile(point[1:], eps)
        return 1 - point[0] * np.array([mean, 1 - mean])

    result = minimize(
        loss,
        np.r_[1.0, start],
        method="SLSQP",
        bounds=[(0.5, 2), (-50, 50)] + [(-convexity, 40)] * (len(start) - 1),
        constraints={"type": "ineq", "fun": room},
        options={"maxiter": 200, "ftol": 1e-11},
    )
    # Scored afresh, so that a constraint met only roughly cannot pass for a counter-example.
    return needed_multiplier(np.r_[result.x[1], np.maximum(result.x[2:], -convexity)], eps)


def search(eps: float, pieces: int, starts: int, samples: int, seed: int = 0) -> float:
    """The largest multiplier that any sampled or optimised log-concave density needs."""
    random = np.random.default_rng(seed)
    sampled = [needed_multiplier(random_shape(random, pieces), eps) for _ in range(samples)]
    return max(sampled + [climb(random_shape(random, pieces), eps) for _ in range(starts)])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pieces", type=int, default=24, help="linear pieces of the log-density")
    parser.add_argument("--starts", type=int, default=10, help="optimiser runs for each eps")
    parser.add_argument("--samples", type=int, default=5000, help="random densities for each eps")
    options = parser.parse_args()
    if options.pieces < 2 or options.starts < 1 or options.samples < 0:
        parser.error("it needs at least 2 pieces and 1 start, and --samples cannot be negative")
    jax.config.update("jax_enable_x64", True)

    print("   eps  multiplier  best found  found - multiplier  control (not log-concave)")
    excess = []
    for eps in EPSILONS:
        claimed = float(dj.multiplier("log_concave", eps))
        found = search(eps, options.pieces, options.starts, options.samples)
        control = climb(np.zeros(options.pieces), eps, convexity=2 / options.pieces)
        excess.append(found - claimed)
        print(f"{eps:6.4f}  {claimed:10.6f}  {found:10.6f}  {excess[-1]:18.1e}  {control:10.6f}")
    refuted = max(excess) > TOLERANCE
    print("A density beats the multiplier." if refuted else "No density beats the multiplier.")
    return int(refuted)


if __name__ == "__main__":
    sys.exit(main())
