"""One snapshot of a PyPSA network."""

from typing import Any

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.grid.checks import check_row_count, refuse
from drcc_jax.grid.costs import StatedCost, convex_costs
from drcc_jax.grid.extras import require
from drcc_jax.grid.model import Branches, Buses, Costs, DCLines, Generators, Grid
from drcc_jax.grid.notes import Notes, listing
from drcc_jax.grid.readers.frames import branch_table, bus_rows, column, flags, joined

# PyPSA's per-unit values are on a base of 1 MVA.
_BASE_MVA = 100.0
_IMPEDANCE_INPUTS = {
    "Bus": ("v_nom", "carrier"),
    "Line": ("bus0", "bus1", "type", "x", "r", "b", "g", "length", "num_parallel"),
    "Transformer": (
        *("bus0", "bus1", "type", "model", "x", "r", "b", "g", "s_nom", "num_parallel"),
        *("tap_ratio", "tap_side", "tap_position", "phase_shift"),
    ),
}
# Attributes that tie snapshots together or need integers, each with the value that means "none".
_IGNORED_ATTRIBUTES = {
    "committable": 0.0,
    "ramp_limit_up": np.inf,
    "ramp_limit_down": np.inf,
    "e_sum_min": -np.inf,
    "e_sum_max": np.inf,
    "delay": 0.0,
    "v_ang_min": -np.inf,
    "v_ang_max": np.inf,
}


def from_pypsa(network: Any, name: str, notes: Notes) -> Grid:
    if network.has_scenarios or network.has_investment_periods:
        raise InputError("Scenarios and investment periods are not modelled. Select one of them.")
    if len(network.snapshots) > 1:
        notes.warn(
            f"Only the first of {len(network.snapshots)} snapshots, {network.snapshots[0]}, is "
            "read. For another, pass network.copy(snapshots=[time])."
        )
    _report_other_components(network, notes)
    per_unit = _per_unit_model(network)
    passive = [_branches(network, per_unit, kind, notes) for kind in ("Line", "Transformer")]
    return Grid(
        name=name,
        base_mva=_BASE_MVA,
        buses=_buses(network, notes),
        generators=_generators(network, notes),
        branches=joined(passive),
        dc_lines=_links(network, notes),
    )


def _report_other_components(network: Any, notes: Notes) -> None:
    for table in ("storage_units", "stores", "processes", "global_constraints"):
        frame: Any = getattr(network, table, ())
        if len(frame) and (active := flags(frame, "active", True)).any():
            notes.warn(
                f"The {table} are not modelled and are left out: {listing(frame.index[active])}."
            )


def _snapshot(network: Any, kind: str) -> Any:
    """The component's table, with the first snapshot's values in place of the static ones."""
    component = network.components[kind]
    check_row_count(len(component.static), kind)
    frame = component.static.copy()
    for attribute, series in component.dynamic.items():
        if attribute in frame and not series.empty:
            varying = series.columns.intersection(frame.index)
            frame.loc[varying, attribute] = series.loc[network.snapshots[0], varying]
    return frame


def _names(frame: Any, kind: str) -> list[str]:
    return [f"{kind.lower()} {name}" for name in frame.index]


def _rows(network: Any, frame: Any, kind: str, attribute: str) -> np.ndarray:
    return bus_rows(network.buses.index, frame[attribute], _names(frame, kind))


def _bus_numbers(names: list[str]) -> np.ndarray:
    """A bus named "12" is number 12, so that a number never picks a bus with another's name."""
    own = [name.isascii() and name.isdigit() and len(name) < 16 for name in names]
    own = [whole and str(int(name)) == name for whole, name in zip(own, names, strict=True)]
    numbers = np.array([int(name) if whole else -1 for whole, name in zip(own, names, strict=True)])
    numbers[numbers < 0] = numbers.max() + 1 + np.arange(own.count(False))
    return numbers


def _buses(network: Any, notes: Notes) -> Buses:
    names = [str(name) for name in network.buses.index]
    if not names:
        raise InputError("The network has no buses.")

    def withdrawn(kind: str, attribute: str) -> np.ndarray:
        frame = _snapshot(network, kind)
        power = -column(frame, "sign", -1) * column(frame, attribute, np.nan)
        power[~flags(frame, "active", True)] = 0
        return np.bincount(_rows(network, frame, kind, "bus"), power, len(names)).astype(float)

    shunt = withdrawn("ShuntImpedance", "g") * column(network.buses, "v_nom", 1) ** 2
    if shunt.any():
        notes.add("Shunt conductances draw power, as in PyPSA's lpf; its optimize leaves them out.")
    return Buses(
        number=_bus_numbers(names),
        in_service=np.ones(len(names), bool),
        is_reference=np.zeros(len(names), bool),
        load=withdrawn("Load", "p_set"),
        shunt=shunt,
        names=tuple(names),
    )


def _per_unit_model(network: Any) -> Any:
    """Have PyPSA apply standard types and taps, on a network that is ours to change."""
    bare = require("pypsa", "pypsa", "Reading a PyPSA network").Network()
    for kind in ("LineType", "TransformerType"):
        bare.components[kind].static = network.components[kind].static.copy()
    for kind, inputs in _IMPEDANCE_INPUTS.items():
        frame = network.components[kind].static
        for end in {"bus0", "bus1"}.intersection(inputs):
            _rows(network, frame, kind, end)
        if len(frame):
            bare.add(kind, frame.index, **{attribute: frame[attribute] for attribute in inputs})
    bare.calculate_dependent_values()
    return bare


