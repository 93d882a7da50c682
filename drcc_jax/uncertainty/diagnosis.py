"""What :func:`diagnose` returns, in numbers and in sentences."""

import dataclasses
from typing import Any

# The radius is called unsettled when it moves by more than this share.
_NOTABLE_CHANGE = 0.1


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """How well a history of errors fits the formulations' assumptions.

    Attributes:
        rows, trim, radius: the data's length, the trim asked for and the r that it gives.
        series: the names of the sites, then ``"total"`` if there are several.
        log_concave: False if log-concavity is rejected, None if no series could be tested. True
            only says that no evidence against it was found.
        log_concavity_p: by series, a p-value, or None if it could not be tested.
        dips: by series, the interval in MW that most lacks rows, or None.
        outlier_rows: the rows, counted from 0 and farthest first, that lie beyond where Gaussian
            data of this length would reach.
        autocorrelated: whether some series has a significant lag-1 autocorrelation above 0.1.
        autocorrelation: by series, at lag 1.
        effective_rows: how many independent rows would pin the mean of the most autocorrelated
            series as well.
        radius_by_rows: for each sample size, the least, median and greatest r over consecutive
            stretches of that many rows.
        radius_by_trim: r for each trim.
    """

    rows: int
    trim: float
    radius: float
    series: tuple[str, ...]
    log_concave: bool | None
    log_concavity_p: tuple[float | None, ...]
    dips: tuple[tuple[float, float] | None, ...]
    outlier_rows: tuple[int, ...] = dataclasses.field(repr=False)
    autocorrelated: bool
    autocorrelation: tuple[float, ...]
    effective_rows: int
    radius_by_rows: dict[int, tuple[float, float, float]]
    radius_by_trim: dict[float, float]

    @property
    def findings(self) -> tuple[str, ...]:
        """Plain sentences on log-concavity, outliers, autocorrelation, sample size and trim."""
        return (
            self._on_log_concavity(),
            self._on_outliers(),
            self._on_autocorrelation(),
            self._on_sample_size(),
            self._on_trim(),
        )

    def to_dict(self) -> dict[str, Any]:
        """Every attribute and the findings, ready for ``json.dumps``."""
        return dataclasses.asdict(self) | {
            "radius_by_rows": [
                {"rows": rows, "min": least, "median": median, "max": greatest}
                for rows, (least, median, greatest) in self.radius_by_rows.items()
            ],
            "radius_by_trim": [
                {"trim": trim, "radius": radius} for trim, radius in self.radius_by_trim.items()
            ],
            "findings": self.findings,
        }

    def __str__(self) -> str:
        title = f"{self.rows:,} rows, radius {self.radius:.2f} at a trim of {_percent(self.trim)}"
        return "\n".join([title, *(f"- {finding}" for finding in self.findings)])

    def _on_log_concavity(self) -> str:
        tests = zip(self.log_concavity_p, self.series, self.dips, strict=True)
        tested = [(p, name, dip) for p, name, dip in tests if p is not None and dip is not None]
        if not tested:
            return "There are too few rows or distinct values to test log-concavity."
        if self.log_concave:
            untested = len(self.series) - len(tested)
            return "No evidence against log-concavity was found, which does not prove it." + (
                f" {untested} series had too few distinct values to test." if untested else ""
            )
        _, name, (low, high) = min(tested)
        return (
            f"The errors are not log-concave: {name} has too few values between {low:.4g} and "
            f"{high:.4g} MW, as a sharp peak, a heavy tail or a second mode would cause. The "
            "guarantees that assume log-concavity do not apply, so judge a dispatch by its "
            "held-out reliability."
        )

    def _on_outliers(self) -> str:
        count = len(self.outlier_rows)
        if not count:
            return "No row lies farther out than Gaussian errors would reach."
        return (
            f"{count:,} {'row lies' if count == 1 else 'rows lie'} farther out than Gaussian "
            f"errors would reach. The farthest is row {self.outlier_rows[0]}, counting from 0. "
            "They may be faults in the data or a heavy tail."
        )

    def _on_autocorrelation(self) -> str:
        if not self.autocorrelated:
            return "Successive rows show no notable autocorrelation."
        value, name = max(zip(self.autocorrelation, self.series, strict=True), key=_magnitude)
        return (
            f"Successive rows are correlated ({value:.2f} for {name}), so {self.rows:,} rows count "
            f"for about {self.effective_rows:,} independent ones. Split them by time, not at "
            "random, and expect bounds that assume independent rows to be too narrow."
        )

    def _on_sample_size(self) -> str:
        rows = min(self.radius_by_rows)
        if rows == self.rows:
            return "There are too few rows to see how the radius depends on their number."
        least, _, greatest = self.radius_by_rows[rows]
        return (
            f"Stretches of {rows:,} rows give a radius of {least:.2f} to {greatest:.2f}, and all "
            f"{self.rows:,} rows give {self.radius:.2f}."
        ) + self._if_unsettled(least, greatest, "which rows are used")

    def _on_trim(self) -> str:
        trims = ", ".join(
            f"{radius:.2f} at {_percent(trim)}" for trim, radius in self.radius_by_trim.items()
        )
        radii = self.radius_by_trim.values()
        return f"By trim, the radius is {trims}." + self._if_unsettled(
            min(radii), max(radii), "a few extreme rows"
        )

    def _if_unsettled(self, least: float, greatest: float, cause: str) -> str:
        change = max(greatest - self.radius, self.radius - least)
        if change <= _NOTABLE_CHANGE * self.radius:
            return ""
        return f" A margin that uses the radius depends on {cause}."


def _percent(share: float) -> str:
    return f"{100 * share:g}%"


def _magnitude(pair: tuple[float, str]) -> float:
    return abs(pair[0])
