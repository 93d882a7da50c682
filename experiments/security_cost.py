"""What surviving every branch outage adds to the cost of uncertainty.

Run ``python -m experiments.security_cost``. It prints the table of docs/outages.md.
"""

import jax
import numpy as np

import drcc_jax as dj
from experiments.cases import Case, load_case

MARGIN = 3.0
# The sites, and the limit after an outage as a factor on the normal rating.
CASES = {
    "case5_pjm": (2, 1.0),
    "case24_ieee_rts": (4, 1.0),
    "case118_ieee": (10, 1.3),
    "case500_goc": (30, 1.25),
}


def figures(system: dj.System, case: Case) -> list[float]:
    """The cost with no uncertainty, the premium, its slope in the margin, and the headroom."""
    layer = dj.DRCCLayer(system, "structured")

    def cost(margin: float, mu: np.ndarray = case.mu) -> float:
        return float(layer(mu, case.sigma_sqrt, margin, 1.0).cost)

    certain = cost(0.0, 0 * case.mu)
    slope = (cost(MARGIN + 1e-4) - cost(MARGIN - 1e-4)) / 2e-4
    room = dj.headroom(layer, dj.Ellipsoid(case.mu, case.sigma_sqrt, MARGIN))
    return [certain, cost(MARGIN) - certain, slope, room.margin]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| case | outages | cost with no uncertainty | premium | slope in κ | largest κ |")
    print("| --- | --: | --: | --: | --: | --: |")
    for name, (sites, factor) in CASES.items():
        case = load_case(name, sites)
        intact = case.system
        secure = dj.System(
            *(intact.grid, intact.buses, intact.forecast, intact.reserve_cost),
            outages="all",
            outage_limits=factor * intact.grid.branches.rating,
        )
        for system in (intact, secure):
            *costs, margin = figures(system, case)
            cells = [name, len(system.outages), *(f"{x:,.0f}" for x in costs), f"{margin:.1f}"]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
