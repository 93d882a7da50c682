"""Parse the statements of a case file and carry them out."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.grid.matlab import values
from drcc_jax.grid.matlab.expressions import Expression, Reference, empty_matrix, parse, subscripts
from drcc_jax.grid.matlab.library import INDEX_FUNCTIONS
from drcc_jax.grid.matlab.scanner import NAME, Scanner
from drcc_jax.grid.matlab.values import Unknown, UnsupportedError, Value, Workspace

_OUTPUT_LIST = re.compile(r"\[(?:[\w\s,~]|\.\.\.[^\n]*)*+\]\s*=(?!=)")
_HEADER = re.compile(r"(?:\.\.\.[^\n]*\n|[^\n%#;])*+")
_REST_OF_COMMAND = re.compile(r"[^\n;,%]*+")
_BLOCK_ENDS = ("end", "endif", "endfor", "endfunction")
_ONLY_PRINT = {"disp", "display", "fprintf", "printf", "warning"}
_COMMAND = re.compile(r"(?:clear|clearvars|clc|close|format|warning)\b(?! *[=(.])")
_OTHER_KEYWORDS = {"while", "switch", "try", "break", "continue", "global", "persistent"}


class _ReturnError(Exception):
    """Unwinds to the top at ``return``."""


@dataclass
class Run(Workspace):
    """``edits`` has the position and the variable of each assignment to a part of a matrix."""

    edits: dict[int, str] = field(default_factory=dict)


Statement = Callable[[Run], None]


def run_program(scanner: Scanner) -> tuple[list[str], Run]:
    """Return the names of the function's outputs, if it is a function, and the final state."""
    run = Run()
    try:
        outputs = _function_header(scanner)
        body = _block(scanner, (*_BLOCK_ENDS, "function"), may_run_out=True)
        _expect_no_more_code(scanner)
        with np.errstate(all="ignore"):
            body(run)
    except _ReturnError:
        pass
    except RecursionError:
        raise InputError("The code in the case is nested too deeply.") from None
    return outputs, run


def refusal(scanner: Scanner, position: int, reason: str) -> InputError:
    return scanner.error(position, f"this cannot be honoured, as {reason}")


def _function_header(scanner: Scanner) -> list[str]:
    scanner.skip_breaks()
    if scanner.look(NAME) != "function":
        return []
    scanner.take(NAME)
    outputs, equals, _ = scanner.take(_HEADER).partition("=")
    return NAME.findall(outputs) if equals else []


def _expect_no_more_code(scanner: Scanner) -> None:
    """Only local functions may follow. Nothing can call them here, so they are not parsed."""
    if scanner.look(NAME) in _BLOCK_ENDS:
        scanner.take(NAME)
        scanner.skip_breaks()
    if scanner.position < len(scanner.text) and scanner.look(NAME) != "function":
        raise scanner.error(scanner.position, "this comes after the end of the function")


def _block(scanner: Scanner, closers: tuple[str, ...], may_run_out: bool = False) -> Statement:
    opened, statements = scanner.position - 1, []
    while True:
        scanner.skip_breaks()
        if scanner.position == len(scanner.text) and not may_run_out:
            raise scanner.error(opened, "this block has no end")
        if scanner.position == len(scanner.text) or scanner.look(NAME) in closers:
            break
        statements.append((scanner.position, _statement(scanner)))

    def carry_out(run: Run) -> None:
        run.count_operation()
        for position, statement in statements:
            run.count_operation()
            try:
                statement(run)
            except UnsupportedError as error:
                raise refusal(scanner, error.position or position, str(error)) from None

    return carry_out


def _statement(scanner: Scanner) -> Statement:
    start, word = scanner.position, scanner.look(NAME)
    if word == "if":
        return _conditional(scanner)
    if word == "for":
        return _loop(scanner)
    if word in _OTHER_KEYWORDS:
        raise refusal(scanner, start, f"{word} is not supported")
    if scanner.look(_COMMAND):
        names = scanner.take(_REST_OF_COMMAND).split()[1:]
        return _clear(names) if word.startswith("clear") else lambda _: None
    statement = _outputs(scanner) if scanner.look(_OUTPUT_LIST) else _simple_statement(scanner)
    if scanner.next_character() not in ("", "\n", ";", ","):
        raise scanner.unexpected()
    return statement


