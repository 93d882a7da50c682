"""The kernel's view of a model: its network, and its vectors as JAX or NumPy pytrees."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from drcc_jax.arrays import Array, Floats, Integers, xp
from drcc_jax.backends.callback import Layout, packed
from drcc_jax.backends.found import Found, WorkingSet
from drcc_jax.backends.kernel.structures import Flows, Network, Sizes, Sparse
from drcc_jax.opf.assembly import Verdict
from drcc_jax.opf.excess import centred_norms
from drcc_jax.opf.lines import Lines, Slots
from drcc_jax.opf.model import Instance
from drcc_jax.opf.reduced import Point
from drcc_jax.opf.status import Status

# The Newton system of this many rows takes half a gigabyte.
_MOST_ROWS = 4096
_NO_VERDICT = Verdict.of(Status.SOLVED, 0.0)


class Records:
    """Packs and unpacks what ``kernel.structures`` describes, for ``slots`` rows."""

    def __init__(self, lines: Lines, nominal: Instance, slots: int) -> None:
        self.lines, self.slots = lines, slots
        self.blank = WorkingSet.blank(lines, nominal, np.full(slots, -1))
        self.instances = Layout((nominal, np.True_))
        self._no_slots = Slots(self.blank.ids, np.zeros(slots), np.arange(slots, dtype=np.int32))
        self._no_flows = np.zeros((2, slots))
        self.points = Layout(self._coupled(self.blank.point, self.blank.tilt))
        self.records = Layout(self._parts(self.started(self.blank, _NO_VERDICT.status)))
        variables, limits, units = nominal.local.normals.shape
        self.sizes = Sizes(
            variables=variables,
            unit_limits=limits,
            units=units,
            islands=nominal.targets.shape[1],
            sites=len(nominal.errors.mu),
            branches=lines.branch_count,
            states=len(nominal.limits),
            overloads=int(lines.soft),
            slots=slots,
            most_rows=max(_MOST_ROWS, 2 * slots),
        )

    def started(self, working: WorkingSet, status: Array) -> Found:
        """``working`` as the kernel takes a start."""
        ids, point, tilt = working
        owners = self.lines.owners(ids) if self.lines.soft else self._no_slots.owners
        slots = self._no_slots._replace(ids=ids, owners=owners)
        return Found(slots, point, tilt, self._no_flows, _NO_VERDICT._replace(status=status))

    def record(self, found: Found) -> Array:
        return packed(self._parts(found))

    def found(self, record: Array) -> Found:
        verdict, slots, coupled, flows = self.records.unpacked(record)
        return Found(slots, *self._parted(*coupled), flows, verdict)

    def vector(self, point: Point) -> Array:
        return packed(self._coupled(point, self.blank.tilt))

    def point(self, vector: Array) -> Point:
        return self._parted(*self.points.unpacked(vector))[0]

    def network(self, seed: Integers) -> Network:
        """With ``seed`` as the rows of a cold start."""
        lines, system, units = self.lines, self.lines.system, self.lines.model.units
        flow = system.power_flow
        table: Array | None = lines.table
        tabled = np.arange(lines.branch_count)
        if table is None:
            places = lines.places(seed)
            tabled = np.unique(np.concatenate([places.branch, places.lost[places.lost >= 0]]))
            table = (
                lines.factors(lines.slots(tabled)) if tabled.size else np.zeros((0, units.count))
            )
        table_rows = np.full(lines.branch_count, -1)
        table_rows[tabled] = np.arange(len(tabled))
        flows = Flows(
            from_units=_sparse(flow.inject.matrix @ units.injection.matrix),
            from_sites=_sparse(flow.inject.matrix @ units.at_sites.matrix),
            elimination=_sparse(*flow.solver.stages),
            inverse_pivots=_floats(flow.solver.inverse_pivots),
            core=_integers(flow.solver.core),
            core_inverse=_floats(flow.solver.core_inverse),
            to_branches=_sparse(flow.read.matrix),
        )
        return Network(
            sizes=self.sizes,
            flows=flows,
            site_factors=_floats(system.site_factors),
            site_norms=_floats(centred_norms(system)),
            branch_island=_integers(flow.branch_island),
            unit_island=_integers(units.island),
            table=_floats(table),
            table_rows=_integers(table_rows),
            outages=_integers(system.outages),
            outage_factors=_floats(system.outage_factors),
            seed=_floats(seed),
        )

    def _parts(self, found: Found) -> tuple:
        return found.verdict, found.slots, self._coupled(found.point, found.tilt), found.flows

    def _coupled(self, point: Point, tilt: Array) -> tuple:
        """In the order of the kernel's ``Point``, whose last part interleaves rows and islands."""
        (first, second), (of_p, of_d) = point.faces, point.balance
        return point.x, point.local, first, of_p, second, of_d, tilt, np.zeros(of_p.shape)

    def _parted(self, *parts: Array) -> tuple[Point, Array]:
        x, local, first, of_p, second, of_d, tilt, _ = parts
        return Point(x, local, xp.stack([first, second]), xp.stack([of_p, of_d])), tilt


def _floats(values: Array) -> Floats:
    return np.ascontiguousarray(values, np.float64)


def _integers(values: np.ndarray) -> NDArray[np.int64]:
    return np.array(values, np.int64)


def _sparse(*matrices: sp.sparray) -> Sparse:
    """The entries of the matrices, one after the other."""
    entries = [sp.coo_array(matrix) for matrix in matrices]
    places = np.concatenate([np.zeros((2, 0)), *(one.coords for one in entries)], axis=1)
    values = np.concatenate([np.zeros(0), *(one.data for one in entries)])
    return Sparse(np.ascontiguousarray(places, np.uint32), values)
