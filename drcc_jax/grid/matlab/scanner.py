"""A cursor over MATLAB source text."""

import re

from drcc_jax.exceptions import InputError

NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
# Blanks, a continuation with its line end, or a comment without it.
_SPACE = re.compile(r"(?:[^\S\n]+|\.\.\.[^\n]*\n?|[%#][^\n]*)*+")
_BREAKS = re.compile(r"(?:[\s;,]+|[%#][^\n]*)*+")
_BLOCK_COMMENT_MARK = re.compile(r"^[^\S\n]*[%#]([{}])[^\S\n]*$", re.MULTILINE)
_MAX_ITEMS = 2_000_000


class Scanner:
    def __init__(self, text: str) -> None:
        self.text = _without_block_comments(text) + "\n"
        self.position = 0
        self._items = 0

    def count_item(self) -> None:
        """Count a row of plain numbers, or an operand elsewhere, against the limit."""
        self._items += 1
        if self._items > _MAX_ITEMS:
            raise self.error(self.position, f"the limit of {_MAX_ITEMS:,} rows and operands is hit")

    def skip_space(self) -> bool:
        """Move to the next token on the line; say whether blanks come before it."""
        self.take(_SPACE)
        return self.text[self.position - 1].isspace()

    def skip_breaks(self) -> None:
        """Move to the start of the next statement or row."""
        self.take(_BREAKS)

    def look(self, pattern: re.Pattern[str]) -> str:
        match = pattern.match(self.text, self.position)
        return match.group() if match else ""

    def take(self, pattern: re.Pattern[str]) -> str:
        token = self.look(pattern)
        self.position += len(token)
        return token

    def next_character(self) -> str:
        self.skip_space()
        return self.text[self.position : self.position + 1]

    def accept(self, symbol: str) -> bool:
        self.skip_space()
        found = self.text.startswith(symbol, self.position)
        self.position += len(symbol) * found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected()

    def name(self) -> str:
        self.skip_space()
        if name := self.take(NAME):
            return name
        raise self.unexpected()

    def line(self, position: int) -> int:
        return self.text.count("\n", 0, position) + 1

    def error(self, position: int, reason: str) -> InputError:
        start = self.text.rfind("\n", 0, position) + 1
        source = " ".join(self.text[start : start + 200].split("\n")[0].split())
        shown = "".join(filter(str.isprintable, source))
        shown = shown if len(shown) <= 80 else shown[:77] + "..."
        return InputError(f"Line {self.line(position)} ({shown}): {reason}.")

    def unexpected(self) -> InputError:
        found = self.next_character()
        what = "the end of the line" if found in ("", "\n") else repr(found)
        return self.error(self.position, f"{what} is not expected here in a MATPOWER case")


def _without_block_comments(text: str) -> str:
    """Blank out ``%{ … %}``, which may nest, and keep the line numbers."""
    if "%{" not in text and "#{" not in text:
        return text
    pieces, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        if mark.group(1) == "{":
            if depth == 0:
                pieces.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        line = text.count("\n", 0, start) + 1
        raise InputError(f"Line {line}: the block comment that starts here is never closed.")
    return "".join(pieces) + text[start:]
