"""The study's results beside the paper's, as Markdown."""

from collections.abc import Sequence

import numpy as np

from experiments.case_study import paper
from experiments.case_study.conclusions import conclusions
from experiments.case_study.data import Dataset
from experiments.case_study.study import Results

_VERDICTS = {True: "holds", False: "does not hold", None: "cannot be judged"}


def report(dataset: Dataset, results: Results) -> str:
    spread = np.linalg.norm(results.stats.sigma_sqrt.sum(axis=0))
    verdicts = [[claim, _VERDICTS[holds]] for claim, holds in conclusions(results).items()]
    sections = [
        f"# Case study: {dataset.name}",
        dataset.origin,
        f"The total error has a standard deviation of {spread:.2f} MW. {results.diagnosis}",
        f"## Table I: cost, min / avg / max over {paper.REPLICATES} replicates",
        _cost_table(results),
        "## Table II: joint reliability (%) with N = 5000, min / avg / max over test groups",
        _reliability_table(results, 5000),
        "## Table III: the same with N = 500",
        _reliability_table(results, 500),
        "## Not in the paper: fitted on the first half of the rows, tested on the second",
        _later_table(results),
        "## The paper's conclusions on this data",
        _markdown(["conclusion", "verdict"], verdicts),
    ]
    return "\n\n".join(sections) + "\n"


def _cost_table(results: Results) -> str:
    rows = []
    for (name, eps), by_size in paper.COSTS.items():
        for size, published in zip(paper.SIZES, by_size, strict=True):
            if size in results.sizes:
                costs = results.costs[name, eps, size]
                gap = _number(costs.mean() / published[1] - 1, "+.1%", missing="")
                cells = [str(size), _summary(costs, ".0f"), _triple(published, ".0f"), gap]
                rows.append([*_labels(name, eps), *cells])
    return _markdown(["formulation", "1 - eps", "N", "ours", "paper", "gap in avg"], rows)


def _reliability_table(results: Results, size: int) -> str:
    if size not in results.sizes:
        return f"This needs at least {size + paper.TEST_ROWS} rows."
    rows = [
        [
            *_labels(name, eps),
            _summary(100 * results.reliabilities[name, eps, size], ".1f"),
            _triple(published, ".1f"),
        ]
        for eps in paper.RELIABILITY_EPS
        for name, published in zip(paper.FORMULATIONS, paper.RELIABILITIES[size, eps], strict=True)
    ]
    return _markdown(["formulation", "1 - eps", "ours", "paper"], rows)


def _later_table(results: Results) -> str:
    rows = [
        [*_labels(*case), _number(cost, ".0f"), _number(100 * joint, ".1f")]
        for case, (cost, joint) in sorted(results.later.items(), key=lambda item: item[0][1])
    ]
    return _markdown(["formulation", "1 - eps", "cost", "joint reliability (%)"], rows)


def _labels(name: str, eps: float) -> list[str]:
    return [paper.FORMULATIONS[name], f"{1 - eps:.0%}"]


def _number(value: float, form: str, missing: str = "no solution") -> str:
    return missing if np.isnan(value) else format(value, form)


def _summary(values: np.ndarray, form: str) -> str:
    solved = values[~np.isnan(values)]
    if not solved.size:
        return "no solution"
    failed = f" ({len(values) - len(solved)} with no solution)" * (len(solved) < len(values))
    return _triple((solved.min(), solved.mean(), solved.max()), form) + failed


def _triple(values: Sequence[float], form: str) -> str:
    return " / ".join(format(value, form) for value in values)


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
