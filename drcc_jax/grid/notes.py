"""What a reader has to tell the user, short of refusing the grid."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass
class Notes:
    """Everything ends up in ``Grid.notes``; ``warnings`` are those that can change the answer."""

    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, text: str) -> None:
        self.lines.append(text)

    def warn(self, text: str) -> None:
        self.lines.append(text)
        self.warnings.append(text)


def listing(items: Iterable[object], limit: int = 5) -> str:
    """Name the first few items.

    >>> listing(range(8))
    '0, 1, 2, 3, 4 and 3 more'
    """
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:limit])
    return shown if len(texts) <= limit else f"{shown} and {len(texts) - limit} more"
