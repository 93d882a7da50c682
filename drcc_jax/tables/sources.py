"""Open a file, unpack it, and tell its format from its content."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from drcc_jax.exceptions import InputError
from drcc_jax.tables import delimited, frames, limits, names, workbooks
from drcc_jax.tables.model import Log, Options, Table

_CHUNK = 2**24
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 or NetCDF file. Load it and pass the DataFrame",
    b"MATLAB ": "a MATLAB file. Load it with scipy.io.loadmat and pass the array",
    b"%PDF": "a PDF document. Export the table as CSV",
} | {
    bytes([0x80, protocol]): "a pickle, which could run code when read. Save it as CSV or Parquet"
    for protocol in range(2, 6)
}
_JSON_START = re.compile(rb'\s*(\{\s*["}]|\[\s*([\[{\]]|-?\d[\d.eE+-]*\s*[,\]]))')


def open_table(data: Any, role: str, options: Options, log: Log) -> Table:
    """Read a path, an open file or an object in memory. ``role`` says what it should hold."""
    if isinstance(data, str | os.PathLike):
        path = Path(data)
        return _from_bytes(path.name or str(path), _read_path(path), role, options, log)
    source = f"the {role} table"
    if hasattr(data, "read"):
        return _from_bytes(source, _read_stream(source, data), role, options, log)
    return frames.from_object(source, data, options, log)


def _read_path(path: Path) -> bytes:
    try:
        path = path.expanduser()
        limits.check_bytes(path.name, path.stat().st_size)
        if path.is_file():
            return path.read_bytes()
        with path.open("rb") as stream:
            return _read_stream(path.name, stream)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {str(path)[:300]}: {reason}.") from None


def _read_stream(source: str, stream: Any) -> bytes:
    content = io.BytesIO()
    try:
        while chunk := stream.read(_CHUNK):
            content.write(chunk.encode() if isinstance(chunk, str) else chunk)
            limits.check_bytes(source, content.tell())
    except UnicodeError:
        raise InputError(f"{source} was opened in the wrong encoding. Pass its path.") from None
    return content.getvalue()


def _from_bytes(source: str, data: bytes, role: str, options: Options, log: Log) -> Table:
    try:
        data = _unpack(source, data)
        is_workbook = data.startswith(b"PK\x03\x04")
        if is_workbook:
            members = zipfile.ZipFile(io.BytesIO(data)).infolist()
            limits.check_bytes(source, sum(member.file_size for member in members), markup=True)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise InputError(f"{source} cannot be unpacked: {e}.") from None
    for start, what in _REFUSED.items():
        if data.startswith(start):
            raise InputError(f"{source} is {what}.")
    if is_workbook:
        return workbooks.read_workbook(source, data, role, options, log)
    if data.startswith(b"\x93NUMPY"):
        return frames.from_object(source, _read_npy(source, data), options, log)
    if data.startswith(b"PAR1") and b"\0" in data:
        return frames.from_object(source, _read_parquet(source, data), options, log)
    data = delimited.to_utf8(source, data, options, log)
    if not data or data.isspace():
        raise InputError(f"{source} is empty.")
    if _JSON_START.match(data) or (
        source.lower().endswith((".json", ".jsonl")) and b"{" in data[:200]
    ):
        return frames.from_json(source, data, options, log)
    return delimited.read_delimited(source, data, options, log)


def _unpack(source: str, data: bytes) -> bytes:
    """Undo one layer of compression. A workbook stays as it is."""
    for start, module in _COMPRESSIONS.items():
        if data.startswith(start):
            with module.open(io.BytesIO(data)) as stream:
                return _read_stream(source, stream)
    if not data.startswith(b"PK\x03\x04"):
        return data
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "[Content_Types].xml" in archive.namelist():
        return data
    files = [m for m in archive.infolist() if not (m.is_dir() or m.filename.startswith("__MACOSX"))]
    if len(files) != 1:
        raise InputError(
            f"{source} holds the files {names.listing((m.filename for m in files), 5)}. "
            "Give one table, as CSV, .xlsx, Parquet, JSON or .npy."
        )
    limits.check_bytes(source, files[0].file_size)
    with archive.open(files[0]) as stream:
        return _read_stream(source, stream)


def _read_npy(source: str, data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    try:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(stream)
        if dtype.hasobject:
            raise InputError(
                f"{source} holds pickled Python objects, which could run code when read. "
                "Save an array of floats."
            )
        limits.check_shape(source, math.prod(shape[:1]), math.prod(shape[1:]))
        values = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
        return values.reshape(shape, order="F" if fortran else "C")
    except InputError:
        raise
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"{source} is a damaged .npy file: {error}.") from None


def _read_parquet(source: str, data: bytes) -> Any:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{source} is a Parquet file: pip install 'drcc-jax[parquet]'.") from None
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        about = file.metadata
        limits.check_shape(source, about.num_rows, about.num_columns)
        groups = (about.row_group(number) for number in range(about.num_row_groups))
        limits.check_bytes(source, sum(group.total_byte_size for group in groups))
        return file.read(use_pandas_metadata=True).to_pandas()
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{source} is a damaged Parquet file: {error}") from None