def _clear(names: list[str]) -> Statement:
    def carry_out(run: Run) -> None:
        if not all(NAME.fullmatch(name) for name in names):
            raise UnsupportedError("clear is supported only with plain names")
        for name in list(run.variables) if names in ([], ["all"]) else names:
            run.variables.pop(name, None)

    return carry_out


def _conditional(scanner: Scanner) -> Statement:
    arms: list[tuple[Expression | None, Statement]] = []
    while (word := scanner.name()) not in _BLOCK_ENDS:
        condition = None if word == "else" else parse(scanner)
        arms.append((condition, _block(scanner, ("elseif", "else", *_BLOCK_ENDS))))

    def carry_out(run: Run) -> None:
        for condition, body in arms:
            if condition is None or values.is_true(condition(run)):
                body(run)
                return

    return carry_out


def _loop(scanner: Scanner) -> Statement:
    scanner.name()
    bracketed = scanner.accept("(")
    counter = scanner.name()
    scanner.expect("=")
    columns = parse(scanner)
    if bracketed:
        scanner.expect(")")
    body = _block(scanner, _BLOCK_ENDS)
    scanner.name()

    def carry_out(run: Run) -> None:
        matrix = run.charge(values.numeric(columns(run))).copy()
        for column in matrix.T if matrix.size else ():
            run.variables[counter] = run.copy(column[:, None])
            body(run)

    return carry_out


def _outputs(scanner: Scanner) -> Statement:
    """``[A, B] = idx_bus``, or the same with a function that leaves its outputs unknown."""
    start = scanner.position
    names = re.findall(r"\w+|~", re.sub(r"\.\.\.[^\n]*", "", scanner.take(_OUTPUT_LIST)))
    source = parse(scanner)
    function = source.name if isinstance(source, Reference) else ""
    columns = list(INDEX_FUNCTIONS.get(function, {}).values())
    unknown = Unknown("only the idx_ functions can have several outputs", start)

    def carry_out(run: Run) -> None:
        for place, name in enumerate(names):
            run.variables[name] = values.scalar(columns[place]) if place < len(columns) else unknown

    return carry_out


def _simple_statement(scanner: Scanner) -> Statement:
    start = scanner.position
    target = parse(scanner)
    if isinstance(target, Reference) and scanner.accept("="):
        return _assignment(target, parse(scanner), start)
    if not isinstance(target, Reference):
        raise scanner.error(start, "this is not a statement; is a bracket missing above?")

    def carry_out(run: Run) -> None:
        if target.name == "return":
            raise _ReturnError
        if target.name == "define_constants":
            for layout in INDEX_FUNCTIONS.values():
                run.variables.update({name: values.scalar(at) for name, at in layout.items()})
        elif target.name not in _ONLY_PRINT and target.name not in run.variables:
            # A script, or a function such as load or eval, can change any variable.
            raise UnsupportedError(f"{target.name} would have to be run")

    return carry_out


def _assignment(target: Reference, source: Expression, position: int) -> Statement:
    path = [target.name]
    for step in target.steps:
        if not isinstance(step, str):
            break
        path.append(step)
    indexing = target.steps[len(path) - 1 :]

    def new_value(old: Value, run: Run) -> Value:
        if not indexing:
            return run.copy(source(run))
        if len(indexing) > 1 or not isinstance(indexing[0], list):
            raise UnsupportedError("only a matrix can be assigned to in part")
        run.edits[position] = ".".join(path)
        matrix = values.numeric(old)
        places = subscripts(matrix, indexing[0], run)
        if source is empty_matrix:
            return run.charge(values.delete(matrix, places))
        run.work += values.footprint(matrix, places)
        result = values.assign(matrix, places, run.charge(values.numeric(source(run))).copy())
        return result if result is matrix else run.charge(result)

    def carry_out(run: Run) -> None:
        holder = run.variables
        for name in path[:-1]:
            old = holder.get(name)
            if old is None or (isinstance(old, np.ndarray) and old.size == 0):
                holder[name] = {}
            inner = holder[name]
            if isinstance(inner, Unknown):
                return
            if not isinstance(inner, dict):
                raise UnsupportedError(f"{name} is not a struct")
            holder = inner
        try:
            holder[path[-1]] = new_value(holder.get(path[-1], np.zeros((0, 0))), run)
        except UnsupportedError as error:
            holder[path[-1]] = Unknown(str(error), error.position or position)

    return carry_out
