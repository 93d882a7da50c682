"""How often a dispatch keeps its limits: the exact count over rows of errors."""

import dataclasses
import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from drcc_jax.arrays import Array, Flags, Floats, Scalar
from drcc_jax.counting.checks import check_solution, error_rows, is_traced
from drcc_jax.counting.concrete import count_concrete
from drcc_jax.counting.limits import TOLERANCE_MW, limits_of
from drcc_jax.counting.outages import count_outages, count_outages_traced
from drcc_jax.counting.traced import count_traced
from drcc_jax.exceptions import InputError
from drcc_jax.opf.solution import PerConstraint, Solution
from drcc_jax.opf.solution_views import LIMIT_NAMES
from drcc_jax.opf.system import System


class AfterOutage(NamedTuple):
    """Each flow limit after its worst outage: 2 by branches, forward and then reverse.

    Attributes:
        share: of the rows in which the limit holds after that outage.
        lost: the branch row whose loss breaks the limit most often, or −1 if none ever does.
    """

    share: Array
    lost: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reliability:
    """Shares of rows for which limits hold, as a pytree. They are NaN for a failed solve.

    Attributes:
        joint: the share for which every limit holds.
        by_constraint: the share for each limit, by generator or branch row, in the intact grid.
        balance: the share for which supply meets demand. Only soft mode can leave it below 1.
        held: for each row, whether every limit holds.
        after_outage: the share for each flow limit after its worst outage; None with no outages.
    """

    joint: Scalar
    by_constraint: PerConstraint = dataclasses.field(repr=False)
    balance: Scalar = dataclasses.field(repr=False)
    held: Array = dataclasses.field(repr=False)
    system: System = dataclasses.field(repr=False, metadata={"static": True})
    after_outage: AfterOutage | None = dataclasses.field(default=None, repr=False)

    def weakest(self, count: int | None = None) -> list[tuple[str, float]]:
        """The name and reliability of each limit that some row breaks, least reliable first.

        Of a flow limit's outages, only the one that breaks it most often is listed.
        """
        if np.ndim(self.joint) != 0 or np.isnan(self.joint):
            raise InputError("weakest() needs the reliability of one solution that is ok.")
        grid = self.system.grid
        elements = [grid.generators.names] * 4 + [grid.branches.names] * 2
        broken = [("power balance", float(self.balance))] if self.balance < 1 else []
        for label, names, shares in zip(LIMIT_NAMES, elements, self.by_constraint, strict=True):
            shares = np.asarray(shares)
            rows = np.flatnonzero(shares < 1)
            broken += [(f"{names[row]}: {label}", float(shares[row])) for row in rows]
        if self.after_outage is not None:
            shares, lost = map(np.asarray, self.after_outage)
            for side, row in np.argwhere(shares < 1):
                name = self.system.limit_name(row, lost[side, row])
                broken.append((f"{name}: {LIMIT_NAMES[4 + side]}", float(shares[side, row])))
        return sorted(broken, key=lambda item: item[1])[:count]


def reliability(
    system: System, solution: Solution, errors: ArrayLike, *, tolerance: float = TOLERANCE_MW
) -> Reliability:
    """Count the rows of ``errors`` under which the generator, reserve and line limits hold.

    Flows must also hold after each of the system's outages. Each island balances its own errors.
    What soft mode gave up is a failure: an error that no generator balances, load shed and spill.
    It works under ``jit`` and ``vmap``, and on a batch of solutions; outside them it is faster, as
    it skips the lines that no row can overload. A count has no useful gradient: :func:`realised`
    has one.

    Args:
        errors: rows by sites, actual minus forecast injection, MW.
        tolerance: by how many MW a limit may be passed and still hold, on top of four rounding
            units of the solution's precision. So a generator at its limit that balances nothing
            never fails.
    """
    check_solution(system, solution)
    rows = error_rows(system, errors)
    if not 0 <= tolerance < np.inf:
        raise InputError(f"tolerance must be a finite number of MW, at least 0, not {tolerance}.")
    if np.ndim(solution.ok) > 0:
        of_item = functools.partial(reliability, system, errors=rows, tolerance=tolerance)
        # With outages each item needs a whole chunk's memory, and has its own branches to test.
        if len(system.outages):
            return jax.lax.map(of_item, solution)
        return jax.vmap(of_item)(solution)
    xp: ModuleType = jnp if is_traced(solution, rows) else np
    with np.errstate(invalid="ignore"):
        limits = limits_of(system, solution, tolerance, xp)
        tally = (count_traced if xp is jnp else count_concrete)(system, limits, rows)
    valid = xp.asarray(solution.ok) & (jnp.isfinite(rows).all() if xp is jnp else True)

    def share(failures: Array | int) -> Array:
        return xp.where(valid, xp.asarray(len(rows) - failures, float) / len(rows), np.nan)[()]

    held, after_outage = tally.held, None
    if limits.outages is not None:
        after = (count_outages_traced if xp is jnp else count_outages)(limits.outages, rows)
        held, after_outage = held & ~after.failed, AfterOutage(share(after.failures), after.lost)
    return Reliability(
        joint=share(len(rows) - held.sum()),
        by_constraint=PerConstraint(*share(tally.generators), *share(tally.lines)),
        balance=share(tally.balance),
        held=held & valid,
        system=system,
        after_outage=after_outage,
    )


def rows_held(system: System, solution: Solution, rows: Floats) -> Flags:
    """``reliability(...).held`` for checked rows and a solution that is ok, with less overhead."""
    limits = limits_of(system, solution, TOLERANCE_MW, np)
    held = np.asarray(count_concrete(system, limits, rows).held)
    if limits.outages is not None and held.any():
        held[held.copy()] = ~count_outages(limits.outages, rows[held]).failed
    return held
