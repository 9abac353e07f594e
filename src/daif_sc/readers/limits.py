"""Reading a file, compressed or not, and stopping as soon as it is larger than any real one."""

from __future__ import annotations

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..runtime.errors import InputError

MB, GB = 2**20, 2**30
# No larger than any limit on a line, so that only lines which cross blocks need measuring.
BLOCK = MB
GZIP_MARK = b"\x1f\x8b"


class Limits(NamedTuple):
    """The most that a kind of file may hold, once unpacked."""

    kind: str
    line_bytes: int
    lines: float
    total_bytes: float


def _memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return float("inf")


# A row of a million methylation probes at full precision takes 20 MB. Parsing holds the text three times over.
TABLE = Limits("a table", 128 * MB, 20_000_000, min(16 * GB, _memory() / 3))
MAX_COLUMNS = 5_000_000
# Unfiltered matrices list about ten million barcodes.
LIST = Limits("a list of barcodes or features", MB, 100_000_000, 4 * GB)


def _in_units(count: float) -> str:
    return f"{count / GB:.3g} GB" if count >= GB else f"{count / MB:.4g} MB"


def _unpacked(path: Path, file: io.BufferedReader) -> Iterator[bytes]:
    stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MARK) else file
    try:
        while block := stream.read(BLOCK):
            yield block
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or incomplete gzip file. Copy or export it again.") from None


def blocks(path: Path, limits: Limits) -> Iterator[bytes]:
    """The unpacked content, in pieces."""
    total = lines = open_line = 0
    with path.open("rb") as file:
        for block in _unpacked(path, file):
            breaks = [mark for mark in (b"\n", b"\r") if mark in block]
            open_line += min(map(block.find, breaks), default=len(block))
            if open_line > limits.line_bytes:
                raise InputError(
                    f"{path}, line {lines + 1} is longer than {_in_units(limits.line_bytes)}, the limit for "
                    f"{limits.kind}. The file is damaged, or is something else."
                )
            if breaks:
                open_line = len(block) - 1 - max(map(block.rfind, breaks))
            total, lines = total + len(block), lines + max(map(block.count, breaks), default=0)
            if lines > limits.lines:
                raise InputError(f"{path} has more than {limits.lines:,} lines, the limit for {limits.kind}.")
            if total > limits.total_bytes:
                raise InputError(
                    f"{path} holds more than {_in_units(limits.total_bytes)} of text, the limit for {limits.kind} on "
                    "this machine. Store data of this size as .h5ad or .h5mu."
                )
            yield block


def measured_blocks(path: Path, limits: Limits) -> Iterator[bytes]:
    """A file that may break the limit on size is measured first, with nothing held or parsed."""
    # Deflate packs at most 1032 bytes into one. A pipe has the size 0, and so is read only once.
    if path.stat().st_size * 1032 > min(limits.total_bytes, GB):
        for _ in blocks(path, limits):
            pass
    return blocks(path, limits)


def read_bytes(path: Path, limits: Limits) -> bytes:
    return b"".join(measured_blocks(path, limits))


class _Stream(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self.pieces, self.rest = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self.rest or memoryview(next(self.pieces, b""))
        count = min(len(buffer), len(rest))
        buffer[:count], self.rest = rest[:count], rest[count:]
        return count


def stream(pieces: Iterator[bytes]) -> io.BufferedReader:
    """The pieces as a file, for a parser that needs no copy of the text."""
    return io.BufferedReader(_Stream(pieces), BLOCK)
