"""How often a dispatch keeps its limits: the exact count over rows of errors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from drcc_jax.calibration.limits import (
    TOLERANCE_MW,
    Limits,
    check_solution,
    error_rows,
    is_traced,
    limits_of,
)
from drcc_jax.exceptions import InputError
from drcc_jax.opf.solution import PerConstraint, Solution
from drcc_jax.opf.system import System

_CHUNK_ENTRIES = 4_000_000
_CHUNK_ROWS = 8192
_SCREEN_FROM_BRANCHES = 64
_LABELS = PerConstraint(
    "maximum output", "minimum output", "up reserve", "down reserve", "forward flow", "reverse flow"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reliability:
    """Shares of rows for which limits hold, as a pytree. They are NaN for a failed solve.

    Attributes:
        joint: the share for which every limit holds.
        by_constraint: the share for each limit, by generator or branch row.
        balance: the share for which supply meets demand. Only soft mode can leave it below 1.
        held: for each row, whether every limit holds.
    """

    joint: Any
    by_constraint: PerConstraint = dataclasses.field(repr=False)
    balance: Any = dataclasses.field(repr=False)
    held: Any = dataclasses.field(repr=False)
    system: System = dataclasses.field(repr=False, metadata={"static": True})

    def weakest(self, count: int | None = None) -> list[tuple[str, float]]:
        """The name and reliability of each limit that some row breaks, least reliable first."""
        if np.ndim(self.joint) != 0 or np.isnan(self.joint):
            raise InputError("weakest() needs the reliability of one solution that is ok.")
        grid = self.system.grid
        elements = [grid.generators.names] * 4 + [grid.branches.names] * 2
        broken = [("power balance", float(self.balance))] if self.balance < 1 else []
        for label, names, shares in zip(_LABELS, elements, self.by_constraint, strict=True):
            shares = np.asarray(shares)
            rows = np.flatnonzero(shares < 1)
            broken += [(f"{names[row]}: {label}", float(shares[row])) for row in rows]
        return sorted(broken, key=lambda item: item[1])[:count]


def reliability(
    system: System, solution: Solution, errors: Any, *, tolerance: float = TOLERANCE_MW
) -> Reliability:
    """Count the rows of ``errors`` under which the generator, reserve and line limits hold.

    Each island balances its own errors. What soft mode gave up is a failure: an error that no
    generator balances, load shed and spill. It works under ``jit`` and ``vmap``, and on a batch of
    solutions; outside them it is faster, as it skips the lines that no row can overload. A count
    has no useful gradient: :func:`realised` has one.

    Args:
        errors: rows by sites, actual minus forecast injection, MW.
        tolerance: by how many MW a limit may be passed and still hold, on top of four rounding
            units of the solution's precision. So a generator at its limit that balances nothing
            never fails.
    """
    check_solution(system, solution)
    errors = error_rows(system, errors)
    if not 0 <= tolerance < np.inf:
        raise InputError(f"tolerance must be a finite number of MW, at least 0, not {tolerance}.")
    if np.ndim(solution.ok) > 0:
        return jax.vmap(lambda item: reliability(system, item, errors, tolerance=tolerance))(
            solution
        )
    xp: Any = jnp if is_traced(solution, errors) else np
    count = _count_traced if xp is jnp else _count
    with np.errstate(invalid="ignore"):
        limits = limits_of(system, solution, tolerance, xp)
        held, generators, lines, balance = count(system, limits, errors)
    valid = xp.asarray(solution.ok) & (jnp.isfinite(errors).all() if xp is jnp else True)

    def share(failures: Any) -> Any:
        return xp.where(valid, (len(errors) - failures) / len(errors), np.nan)[()]

    return Reliability(
        joint=share(len(errors) - held.sum()),
        by_constraint=PerConstraint(*share(generators), *share(lines)),
        balance=share(balance),
        held=held & valid,
        system=system,
    )


def rows_held(system: System, solution: Solution, rows: np.ndarray) -> np.ndarray:
    """``reliability(...).held`` for checked rows and a solution that is ok, with less overhead."""
    return _count(system, limits_of(system, solution, TOLERANCE_MW, np), rows)[0]


def _count(system: System, limits: Limits, errors: np.ndarray) -> tuple[Any, ...]:
    """Which rows hold, and how many break each generator limit, line limit and the balance."""
    held = np.empty(len(errors), bool)
    generators = np.zeros(limits.generator_room.shape, int)
    lines = np.zeros(limits.line_room.shape, int)
    balance = 0
    screen = _LineScreen(limits, errors[:: len(errors) // _CHUNK_ROWS + 1])
    for start in range(0, len(errors), _CHUNK_ROWS):
        rows = errors[start : start + _CHUNK_ROWS].astype(float, copy=False)
        totals = limits.island_sites @ rows.T
        failed = _unbalanced(limits, totals.T, np)
        balance += failed.sum()
        for kind, units in _pieces(_generators_at_risk(system, limits, totals), len(rows)):
            response = limits.generator_slope[kind, units, None]
            response = response * totals[system.generator_island[units]]
            broken = response > limits.generator_room[kind, units, None]
            generators[kind, units] += np.count_nonzero(broken, axis=1)
            failed |= broken.any(axis=0)
        for side, branches in _pieces(screen.at_risk(rows), len(rows)):
            response = ((1, -1)[side] * limits.line_factors[branches]) @ rows.T
            broken = response > limits.line_room[side, branches, None]
            lines[side, branches] += np.count_nonzero(broken, axis=1)
            failed |= broken.any(axis=0)
        held[start : start + _CHUNK_ROWS] = ~failed
    return held, generators, lines, balance


def _pieces(at_risk: np.ndarray, rows: int) -> list[tuple[int, np.ndarray]]:
    """The marked elements of each kind of limit, in pieces small enough to test at once."""
    size = _CHUNK_ENTRIES // rows
    return [
        (kind, elements[start : start + size])
        for kind, (elements,) in enumerate(marks.nonzero() for marks in at_risk)
        for start in range(0, len(elements), size)
    ]


def _generators_at_risk(system: System, limits: Limits, totals: np.ndarray) -> np.ndarray:
    extremes = np.stack([totals.min(axis=1), totals.max(axis=1)])[:, system.generator_island]
    return (limits.generator_slope * extremes[:, None]).max(axis=0) > limits.generator_room


class _LineScreen:
    """Rules out the lines that hold on a whole ellipsoid around the rows.

    Any ellipsoid that contains the rows is safe. The sample only gives it a tight shape.
    """

    def __init__(self, limits: Limits, sample: np.ndarray) -> None:
        self._room = limits.line_room
        self._worthwhile = len(limits.line_factors) >= _SCREEN_FROM_BRANCHES
        if not self._worthwhile:
            return
        self._centre = sample.mean(axis=0, dtype=float)
        offsets = sample - self._centre
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(sample))
        spread = np.sqrt(np.maximum(variances, 1e-8 * variances.max()) + 1e-12)
        self._whiten = axes / spread
        self._width = np.linalg.norm(limits.line_factors @ (axes * spread), axis=1)
        self._mean = np.outer([1, -1], limits.line_factors @ self._centre)

    def at_risk(self, rows: np.ndarray) -> np.ndarray:
        if not self._worthwhile:
            return np.isfinite(self._room)
        radius = np.linalg.norm((rows - self._centre) @ self._whiten, axis=1).max()
        return self._mean + (1 + 1e-6) * radius * self._width + 1e-9 > self._room


def _unbalanced(limits: Limits, totals: Any, xp: Any) -> Any:
    return xp.abs(totals) @ limits.uncovered > limits.balance_room


def _count_traced(system: System, limits: Limits, errors: Any) -> tuple[Any, ...]:
    elements = limits.generator_room.size + limits.line_room.size
    chunks = -(-len(errors) // min(_CHUNK_ROWS, _CHUNK_ENTRIES // elements + 1))
    size = -(-len(errors) // chunks)
    padded = jnp.pad(jnp.asarray(errors, float), ((0, chunks * size - len(errors)), (0, 0)))
    is_row = jnp.arange(chunks * size) < len(errors)

    def add_chunk(counts: Any, chunk: Any) -> Any:
        rows, counted = chunk
        totals = jnp.matmul(rows, limits.island_sites.T, precision="highest")
        response = limits.generator_slope * totals[:, None, system.generator_island]
        flows = jnp.matmul(rows, limits.line_factors.T, precision="highest")
        generators = (response > limits.generator_room) & counted[:, None, None]
        lines = (jnp.stack([flows, -flows], axis=1) > limits.line_room) & counted[:, None, None]
        balance = _unbalanced(limits, totals, jnp) & counted
        failed = generators.any(axis=(1, 2)) | lines.any(axis=(1, 2)) | balance
        new = [broken.sum(axis=0, dtype=int) for broken in (generators, lines, balance)]
        return jax.tree.map(jnp.add, counts, new), ~failed

    shapes = limits.generator_room.shape, limits.line_room.shape, ()
    counts, held = jax.lax.scan(
        add_chunk,
        [jnp.zeros(shape, int) for shape in shapes],
        (padded.reshape(chunks, size, -1), is_row.reshape(chunks, size)),
    )
    return held.ravel()[: len(errors)], *counts
