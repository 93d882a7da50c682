"""A lower confidence bound on joint reliability, and what it assumes."""

import bisect
import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from drcc_jax.counting.dependence import inflation, is_dependent

_MOST_ROWS = 10**9
_DRIFT_LEVEL = 0.01


@dataclasses.dataclass(frozen=True)
class Certificate:
    """With ``confidence``, joint reliability is at least ``lower_bound``. Print it for the words.

    Attributes:
        lower_bound: the target itself if the final scale was chosen on these rows, as only that
            claim survives the choice. Otherwise a Clopper–Pearson bound.
        rows, failures: the held-out rows, and how many of them break a limit.
        effective_rows: how many independent rows they are worth.
        independent: True if the bound takes the rows as independent, which makes it exact. False
            if it allows for serial dependence, which makes it approximate.
        rows_needed: if the target is not certified, how many such rows would certify it. None if
            it is certified, or if the dispatch fails too often for more rows to help.
        notes: warnings about the data.
    """

    lower_bound: float
    target: float
    confidence: float
    rows: int
    failures: int
    effective_rows: float
    independent: bool
    rows_needed: int | None = None
    notes: tuple[str, ...] = ()

    @property
    def certified(self) -> bool:
        return self.lower_bound >= self.target

    @property
    def reliability(self) -> float:
        """The share of the held-out rows for which every limit holds."""
        return (self.rows - self.failures) / self.rows

    @property
    def claim(self) -> str:
        # Rounded down, so that a bound just short of the target does not read as the target.
        bound = math.floor(self.lower_bound * 1e6 + 1e-6) / 1e6
        shown = bound if self.certified else math.floor(bound * 1e4) / 1e4
        claim = (
            f"ith {'' if self.independent else 'about '}{percent(self.confidence)} confidence, "
            f"joint reliability is at least {percent(shown)} ({self.failures:,} of {self.rows:,} "
            "held-out rows fail)."
        )
        if self.certified:
            return f"Certified: w{claim}"
        remedy = f" It takes {self.rows_needed:,} held-out rows." if self.rows_needed else ""
        return f"The target of {percent(self.target)} is not certified.{remedy} W{claim}"

    @property
    def assumption(self) -> str:
        if self.independent:
            return (
                "This assumes that the rows are independent, and that future errors have their "
                "distribution."
            )
        return (
            f"The rows are taken as dependent and count as {self.effective_rows:,.0f} independent "
            "ones. This is an estimate, which assumes that the rows are in time order, that their "
            "dependence fades within a thirtieth of them, and that future errors have their "
            "distribution, which another season may not."
        )

    def __str__(self) -> str:
        return " ".join([self.claim, self.assumption, *self.notes])


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def lower_bound(share: float, rows: float, confidence: float) -> float:
    """The one-sided Clopper–Pearson bound. ``rows`` need not be whole."""
    if share == 0:
        return 0.0
    return float(special.betaincinv(share * rows, (1 - share) * rows + 1, 1 - confidence))


def rows_to_certify(share: float, target: float, confidence: float, worth: float) -> int | None:
    """The fewest rows, ``worth`` to an independent one, whose ``share`` proves the target."""

    def suffices(rows: int) -> bool:
        return lower_bound(share, rows / worth, confidence) >= target

    if not suffices(_MOST_ROWS):
        return None
    return 1 + bisect.bisect_left(range(1, _MOST_ROWS), True, key=suffices)


class Examiner:
    """Certifies dispatches by which of a fixed set of held-out rows they hold."""

    def __init__(
        self,
        rows: np.ndarray,
        target: float,
        confidence: float,
        independent: bool | None,
        known_inflation: float | None = None,
    ) -> None:
        """``known_inflation`` is given if other rows of the series have shown dependence."""
        self._target, self._confidence = target, confidence
        dependent = known_inflation is not None or is_dependent(rows)
        self._independent = not dependent if independent is None else independent
        self._least_inflation = known_inflation or 1.0
        self.notes: list[str] = []
        if dependent and self._independent:
            self.notes.append(
                "The rows show serial dependence, but independent=True was passed: the bound may "
                "be too high."
            )

    def examine(self, held: np.ndarray) -> Certificate:
        """The certificate of one dispatch that was chosen without these rows."""
        worth = 1.0 if self._independent else max(self._least_inflation, inflation(held))
        share = float(held.mean())
        bound = lower_bound(share, len(held) / worth, self._confidence)
        needed = None
        if bound < self._target:
            needed = rows_to_certify(share, self._target, self._confidence, worth)
        return Certificate(
            lower_bound=bound,
            target=self._target,
            confidence=self._confidence,
            rows=len(held),
            failures=int((~held).sum()),
            effective_rows=len(held) / worth,
            independent=self._independent,
            rows_needed=needed,
            notes=tuple(self.notes),
        )

    def descend(self, count: int, held_by: Callable[[int], np.ndarray]) -> tuple[int, Certificate]:
        """Fixed-sequence testing: the last of dispatches 0, 1, ... before one is not certified.

        A wrong answer needs the first unreliable dispatch of the sequence to pass its own test, so
        the confidence of one test holds for all, whether or not reliability is monotone. If
        dispatch 0 fails, it is returned with its own bound; that errs only in the same event.
        """
        certificate = self.examine(held_by(0))
        if not certificate.certified:
            return 0, certificate
        chosen = 0
        while chosen + 1 < count and (following := self.examine(held_by(chosen + 1))).certified:
            chosen, certificate = chosen + 1, following
        return chosen, dataclasses.replace(certificate, lower_bound=self._target)

    def note_drift(self, tuning: np.ndarray, held_out: np.ndarray) -> None:
        """Warn if one dispatch fares differently on the two sets of rows, beyond chance."""
        pooled = np.concatenate([tuning, held_out]).mean()
        worth = 1.0 if self._independent else max(inflation(tuning), inflation(held_out))
        variance = worth * pooled * (1 - pooled) * (1 / len(tuning) + 1 / len(held_out))
        if (tuning.mean() - held_out.mean()) ** 2 > special.chdtri(1, _DRIFT_LEVEL) * variance:
            self.notes.append(
                f"The tuned dispatch holds in {tuning.mean():.1%} of the tuning rows but in "
                f"{held_out.mean():.1%} of the held-out ones, which chance hardly explains. It is "
                "overfitted, or the errors change over time and may change again."
            )
