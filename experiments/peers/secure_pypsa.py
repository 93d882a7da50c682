"""PyPSA on a system with outages."""

import numpy as np

import drcc_jax as dj
from experiments.peers.network import Network

_NO_LIMIT_MW = 1e6


def pypsa_secure_cost(system: dj.System) -> float:
    """PyPSA's security-constrained optimum at zero uncertainty, or NaN if it finds none.

    PyPSA has one rating for all states and no angle limits. That rating is set to the limit after
    an outage, and tighter limits of the intact grid are added as constraints.
    """
    import pypsa
    import xarray as xr

    net, branches = Network(system), system.grid.branches
    intact, after = net.limits() * net.base, system.outage_limits[net.lines]
    if net.curves or net.shift.any() or np.any(intact > after):
        raise ValueError("PyPSA takes no cost curves, phase shifts or outage limits below ratings.")
    network, lines = pypsa.Network(), net.lines.astype(str)
    live = np.flatnonzero(net.live).astype(str)
    network.add("Bus", live)
    network.add("Load", live, bus=live, p_set=-net.injection()[net.live] * net.base)
    network.add(
        "Line",
        lines,
        bus0=branches.from_bus[net.lines].astype(str),
        bus1=branches.to_bus[net.lines].astype(str),
        x=branches.reactance[net.lines],
        s_nom=np.minimum(after, _NO_LIMIT_MW),
    )
    network.add(
        "Generator",
        net.units.astype(str),
        bus=system.grid.generators.bus[net.units].astype(str),
        p_nom=net.base,
        p_min_pu=net.pmin,
        p_max_pu=net.pmax,
        marginal_cost=net.linear,
        marginal_cost_quadratic=net.quadratic / net.base,
    )

    def bound_intact_flows(network: pypsa.Network, _: object) -> None:
        flow = network.model["Line-s"]
        upper, lower = (xr.DataArray(side, {flow.dims[-1]: lines}) for side in intact)
        network.model.add_constraints(flow <= upper)
        network.model.add_constraints(flow >= -lower)

    _, condition = network.optimize.optimize_security_constrained(
        branch_outages=network.lines.index[net.lost],
        extra_functionality=bound_intact_flows if np.any(intact < after) else None,
        model_kwargs={"include_objective_constant": False},
        log_to_console=False,
    )
    return network.objective + net.constant if condition == "optimal" else np.nan
