"""One snapshot of a PyPSA network, as a grid."""

from typing import TYPE_CHECKING

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.grid.checks import refuse
from drcc_jax.grid.costs import StatedCost, convex_costs
from drcc_jax.grid.model import Branches, Buses, Costs, DCLines, Generators, Grid
from drcc_jax.grid.notes import Notes, listing
from drcc_jax.grid.readers.frames import branch_table, bus_rows, column, flags, joined
from drcc_jax.grid.readers.pypsa_attributes import STANDARD_TYPES, VARYING, check_snapshot
from drcc_jax.grid.readers.pypsa_snapshot import Snapshot, Table, first_snapshot, imported_pypsa

if TYPE_CHECKING:
    import pypsa

# PyPSA's per-unit values are on a base of 1 MVA.
_BASE_MVA = 100.0
_IMPEDANCE_INPUTS = {
    "buses": ("v_nom", "carrier"),
    "lines": ("bus0", "bus1", "type", "x", "r", "b", "g", "length", "num_parallel"),
    "transformers": (
        *("bus0", "bus1", "type", "model", "x", "r", "b", "g", "s_nom", "num_parallel"),
        *("tap_ratio", "tap_side", "tap_position", "phase_shift"),
    ),
}
_CAPACITIES = {"generators": "p_nom", "links": "p_nom", "lines": "s_nom", "transformers": "s_nom"}
# How far below 0 a solver may leave a capacity that it does not build.
_SOLVER_TOLERANCE_MW = 1e-3


def from_pypsa(network: "pypsa.Network", name: str, notes: Notes) -> Grid:
    return from_snapshot(first_snapshot(network, notes), name, notes)


def from_snapshot(snapshot: Snapshot, name: str, notes: Notes) -> Grid:
    check_snapshot(snapshot, notes)
    buses = _buses(snapshot, notes)
    with imported_pypsa() as pypsa:
        per_unit = _per_unit_model(snapshot, pypsa.Network())
    passive = [_branches(snapshot, per_unit, table, notes) for table in ("lines", "transformers")]
    return Grid(
        name=name,
        base_mva=_BASE_MVA,
        buses=buses,
        generators=_generators(snapshot, notes),
        branches=joined(passive),
        dc_lines=_links(snapshot, notes),
    )


def _values(table: Table, attribute: str, default: float) -> np.ndarray:
    return _with_series(column(table.static, attribute, default), table, attribute)


def _with_series(static: np.ndarray, table: Table, attribute: str) -> np.ndarray:
    """A component's time series takes the place of its static value."""
    if attribute not in VARYING or attribute not in table.series:
        return static
    series, index = table.series[attribute], table.static.index
    return np.where(index.isin(series.index), series.reindex(index).to_numpy(float), static)


def _active(table: Table) -> np.ndarray:
    return flags(table.static, "active", True)


def _some(table: Table, chosen: np.ndarray) -> str:
    return listing(table.names[row] for row in np.flatnonzero(chosen))


def _rows(snapshot: Snapshot, table: Table, attribute: str) -> np.ndarray:
    return bus_rows(snapshot["buses"].static.index, table.static[attribute], table.names)


def _bus_numbers(names: list[str]) -> np.ndarray:
    """A bus named "12" is number 12, so that a number never picks a bus with another's name."""
    own = [name.isascii() and name.isdigit() and len(name) < 16 for name in names]
    own = [whole and str(int(name)) == name for whole, name in zip(own, names, strict=True)]
    numbers = np.array([int(name) if whole else -1 for whole, name in zip(own, names, strict=True)])
    numbers[numbers < 0] = numbers.max() + 1 + np.arange(own.count(False))
    return numbers


def _buses(snapshot: Snapshot, notes: Notes) -> Buses:
    frame = snapshot["buses"].static
    names = [str(name) for name in frame.index]
    if not names:
        raise InputError("The network has no buses.")

    def withdrawn(table: Table, attribute: str) -> np.ndarray:
        power = -_values(table, "sign", -1) * _values(table, attribute, np.nan)
        power[~_active(table)] = 0
        return np.bincount(_rows(snapshot, table, "bus"), power, len(names)).astype(float)

    shunt = withdrawn(snapshot["shunt_impedances"], "g") * column(frame, "v_nom", 1) ** 2
    if shunt.any():
        notes.add("Shunt conductances draw power, as in PyPSA's lpf; its optimize leaves them out.")
    return Buses(
        number=_bus_numbers(names),
        in_service=np.ones(len(names), bool),
        is_reference=np.zeros(len(names), bool),
        load=withdrawn(snapshot["loads"], "p_set"),
        shunt=shunt,
        names=tuple(names),
    )


def _per_unit_model(snapshot: Snapshot, bare: "pypsa.Network") -> "pypsa.Network":
    """Have PyPSA apply standard types and taps, on an empty network that is ours to change."""
    for name in STANDARD_TYPES:
        bare.components[name].static = snapshot[name].static.copy()
    for name, inputs in _IMPEDANCE_INPUTS.items():
        table = snapshot[name]
        for end in sorted({"bus0", "bus1"}.intersection(inputs)):
            _rows(snapshot, table, end)
        if len(frame := table.static):
            bare.add(table.kind, frame.index, **{key: frame[key] for key in inputs})
    with np.errstate(all="ignore"):  # What is not finite is dealt with by branch.
        bare.calculate_dependent_values()
    return bare


