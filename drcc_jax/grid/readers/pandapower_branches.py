"""The buses and branches of a pandapower network."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.grid.checks import refuse
from drcc_jax.grid.extras import require
from drcc_jax.grid.model import Branches, Buses
from drcc_jax.grid.notes import Notes, listing
from drcc_jax.grid.readers.frames import branch_table, bus_rows, column, flags, joined
from drcc_jax.grid.readers.matpower_columns import BRANCH, BUS

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

LOAD_TABLES = (
    *("load", "sgen", "storage", "motor", "ward", "xward", "shunt"),
    *("asymmetric_load", "asymmetric_sgen"),
)
BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
# The last is the form before pandapower 3.
CHARACTERISTIC_TABLES = (
    "trafo_characteristic_table",
    "shunt_characteristic_table",
    "characteristic",
)
_SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
# The share of a switch's impedance that is reactance, at the R/X of 0.5 that rundcopp assumes.
_SWITCH_REACTANCE_SHARE = 1 / np.hypot(1, 0.5)
_MAX_BUS_INDEX = 50_000_000


def element_names(frame: "pd.DataFrame", table: str) -> list[str]:
    """``line 4``, with the element's own name after it if it has one."""
    labels = _labels(frame)
    return [
        f"{table} {index} ({label})" if label else f"{table} {index}"
        for index, label in zip(frame.index, labels, strict=True)
    ]


def buses_and_branches(net: "pandapowerNet", notes: Notes) -> tuple[Buses, Branches]:
    """Buses are the bus table and then the star points of three-winding transformers."""
    electrical = _per_unit_model(net)
    buses = _buses(net, electrical)
    parts = [_elements(net, electrical, table, notes) for table in BRANCH_ENDS if len(net[table])]
    branches = joined([*parts, _bus_switches(net, notes)])
    return buses, branches


def _labels(frame: "pd.DataFrame") -> list[str]:
    if "name" not in frame:
        return [""] * len(frame)
    return frame["name"].astype(str).where(frame["name"].notna(), "").tolist()


def _per_unit_model(net: "pandapowerNet") -> "pandapowerNet":
    """Have pandapower work out loads, taps and impedances, with no bus merged or dropped."""
    pandapower = require("pandapower", "pandapower", "Reading a pandapower network")
    converter = require("pandapower.converter.pypower", "pandapower", "Reading it")
    if len(net.bus) == 0 or not 0 <= net.bus.index.min() <= net.bus.index.max() <= _MAX_BUS_INDEX:
        raise InputError(f"The network needs buses, with indices from 0 to {_MAX_BUS_INDEX:,}.")
    refuse(net.bus.index.duplicated(), net.bus.index, "These bus indices appear more than once")
    bare = pandapower.create_empty_network(sn_mva=net.sn_mva, f_hz=net.f_hz, add_stdtypes=False)
    for table in ("bus", *LOAD_TABLES, *BRANCH_ENDS, *CHARACTERISTIC_TABLES):
        if table in net:
            bare[table] = copy.deepcopy(net[table])
    for table in (*LOAD_TABLES, *BRANCH_ENDS):
        for end in BRANCH_ENDS.get(table, ("bus",)) if len(bare[table]) else ():
            bus_rows(net.bus.index, bare[table][end], element_names(bare[table], table))
    for table in ("bus", *BRANCH_ENDS):
        bare[table]["in_service"] = True
        if "parallel" in bare[table]:  # With no circuit there is no impedance to work out.
            bare[table].loc[bare[table]["parallel"] == 0, "parallel"] = 1
    for table in ("load", "sgen", "storage"):
        bare[table] = bare[table][~flags(bare[table], "controllable", False)].copy()
    limits = column(bare.sgen, "min_p_mw", -np.inf), column(bare.sgen, "max_p_mw", np.inf)
    bare.sgen["p_mw"] = np.clip(column(bare.sgen, "p_mw", np.nan), *limits)
    for table in ("load", "sgen", "storage"):
        _refuse_unknown_power(bare[table], table)
    # With a slack at every bus, none is dropped as isolated.
    pandapower.create_ext_grid(bare, bare.bus.index[0])
    bare.ext_grid = bare.ext_grid.iloc[[0] * len(bare.bus)].reset_index(drop=True)
    bare.ext_grid["bus"] = bare.bus.index
    converter.to_ppc(bare, init="flat", mode="pf", check_connectivity=False)
    return bare


def _refuse_unknown_power(frame: "pd.DataFrame", table: str) -> None:
    """pandapower sums loads cumulatively, so one NaN would spread to other buses."""
    unknown = ~np.isfinite(column(frame, "p_mw", np.nan) * column(frame, "scaling", np.nan))
    in_service = flags(frame, "in_service", True)
    refuse(unknown & in_service, element_names(frame, table), "p_mw or scaling is not a number")
    frame.loc[unknown, ["p_mw", "scaling"]] = 0.0


