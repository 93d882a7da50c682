"""Figures 2 to 4 of the paper, on our data."""

import io

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy.stats import norm

from experiments.case_study import paper
from experiments.case_study.study import Results

_STYLES = {
    "gaussian": {"color": "#0072b2", "linestyle": "-"},
    "ra": {"color": "#009e73", "linestyle": "--"},
    "ca": {"color": "#d55e00", "linestyle": "-."},
    "bm": {"color": "#333333", "linestyle": ":"},
}


def figures(name: str, results: Results) -> dict[str, bytes]:
    """PNG images by file name."""
    return {
        "figure2.png": _png(_univariate(results), f"Errors of both sites together ({name})"),
        "figure3.png": _png(_bivariate(results), f"Errors in pairs, and their ellipse ({name})"),
        "figure4.png": _png(_sweep(results), f"Cost against confidence level ({name})"),
    }


def _univariate(results: Results) -> Figure:
    figure = _blank()
    linear, logarithmic = figure.subplots(1, 2, sharex=True)
    values = results.inliers.ravel()
    counts, edges = np.histogram(values, bins=61)
    centres = (edges[1:] + edges[:-1]) / 2
    gaussian = len(values) * np.diff(norm.cdf(edges, values.mean(), values.std()))
    linear.stairs(counts, edges, fill=True, label="errors")
    logarithmic.semilogy(centres[counts > 0], counts[counts > 0], ".")
    logarithmic.set_ylim(0.5, 2 * counts.max())
    for axis, title in ((linear, "Histogram"), (logarithmic, "Log profile")):
        axis.plot(centres, gaussian, color="#d55e00", linewidth=1, label="Gaussian fit")
        axis.set(title=title, xlabel="error (MW)", ylabel="count")
    linear.legend(frameon=False)
    return figure


def _bivariate(results: Results) -> Figure:
    figure = _blank()
    mu, sigma_sqrt, radius = map(np.asarray, results.stats)
    angle = np.linspace(0, 2 * np.pi, 200)
    ellipse = mu[:, None] + radius * sigma_sqrt @ [np.cos(angle), np.sin(angle)]
    scales = {"Histogram": Normalize(), "Log profile": LogNorm()}
    for axis, (title, scale) in zip(figure.subplots(1, 2), scales.items(), strict=True):
        *_, image = axis.hist2d(*results.inliers.T, bins=41, cmin=1, norm=scale)
        axis.plot(*ellipse, color="#d55e00", linewidth=1)
        axis.use_sticky_edges = False
        axis.autoscale()
        axis.set(title=title, xlabel="error at bus 2 (MW)", ylabel="error at bus 8 (MW)")
        figure.colorbar(image, label="count")
    return figure


def _sweep(results: Results) -> Figure:
    figure = _blank()
    cost, share = figure.subplots(1, 2, sharex=True)
    confidence = 100 * (1 - np.array(paper.SWEEP_EPS))
    for name, label in paper.FORMULATIONS.items():
        cost.plot(confidence, results.sweep_cost[name], label=label, **_STYLES[name])
        share.plot(confidence, 100 * results.sweep_generation_share[name], **_STYLES[name])
        published = [paper.COSTS[name, eps][-1][1] for eps in paper.COST_EPS]
        levels = 100 * (1 - np.array(paper.COST_EPS))
        cost.plot(levels, published, "o", fillstyle="none", color=_STYLES[name]["color"])
    cost.plot([], [], "o", fillstyle="none", color="grey", label="paper, N = 5000")
    cost.set(xlabel="confidence level 1 − ε (%)", ylabel="optimal cost ($/h)")
    share.set(xlabel="confidence level 1 − ε (%)", ylabel="generation's share of cost (%)")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def _blank() -> Figure:
    return Figure(figsize=(9, 3.8), layout="constrained")


def _png(figure: Figure, title: str) -> bytes:
    figure.suptitle(title)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90)
    return image.getvalue()
