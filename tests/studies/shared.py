"""One layer for the tests of studies, plots and the command, as each compilation takes seconds."""

import dataclasses
import functools

import numpy as np

import drcc_jax as dj

# Names that a page, a plot and a spreadsheet would each act on.
NAMES = ("=1+1 <script>alert(1)</script>", "Süd $\\frac{$ & 風")
STATS = dj.Ellipsoid(np.array([0.3, -0.2]), np.array([[4.4, 0.0], [1.0, 4.2]]), 3.0)


@functools.cache
def layer():
    paper = dj.paper_system()
    system = dj.System(
        paper.grid, paper.buses, paper.forecast, paper.reserve_cost, site_names=NAMES
    )
    return dj.DRCCLayer(system)


@functools.cache
def study():
    return dj.sensitivity(layer(), STATS, eps=0.05, formulation="ca")


def keywords(**changes):
    """Every keyword of the layer, so that all calls that change one share a compilation."""
    system = layer().system
    costs = system.grid.generators.costs
    defaults = {
        "forecast": system.forecast,
        "load": system.grid.buses.load,
        "line_limits": system.grid.branches.rating,
        "linear_cost": costs.linear,
        "quadratic_cost": costs.quadratic,
        "reserve_cost": system.reserve_cost,
        "reserve_cost_down": system.reserve_cost,
    }
    return defaults | changes


def factor(std, correlation):
    """The Cholesky factor of two sites, written out so that it may be singular."""
    return np.array([[1, 0], [correlation, np.sqrt(1 - correlation**2)]]) * np.c_[std]


def rebuilt(system, branches=(), **settings):
    """The system with some columns of its branches, or some of its settings, replaced."""
    table = dataclasses.replace(system.grid.branches, **dict(branches))
    kept = {name: getattr(system, name) for name in ("outages", "outage_limits")}
    grid = dataclasses.replace(system.grid, branches=table)
    return dj.System(grid, system.buses, system.forecast, system.reserve_cost, **kept | settings)


@functools.cache
def secure_layer():
    """Every outage, with limits that differ so that none tie."""
    paper = dj.paper_system()
    limits = paper.outage_limits * np.linspace(1.05, 1.15, 9)
    return dj.DRCCLayer(rebuilt(paper, outages="all", outage_limits=limits), "structured")
