"""Parse a MATLAB expression into a function of the workspace."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drcc_jax.grid.checks import MAX_ROWS
from drcc_jax.grid.matlab import values
from drcc_jax.grid.matlab.library import OPERATORS, call
from drcc_jax.grid.matlab.scanner import NAME, Scanner
from drcc_jax.grid.matlab.values import ALL, UnsupportedError, Value, Workspace

Expression = Callable[[Workspace], Value]

_NUMBER = re.compile(r"(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_OPERATOR = re.compile(r"\|\|?|&&?|[<>=~!]=|[<>:+\-]|\.?[*/]")
_POWER = re.compile(r"\.?\^")
_PREFIX = re.compile(r"[-+~!]")
_TRANSPOSE = re.compile(r"\.?'")
_FIELD = re.compile(r"\.[A-Za-z][A-Za-z0-9_]*")
_LONE_COLON = re.compile(r":\s*(?=[,)}])")
# These can change any variable, even where their result is not used.
_EVALUATES_TEXT = re.compile(r"(?:eval|evalc|evalin|assignin)\b")
_BARE_SIGN = re.compile(r"[-+]\S")
# Nearly every row of a case is one of these, and needs no parsing.
_PLAIN_NUMBERS = re.compile(r"[-+.0-9eEInfNa \t,]{1,100000}+(?=[;\n\]%])")
_PLAIN_STRING = re.compile(r"'[^'\n]*+'(?=[;\n])")

_LEVELS = ["||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./"]
_PRECEDENCE = {symbol: rank for rank, level in enumerate(_LEVELS) for symbol in level.split()}


@dataclass(frozen=True)
class Reference:
    """A name with its steps: each a field's name, a list of subscripts, or None for braces."""

    name: str
    steps: tuple[str | list[Expression] | None, ...]

    def __call__(self, workspace: Workspace) -> Value:
        steps = self.steps
        if self.name in workspace.variables:
            value = values.known(workspace.variables[self.name])
        elif steps and isinstance(steps[0], list):
            value, steps = call(self.name, [item(workspace) for item in steps[0]]), steps[1:]
            workspace.charge(value)
        else:
            value = call(self.name, [])
        for step in steps:
            if isinstance(step, list):
                matrix = values.numeric(value)
                value = workspace.charge(values.select(matrix, subscripts(matrix, step, workspace)))
            elif step is None:
                raise UnsupportedError("indexing a cell array is not supported")
            elif isinstance(value, dict) and step in value:
                value = values.known(value[step])
            else:
                raise UnsupportedError(f"the field {step} is not defined above")
        return value


def subscripts(matrix: np.ndarray, items: list[Expression], workspace: Workspace) -> list[Value]:
    results = []
    for item, extent in zip(items, values.extents(matrix, len(items)), strict=True):
        workspace.ends.append(extent)
        try:
            results.append(item(workspace))
        finally:
            workspace.ends.pop()
    return results


def empty_matrix(_: Workspace) -> np.ndarray:
    """The literal ``[]``, which deletes when it is assigned to a part of a matrix."""
    return np.zeros((0, 0))


def parse(scanner: Scanner, in_row: bool = False, lowest: int = 0) -> Expression:
    """Parse operators of at least the ``lowest`` precedence. In a row, blanks separate values."""
    left = _prefixed(scanner, in_row, _powers)
    while True:
        spaced = scanner.skip_space()
        symbol = scanner.look(_OPERATOR)
        if _PRECEDENCE.get(symbol, -1) < lowest or (in_row and spaced and scanner.look(_BARE_SIGN)):
            return left
        scanner.take(_OPERATOR)
        right = parse(scanner, in_row, _PRECEDENCE[symbol] + 1)
        if symbol != ":":
            left = _binary(symbol, left, right)
        elif scanner.accept(":"):
            left = _range(left, right, parse(scanner, in_row, _PRECEDENCE[symbol] + 1))
        else:
            left = _range(left, _constant(values.scalar(1)), right)


def _constant(value: Value) -> Expression:
    return lambda _: value


def _binary(symbol: str, left: Expression, right: Expression) -> Expression:
    def short_circuit(workspace: Workspace) -> np.ndarray:
        first = values.is_true(left(workspace))
        settled = first == (symbol == "||")
        return np.full((1, 1), first if settled else values.is_true(right(workspace)))

    def arithmetic(workspace: Workspace) -> np.ndarray:
        return workspace.charge(OPERATORS[symbol](left(workspace), right(workspace)))

    return arithmetic if symbol in OPERATORS else short_circuit


def _range(*bounds: Expression) -> Expression:
    return lambda workspace: workspace.charge(
        values.span(*(values.number(bound(workspace)) for bound in bounds))
    )


def _prefixed(
    scanner: Scanner, in_row: bool, operand: Callable[[Scanner, bool], Expression]
) -> Expression:
    scanner.skip_space()
    symbol = scanner.take(_PREFIX)
    if not symbol:
        return operand(scanner, in_row)
    inner = _prefixed(scanner, in_row, operand)
    return _binary(symbol if symbol in "+-" else "==", _constant(values.scalar(0)), inner)


