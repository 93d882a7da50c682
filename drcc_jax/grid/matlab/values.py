"""MATLAB's values and indexing: a matrix is a 2-D array, a struct a dict, a cell a list of rows."""

import math
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import numpy as np

from drcc_jax.exceptions import InputError

MAX_ELEMENTS = 30_000_000
# Work is counted in matrix elements, plus a charge for each operation. This is some seconds' worth.
_MAX_WORK = 500_000_000
_OPERATION_WORK = 1_000

ALL = slice(None)


class UnsupportedError(Exception):
    """Something that this interpreter cannot compute, optionally with its place in the text."""

    def __init__(self, reason: str, position: int | None = None) -> None:
        super().__init__(reason)
        self.position = position


@dataclass(frozen=True)
class Unknown:
    """Stands for a value that could not be computed. It does harm only if the case needs it."""

    reason: str
    position: int


# A matrix, a string, the subscript ALL, a struct, a cell array, or what could not be computed.
Value: TypeAlias = np.ndarray | str | slice | dict[str, "Value"] | list[list["Value"]] | Unknown
_Charged = TypeVar("_Charged", bound=Value)


@dataclass
class Workspace:
    """``ends`` holds what ``end`` means in each subscript that is being evaluated."""

    variables: dict[str, Value] = field(default_factory=dict)
    ends: list[int] = field(default_factory=list)
    work: int = 0

    def count_operation(self, elements: int = 0) -> None:
        self.work += _OPERATION_WORK + elements
        if self.work > _MAX_WORK:
            raise InputError("The code in the case computes too much. Save it with savecase.")

    def charge(self, value: _Charged) -> _Charged:
        self.count_operation(value.size if isinstance(value, np.ndarray) else 0)
        return value

    def copy(self, value: Value) -> Value:
        """Variables never share storage, so that an element can be assigned in place."""
        self.charge(value)
        if isinstance(value, dict):
            return {key: self.copy(item) for key, item in value.items()}
        return value.copy() if isinstance(value, np.ndarray) else value


def known(value: Value) -> Value:
    if isinstance(value, Unknown):
        raise UnsupportedError(value.reason, value.position)
    return value


def numeric(value: Value) -> np.ndarray:
    value = known(value)
    if not isinstance(value, np.ndarray):
        raise UnsupportedError("it computes with something that is not a number")
    return value


def real(value: Value) -> np.ndarray:
    return numeric(value).astype(float, copy=False)


def scalar(number: float) -> np.ndarray:
    return np.full((1, 1), number, float)


def number(value: Value) -> float:
    value = numeric(value)
    if value.size != 1:
        raise UnsupportedError("it has a matrix where one number is needed")
    return float(value.item())


def is_true(value: Value) -> bool:
    return bool(numeric(value).size and numeric(value).all())


def check_size(rows: float, columns: float) -> None:
    if not max(rows, columns, rows * columns) <= MAX_ELEMENTS:
        raise UnsupportedError(f"it makes a matrix of more than {MAX_ELEMENTS:,} elements")


def span(start: float, step: float, stop: float) -> np.ndarray:
    count = max(np.floor((stop - start) / step + 1e-10) + 1, 0) if step else 0
    check_size(1, count)
    return start + step * np.arange(count)[None]


def join_row(parts: list[np.ndarray]) -> np.ndarray:
    parts = [part for part in parts if part.size]
    if len({len(part) for part in parts}) > 1:
        raise UnsupportedError("it joins matrices of different heights")
    check_size(1, sum(part.size for part in parts))
    return np.hstack(parts) if parts else np.zeros((0, 0))


def stack_rows(rows: list[tuple[int, np.ndarray]]) -> np.ndarray:
    """Stack (position, block) pairs, and blame the first whose width is not the usual one."""
    rows = [row for row in rows if row[1].size]
    if not rows:
        return np.zeros((0, 0))
    widths = np.array([block.shape[1] for _, block in rows])
    usual = int(np.bincount(widths).argmax())
    for odd in np.flatnonzero(widths != usual):
        reason = f"this row has {widths[odd]} values where others have {usual}"
        raise UnsupportedError(reason, rows[odd][0])
    check_size(sum(len(block) for _, block in rows), usual)
    return np.concatenate([block for _, block in rows])


def extents(matrix: np.ndarray, subscripts: int) -> tuple[int, ...]:
    if subscripts not in (1, 2):
        raise UnsupportedError("only one or two subscripts are supported")
    return matrix.shape if subscripts == 2 else (matrix.size,)


