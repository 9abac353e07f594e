"""From a table's bytes to its lines, whatever saved it."""

from __future__ import annotations

import codecs
from pathlib import Path

from ..runtime.errors import InputError, spell
from .limits import TABLE, Limits, read_bytes

# UTF-32 goes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive. Save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the table as CSV",
    b"\x89HDF": "an HDF5 file. Give it its extension: .h5, .h5ad or .h5mu",
    b"MuData (": "a MuData file. Give it the extension .h5mu",
    b"%%MatrixMarket": "a Matrix Market file. Give the Cell Ranger folder that holds it",
    b"X\n\x00\x00": "an R object. Save the table with write.csv",
    b"PAR1\x15": "a Parquet file. Save the table as CSV",
}


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if abs(even - odd) > min(len(data), 2000) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _lines(text: str) -> list[str]:
    """Not `splitlines`, which also breaks at characters that a name may hold."""
    return (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).split("\n")


def _decode(path: Path, data: bytes, fallback: str | None, names_encoding: bool) -> str:
    marked = _marked_encoding(data)
    for encoding in [marked] if marked else ["utf-8", fallback or "utf-8"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            start = error.start
        except UnicodeError:  # A few codecs give no position.
            raise InputError(f"{path} is not {encoding} text. Save the file as UTF-8.") from None
    before = _lines(data[:start].decode(encoding, "replace"))
    near = before[-1][-15:] + _lines(data[start : start + 10].decode(encoding, "backslashreplace"))[0]
    fix = f", or name its code page, as in {spell('encoding', 'cp1252')} (Western Windows), cp1251, gbk or cp932"
    fix = fix if names_encoding and not marked else ""
    raise InputError(f"{path}, line {len(before)}: '{near}' is not {encoding} text. Save the file as UTF-8{fix}.")


def read_lines(path: Path, encoding: str | None, limits: Limits = TABLE, *, names_encoding: bool = True) -> list[str]:
    """`encoding` serves only for a file that is not Unicode, so that one flag suits a mix of files.

    Without `names_encoding`, the flag does not reach this file, and so is not suggested.
    """
    data = read_bytes(path, limits)
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{path} is {what}.")
    text = _decode(path, data, encoding, names_encoding).replace("\0", "").removeprefix("\ufeff")
    del data
    return _lines(text)