def _capacity(frame: Any, attribute: str, kind: str, notes: Notes) -> np.ndarray:
    """The capacity, which for an extendable component is the optimised one if there is any."""
    stated, optimised = column(frame, attribute, np.nan), column(frame, f"{attribute}_opt", 0)
    extendable = flags(frame, f"{attribute}_extendable", False)
    if not extendable.any():
        return stated
    solved = bool(optimised.any())
    notes.warn(
        f"Expansion is not modelled. These keep their {attribute}{'_opt' * solved}: "
        f"{listing(_names(frame[extendable], kind))}."
    )
    return np.where(extendable & solved, optimised, stated)


def _report_ignored_attributes(frame: Any, kind: str, notes: Notes) -> None:
    for attribute, none in _IGNORED_ATTRIBUTES.items():
        used = (column(frame, attribute, none) != none) & flags(frame, "active", True)
        if used.any():
            notes.warn(f"{attribute} is not modelled: {listing(_names(frame[used], kind))}.")


def _branches(network: Any, per_unit: Any, kind: str, notes: Notes) -> Branches:
    frame = _snapshot(network, kind)
    derived = per_unit.components[kind].static.loc[frame.index]
    _report_ignored_attributes(frame, kind, notes)
    start, end = (_rows(network, frame, kind, side) for side in ("bus0", "bus1"))
    direct_current = (network.buses["carrier"] == "DC").to_numpy(bool)[start]
    impedances = (column(derived, name, np.nan) for name in ("r_pu_eff", "x_pu_eff"))
    shift = column(derived, "phase_shift", 0)
    if shift.any():
        notes.add("Phase shifts drive flows, as in PyPSA's lpf; its optimize may leave them out.")
    if kind == "Transformer":
        frame["s_nom"] = derived["s_nom"]  # A standard type sets it.
    return branch_table(
        _names(frame, kind),
        (start, end),
        flags(frame, "active", True),
        np.where(direct_current, *impedances) * _BASE_MVA,
        shift,
        _capacity(frame, "s_nom", kind, notes) * column(frame, "s_max_pu", 1),
    )


def _power_range(frame: Any, kind: str, notes: Notes) -> np.ndarray:
    """The least and the most power, as two rows. A ``p_set`` fixes it."""
    _report_ignored_attributes(frame, kind, notes)
    shares = np.array([column(frame, "p_min_pu", 0), column(frame, "p_max_pu", 1)])
    capacity = _capacity(frame, "p_nom", kind, notes)
    limits = np.multiply(shares, capacity, out=np.zeros_like(shares), where=shares != 0)
    fixed = column(frame, "p_set", np.nan)
    held = ~np.isnan(fixed) & flags(frame, "active", True)
    if held.any():
        notes.warn(f"p_set fixes the power of {listing(_names(frame[held], kind))}, as in PyPSA.")
    return np.where(held, fixed, limits)


def _costs(frame: Any, kind: str, sign: np.ndarray, notes: Notes) -> Costs:
    constant = column(frame, "stand_by_cost", 0) * flags(frame, "committable", False)
    terms = (
        constant,
        column(frame, "marginal_cost", np.nan),
        column(frame, "marginal_cost_quadratic", 0),
    )
    stated = [
        StatedCost(row).scaled(factor)
        for row, factor in zip(np.transpose(terms).tolist(), sign, strict=True)
    ]
    return convex_costs(stated, flags(frame, "active", True), _names(frame, kind), notes)


def _generators(network: Any, notes: Notes) -> Generators:
    frame = _snapshot(network, "Generator")
    names, sign = _names(frame, "Generator"), column(frame, "sign", 1)
    refuse(sign == 0, names, "The sign is 0")
    low, high = _power_range(frame, "Generator", notes) * sign
    return Generators(
        bus=_rows(network, frame, "Generator", "bus"),
        in_service=flags(frame, "active", True),
        pmin=np.where(sign > 0, low, high),
        pmax=np.where(sign > 0, high, low),
        costs=_costs(frame, "Generator", sign, notes),
        names=tuple(names),
    )


def _links(network: Any, notes: Notes) -> DCLines:
    frame = _snapshot(network, "Link")
    names, active = _names(frame, "Link"), flags(frame, "active", True)
    for port in frame.filter(regex=r"^bus([2-9]|\d\d+)$"):
        connected = (frame[port].fillna("") != "").to_numpy(bool)
        refuse(active & connected, names, "Links between more than two buses are not modelled")
    low, high = _power_range(frame, "Link", notes)
    return DCLines(
        from_bus=_rows(network, frame, "Link", "bus0"),
        to_bus=_rows(network, frame, "Link", "bus1"),
        in_service=active,
        pmin=low,
        pmax=high,
        fixed_loss=np.zeros(len(frame)),
        loss_factor=1 - column(frame, "efficiency", np.nan),
        costs=_costs(frame, "Link", np.ones(len(frame)), notes),
        names=tuple(names),
    )
