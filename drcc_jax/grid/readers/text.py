"""Decode a text file, however an editor saved it."""

import codecs
from pathlib import Path

from drcc_jax.exceptions import InputError
from drcc_jax.grid.checks import MAX_LINES
from drcc_jax.grid.notes import Notes

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_END_OF_FILE_MARK = "\x1a"
# Only the bytes that are not UTF-8, so that one stray byte does not spoil every other name.
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}


def read_text(path: Path, notes: Notes) -> str:
    """Return the text, with line feeds as its only line ends."""
    data = path.read_bytes()
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"The file starts as {encoding.upper()} but is damaged.") from None
        # Numbers are the same in every code page, so only a name can come out wrong.
        text = data.decode("utf-8", errors="surrogateescape").translate(_AS_WINDOWS_1252)
        notes.add("The file is not UTF-8. Names were read as Windows-1252.")
    text = text.lstrip("\ufeff").rstrip(_END_OF_FILE_MARK + "\0")
    if "\0" in text:
        raise InputError("The file is binary, not text.")
    if not text.strip():
        raise InputError("The file is empty.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"The file has more than {MAX_LINES:,} lines, which is the limit.")
    return text


def _encoding(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    if len(data) > 3 and data[1] == data[3] == 0 and data[0]:
        return "utf-16-le"
    if len(data) > 3 and data[0] == data[2] == 0 and data[1]:
        return "utf-16-be"
    return "utf-8"
