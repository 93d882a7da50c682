"""The paper's conclusions, as checks on our results."""

import numpy as np

from experiments.case_study import paper
from experiments.case_study.study import Results

_SANDWICH = ("ra", "ca")


def conclusions(results: Results) -> dict[str, bool | None]:
    """Whether each one holds, or None where the rows or the solutions to judge it are missing."""
    small, large = paper.SIZES[0], paper.SIZES[-1]

    def cost(name: str, size: int, eps: float = 0.05) -> np.ndarray:
        return results.costs.get((name, eps, size), np.full(1, np.nan))

    def growth(name: str) -> float:
        return abs(cost(name, large).mean() - cost(name, small).mean())

    def joint(names: tuple[str, ...], eps: float, size: int) -> np.ndarray:
        return np.array([np.mean(results.reliabilities.get((n, eps, size), np.nan)) for n in names])

    names = tuple(paper.FORMULATIONS)
    averages = [[cost(name, large, eps).mean() for name in names] for eps in paper.COST_EPS]
    return {
        "The errors are log-concave (not rejected at the 5% level)": results.diagnosis.log_concave,
        "Cost rises in the order Gaussian, RA, CA, BM": _positive(np.diff(averages)),
        "The range of costs narrows from N = 500 to 5000": _positive(
            [np.ptp(cost(name, small)) - np.ptp(cost(name, large)) for name in names]
        ),
        "Gaussian's cost depends least on N": _positive(
            [growth(name) - growth("gaussian") for name in names[1:]]
        ),
        "Gaussian at 95% misses a joint 95%": _positive(0.95 - joint(("gaussian",), 0.05, large)),
        "RA and CA at 95% pass a joint 95% with N = 5000": _positive(
            joint(_SANDWICH, 0.05, large) - 0.95
        ),
        "RA and CA at 95% pass a joint 95% with N = 500": _positive(
            joint(_SANDWICH, 0.05, small) - 0.95
        ),
        "RA and CA at 75% pass a joint 99% with N = 5000": _positive(
            joint(_SANDWICH, 0.25, large) - 0.99
        ),
    }


def _positive(margins: np.ndarray | list[float]) -> bool | None:
    return None if np.isnan(margins).any() else bool(np.min(margins) > 0)