def _capacity(snapshot: Snapshot, name: str, stated: np.ndarray, notes: Notes) -> np.ndarray:
    """An extendable component has its set capacity, or else the optimised one if there is any."""
    table, attribute = snapshot[name], _CAPACITIES[name]
    extendable, fixed = (
        flags(table.static, f"{attribute}_extendable", False),
        _values(table, f"{attribute}_set", np.nan),
    )
    free = extendable & np.isnan(fixed)
    # The whole network shows it, as an optimum may build nothing of one kind.
    solved = any(_values(snapshot[key], f"{of}_opt", 0).any() for key, of in _CAPACITIES.items())
    if free.any():
        kept = attribute + "_opt" * solved
        notes.warn(f"Expansion is not modelled. These keep their {kept}: {_some(table, free)}.")
    optimised = _values(table, f"{attribute}_opt", 0)
    optimised[(optimised < 0) & (optimised > -_SOLVER_TOLERANCE_MW)] = 0
    return np.select([free & solved, extendable & ~free], [optimised, fixed], stated)


def _branches(snapshot: Snapshot, per_unit: "pypsa.Network", name: str, notes: Notes) -> Branches:
    table, active = snapshot[name], _active(snapshot[name])
    derived = per_unit.components[name].static.loc[table.static.index]
    start, end = (_rows(snapshot, table, side) for side in ("bus0", "bus1"))
    carrier = snapshot["buses"].static["carrier"].to_numpy(object)
    impedances = (column(derived, key, np.nan) for key in ("r_pu_eff", "x_pu_eff"))
    reactance = np.where(carrier[start] == "DC", *impedances) * _BASE_MVA
    doubtful = active & ((carrier[start] != carrier[end]) | ~np.isin(carrier[start], ("AC", "DC")))
    if doubtful.any():
        notes.warn(
            f"The buses of {_some(table, doubtful)} are not both AC or both DC by their carrier. "
            "Flows follow the reactance unless bus0 is DC; PyPSA's optimize may use the resistance."
        )
    # A standard type sets a transformer's static shift and its capacity.
    shift = _with_series(column(derived, "phase_shift", 0), table, "phase_shift")
    if shift.any():
        notes.add("Phase shifts drive flows, as in PyPSA's lpf; an older optimize leaves them out.")
    stated = column(derived if name == "transformers" else table.static, "s_nom", np.nan)
    capacity = _capacity(snapshot, name, stated, notes)
    absent = ~np.isfinite(reactance) & ((capacity == 0) | (_values(table, "num_parallel", 1) == 0))
    if (absent & active).any():
        notes.add(f"With no circuit or no capacity, these carry nothing: {_some(table, absent)}.")
    return branch_table(
        table.names,
        (start, end),
        active & ~absent,
        np.where(absent, 0.0, reactance),
        shift,
        _shares_of(capacity, _values(table, "s_max_pu", 1)),
    )


def _shares_of(capacity: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """No share of an infinite capacity is 0."""
    return np.multiply(shares, capacity, out=np.zeros_like(shares), where=shares != 0)


def _power_range(snapshot: Snapshot, name: str, notes: Notes) -> np.ndarray:
    """The least and the most power, as two rows. A ``p_set`` fixes it."""
    table = snapshot[name]
    shares = np.array([_values(table, "p_min_pu", 0), _values(table, "p_max_pu", 1)])
    capacity = _capacity(snapshot, name, _values(table, "p_nom", np.nan), notes)
    fixed = _values(table, "p_set", np.nan)
    held = ~np.isnan(fixed) & _active(table)
    if held.any():
        notes.warn(f"p_set fixes the power of {_some(table, held)}, as in PyPSA.")
    return np.where(held, fixed, _shares_of(capacity, shares))


def _costs(table: Table, sign: np.ndarray, notes: Notes) -> Costs:
    terms = (
        _values(table, "stand_by_cost", 0) * flags(table.static, "committable", False),
        _values(table, "marginal_cost", np.nan),
        _values(table, "marginal_cost_quadratic", 0),
    )
    stated = [
        StatedCost(row).scaled(factor)
        for row, factor in zip(np.transpose(terms).tolist(), sign, strict=True)
    ]
    return convex_costs(stated, _active(table), table.names, notes)


def _generators(snapshot: Snapshot, notes: Notes) -> Generators:
    table = snapshot["generators"]
    sign = _values(table, "sign", 1)
    refuse(sign == 0, table.names, "The sign is 0")
    low, high = _power_range(snapshot, "generators", notes) * sign
    return Generators(
        bus=_rows(snapshot, table, "bus"),
        in_service=_active(table),
        pmin=np.where(sign > 0, low, high),
        pmax=np.where(sign > 0, high, low),
        costs=_costs(table, sign, notes),
        names=tuple(table.names),
    )


def _links(snapshot: Snapshot, notes: Notes) -> DCLines:
    table = snapshot["links"]
    low, high = _power_range(snapshot, "links", notes)
    return DCLines(
        from_bus=_rows(snapshot, table, "bus0"),
        to_bus=_rows(snapshot, table, "bus1"),
        in_service=_active(table),
        pmin=low,
        pmax=high,
        fixed_loss=np.zeros(len(low)),
        loss_factor=1 - _values(table, "efficiency", np.nan),
        costs=_costs(table, np.ones(len(low)), notes),
        names=tuple(table.names),
    )