def _buses(net: "pandapowerNet", electrical: "pandapowerNet") -> Buses:
    index, stars = net.bus.index.to_numpy(np.int64), len(net.trafo3w)
    values = electrical._ppc["bus"][electrical._pd2ppc_lookups["bus"][index]].real
    slack = flags(net.gen, "slack", False) & flags(net.gen, "in_service", True)
    references = [
        *net.ext_grid["bus"][flags(net.ext_grid, "in_service", True)],
        *net.gen.bus[slack],
    ]
    names = [label or f"bus {at}" for at, label in zip(index, _labels(net.bus), strict=True)]
    return Buses(
        number=np.r_[index, index.max() + 1 + np.arange(stars)],
        in_service=np.r_[flags(net.bus, "in_service", True), np.ones(stars, bool)],
        is_reference=np.r_[np.isin(index, references), np.zeros(stars, bool)],
        load=np.r_[values[:, BUS["PD"]], np.zeros(stars)],
        shunt=np.r_[values[:, BUS["GS"]], np.zeros(stars)],
        names=(*names, *(f"star point of trafo3w {at}" for at in net.trafo3w.index)),
    )


def _elements(
    net: "pandapowerNet", electrical: "pandapowerNet", table: str, notes: Notes
) -> Branches:
    frame, names = net[table], element_names(net[table], table)
    values = electrical._ppc["branch"][slice(*electrical._pd2ppc_lookups["branch"][table])].real
    reactance = values[:, BRANCH["BR_X"]] * values[:, BRANCH["TAP"]]
    rating = values[:, BRANCH["RATE_A"]]
    if table != "impedance" and "max_loading_percent" not in frame:
        rating = np.zeros(len(values))
    unlimited = np.isnan(rating) | (rating == 0)
    if unlimited.any():
        notes.warn(
            f"{unlimited[: len(frame)].sum()} of the {len(frame)} rows of net.{table} have no "
            "max_loading_percent or no rating, so their flow is unlimited, as in pandapower's OPF."
        )
    ends = [bus_rows(net.bus.index, frame[end], names) for end in BRANCH_ENDS[table]]
    closed = [_is_closed(net, table, end) for end in BRANCH_ENDS[table]]
    in_service = flags(frame, "in_service", True) & flags(frame, "parallel", True)
    if "tap_dependency_table" in frame and flags(frame, "tap_dependent_impedance", False).any():
        notes.warn(
            f"tap_dependent_impedance of net.{table} is left out, as pandapower ignores it beside "
            "a tap_dependency_table column. Drop that column to use it."
        )
    if table == "trafo3w":
        star = len(net.bus) + np.arange(len(frame))
        ends = [np.r_[ends[0], star, star], np.r_[star, ends[1], ends[2]]]
        in_service = np.tile(in_service, 3) & np.concatenate(closed)
        names = [f"{name} {side}" for side in ("hv", "mv", "lv") for name in names]
    else:
        in_service = in_service & closed[0] & closed[1]
    shift, rating = values[:, BRANCH["SHIFT"]], np.where(unlimited, np.inf, rating)
    return branch_table(names, (ends[0], ends[1]), in_service, reactance, shift, rating)


def _is_closed(net: "pandapowerNet", table: str, end: str) -> np.ndarray:
    switches = net.switch[~flags(net.switch, "closed", True)]
    switches = switches[switches["et"] == _SWITCH_TYPES.get(table)]
    opened = set(zip(switches["element"], switches["bus"], strict=True))
    return np.array([pair not in opened for pair in net[table][end].items()], bool)


def _bus_switches(net: "pandapowerNet", notes: Notes) -> Branches:
    """A switch between buses is a branch, so that both buses keep their identity."""
    frame = net.switch[net.switch["et"] == "b"]
    names = element_names(frame, "switch")
    start, end = (bus_rows(net.bus.index, frame[side], names) for side in ("bus", "element"))
    live = flags(net.bus, "in_service", True)
    base_ohms = column(net.bus, "vn_kv", np.nan)[start] ** 2 / net.sn_mva
    switches = branch_table(
        names,
        (start, end),
        flags(frame, "closed", True) & live[start] & live[end],
        column(frame, "z_ohm", 0) * _SWITCH_REACTANCE_SHARE / base_ohms,
        np.zeros(len(frame)),
        np.full(len(frame), np.inf),
    )
    return _without_solid_loops(switches, notes)


def _without_solid_loops(switches: Branches, notes: Notes) -> Branches:
    """A loop of zero reactance has no unique flow. Opening it changes no other branch's flow."""
    from scipy.cluster.hierarchy import DisjointSet

    joined_buses = DisjointSet([*switches.from_bus, *switches.to_bus])
    redundant = [
        row
        for row in np.flatnonzero(switches.in_service & (switches.reactance == 0))
        if not joined_buses.merge(switches.from_bus[row], switches.to_bus[row])
    ]
    in_service = switches.in_service.copy()
    in_service[redundant] = False
    if redundant:
        opened = listing(switches.names[row] for row in redundant)
        notes.add(f"These close a loop of closed switches and are given no flow: {opened}.")
    return replace(switches, in_service=in_service)