def _powers(scanner: Scanner, in_row: bool) -> Expression:
    result = _primary(scanner, in_row)
    while True:
        spaced = scanner.skip_space()
        if not (in_row and spaced) and scanner.take(_TRANSPOSE):
            result = _transposed(result)
        elif symbol := scanner.take(_POWER):
            result = _binary(symbol, result, _prefixed(scanner, in_row, _primary))
        else:
            return result


def _transposed(inner: Expression) -> Expression:
    return lambda workspace: values.numeric(inner(workspace)).T


def _primary(scanner: Scanner, in_row: bool) -> Expression:
    scanner.count_item()
    if scanner.look(_EVALUATES_TEXT):
        raise scanner.error(scanner.position, "eval and its like cannot be honoured")
    if token := scanner.take(_NUMBER):
        return _constant(values.scalar(float(token.lower().replace("d", "e"))))
    if token := scanner.take(_STRING):
        return _constant(token[1:-1].replace(2 * token[0], token[0]))
    if token := scanner.take(NAME):
        return _end if token == "end" else Reference(token, _steps(scanner, in_row))
    if scanner.accept("["):
        return _matrix(scanner)
    if scanner.accept("{"):
        rows = _rows(scanner, "}")
        return lambda workspace: [_evaluated(row, workspace) for _, row in rows]
    scanner.expect("(")
    inner = parse(scanner)
    scanner.expect(")")
    return inner


def _end(workspace: Workspace) -> np.ndarray:
    if not workspace.ends:
        raise UnsupportedError("end is used outside a subscript")
    return values.scalar(workspace.ends[-1])


def _steps(scanner: Scanner, in_row: bool) -> tuple[str | list[Expression] | None, ...]:
    steps: list[str | list[Expression] | None] = []
    while not (scanner.skip_space() and in_row):
        if field := scanner.take(_FIELD):
            steps.append(field[1:])
        elif scanner.accept("("):
            steps.append(_arguments(scanner, ")"))
        elif scanner.accept("{"):
            _arguments(scanner, "}")
            steps.append(None)
        else:
            break
    return tuple(steps)


def _arguments(scanner: Scanner, closer: str) -> list[Expression]:
    items: list[Expression] = []
    while not scanner.accept(closer):
        if items:
            scanner.expect(",")
            scanner.skip_space()
        items.append(_constant(ALL) if scanner.take(_LONE_COLON) else parse(scanner))
    return items


# A row that needed no parsing is already an array, or a tuple with its one string.
_Row = np.ndarray | tuple[str] | list[Expression]


def _matrix(scanner: Scanner) -> Expression:
    rows = _rows(scanner, "]")

    def block(position: int, row: _Row, workspace: Workspace) -> np.ndarray:
        if isinstance(row, np.ndarray):
            return row
        try:
            parts = [values.numeric(item) for item in _evaluated(row, workspace)]
            return workspace.charge(values.join_row(parts))
        except UnsupportedError as error:
            raise UnsupportedError(str(error), error.position or position) from None

    def evaluate(workspace: Workspace) -> np.ndarray:
        blocks = [(position, block(position, row, workspace)) for position, row in rows]
        return workspace.charge(values.stack_rows(blocks))

    return evaluate if rows else empty_matrix


def _evaluated(row: _Row, workspace: Workspace) -> list[Value]:
    return [item(workspace) for item in row] if isinstance(row, list) else list(row)


def _rows(scanner: Scanner, closer: str) -> list[tuple[int, _Row]]:
    opened = scanner.position - 1
    if scanner.text.count("\n", opened, scanner.text.find(closer, opened)) > MAX_ROWS + 1:
        raise scanner.error(opened, f"this table is longer than the limit of {MAX_ROWS:,} rows")
    rows: list[tuple[int, _Row]] = []
    while True:
        scanner.skip_breaks()
        start = scanner.position
        if start == len(scanner.text):
            raise scanner.error(opened, "this bracket is never closed; is the file cut short?")
        if scanner.text[start] == closer:
            scanner.position += 1
            return rows
        scanner.count_item()
        row = _plain_row(scanner)
        rows.append((start, _parsed_row(scanner, closer) if row is None else row))


def _plain_row(scanner: Scanner) -> _Row | None:
    if text := scanner.look(_PLAIN_NUMBERS):
        try:
            row = np.array([text.replace(",", " ").split()], float)
        except ValueError:
            return None
        scanner.position += len(text)
        return row
    text = scanner.take(_PLAIN_STRING)
    return (text[1:-1],) if text else None


def _parsed_row(scanner: Scanner, closer: str) -> list[Expression]:
    items: list[Expression] = []
    ends = (closer, ";", "\n", "")
    while scanner.next_character() not in ends:
        items.append(parse(scanner, in_row=True))
        if not (scanner.skip_space() or scanner.next_character() in (*ends, ",")):
            raise scanner.unexpected()
        scanner.accept(",")
    return items