def select(matrix: np.ndarray, subscripts: list[Value]) -> np.ndarray:
    places = _places(matrix, subscripts)
    if _needed_shape(matrix, places) != extents(matrix, len(places)):
        raise UnsupportedError("a subscript is past the end of the matrix")
    if len(places) == 2:
        check_size(*map(len, places))
        return matrix[np.ix_(*places)]
    (subscript,), picked = subscripts, matrix[_unravel(places[0], matrix)]
    if subscript is ALL:
        return picked[:, None]
    subscript = numeric(subscript)
    if 1 in matrix.shape and 1 in subscript.shape and matrix.size > 1:
        return picked[None] if len(matrix) == 1 else picked[:, None]
    if subscript.dtype == bool:
        return picked[None] if len(subscript) == 1 else picked[:, None]
    return picked.reshape(subscript.shape, order="F")


def assign(matrix: np.ndarray, subscripts: list[Value], value: np.ndarray) -> np.ndarray:
    """Set elements, in place unless the matrix has to grow, and return the matrix."""
    if matrix.shape == (0, 0) and len(subscripts) == 2:
        subscripts = [
            span(1, 1, size) if subscript is ALL else subscript
            for subscript, size in zip(subscripts, value.shape, strict=True)
        ]
    places = _places(matrix, subscripts)
    matrix = _grown(matrix.astype(np.result_type(matrix, value), copy=False), places)
    shape = tuple(map(len, places))
    if value.size == 1:
        value = value.reshape(())
    elif len(shape) == 1 and value.size == shape[0]:
        value = value.ravel(order="F")
    elif [size for size in shape if size != 1] == [size for size in value.shape if size != 1]:
        value = value.reshape(shape)
    else:
        raise UnsupportedError("the two sides of the assignment differ in size")
    if len(places) == 2:
        check_size(*shape)
    matrix[np.ix_(*places) if len(places) == 2 else _unravel(places[0], matrix)] = value
    return matrix


def footprint(matrix: np.ndarray, subscripts: list[Value]) -> int:
    """How many elements the subscripts reach, if a matrix may have that many."""
    return min(math.prod(map(len, _places(matrix, subscripts))), MAX_ELEMENTS)


def delete(matrix: np.ndarray, subscripts: list[Value]) -> np.ndarray:
    places = _places(matrix, subscripts)
    if _needed_shape(matrix, places) != extents(matrix, len(places)):
        raise UnsupportedError("a subscript is past the end of the matrix")
    if len(places) == 1 and 1 in matrix.shape:
        return np.delete(matrix, places[0], axis=int(len(matrix) == 1))
    for axis in (0, 1):
        if len(places) == 2 and subscripts[1 - axis] is ALL:
            return np.delete(matrix, places[axis], axis=axis)
    raise UnsupportedError("only whole rows or columns can be deleted")


def _places(matrix: np.ndarray, subscripts: list[Value]) -> list[np.ndarray]:
    """Each subscript as positions counted from 0."""
    places = []
    for subscript, extent in zip(subscripts, extents(matrix, len(subscripts)), strict=True):
        flat = span(1, 1, extent)[0] if subscript is ALL else numeric(subscript).ravel(order="F")
        if flat.dtype == bool:
            places.append(np.flatnonzero(flat))
        elif ((flat >= 1) & (flat <= MAX_ELEMENTS) & (flat == np.round(flat))).all():
            places.append(flat.astype(int) - 1)
        else:
            raise UnsupportedError(f"a subscript is not a whole number from 1 to {MAX_ELEMENTS:,}")
    return places


def _unravel(places: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    columns, rows = np.divmod(places, max(len(matrix), 1))
    return rows, columns


def _needed_shape(matrix: np.ndarray, places: list[np.ndarray]) -> tuple[int, ...]:
    sizes = zip(places, extents(matrix, len(places)), strict=True)
    return tuple(max(int(place.max(initial=-1)) + 1, extent) for place, extent in sizes)


def _grown(matrix: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    shape = _needed_shape(matrix, places)
    if shape == extents(matrix, len(places)):
        return matrix
    if len(shape) == 1:
        if len(matrix) > 1 and matrix.shape[1] > 1:
            raise UnsupportedError("a subscript is past the end of the matrix")
        shape = (1, shape[0]) if len(matrix) <= 1 else (shape[0], 1)
    check_size(*shape)
    grown = np.zeros(shape, matrix.dtype)
    if matrix.size:
        grown[: len(matrix), : matrix.shape[1]] = matrix
    return grown
