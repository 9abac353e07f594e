"""Where normalised blocks wait between passes: in memory, or in a temporary file if the data came from disk."""

from __future__ import annotations

import mmap
import os
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO

from .block import Block
from .sparse import SparseBlock

# A pass pays for a (features, rank) matrix in every block, so blocks are joined up to this many entries a feature.
ENTRIES_PER_FEATURE = 256
MAX_ROWS = 8192

Loader = Callable[[], Block]


def _rows_to_join(block: SparseBlock, n_rows: int) -> float:
    """Of `n_rows` that are like this block's. The parts are equal and even in number, so that no core waits."""
    most = min(ENTRIES_PER_FEATURE * block.width * block.n_rows / max(len(block.indices), 1), MAX_ROWS)
    return n_rows / (2 * max(round(n_rows / most / 2), 0.5))


def joined(blocks: Iterable[Block], n_rows: int) -> Iterator[Block]:
    """Runs of sparse blocks as larger ones. Those that borrow their indices are left, since joining would copy."""
    waiting: list[SparseBlock] = []

    def release() -> Iterator[Block]:
        if waiting:
            yield waiting[0] if len(waiting) == 1 else SparseBlock.stacked(waiting)
        waiting.clear()

    for block in blocks:
        if isinstance(block, SparseBlock) and block.indices.flags.owndata and isinstance(block.columns, slice):
            waiting.append(block)
            if sum(block.n_rows for block in waiting) + block.n_rows / 2 >= _rows_to_join(waiting[0], n_rows):
                yield from release()
        else:
            yield from release()
            yield block
    yield from release()


def in_memory(block: Block) -> Loader:
    return lambda: block


class NoRoom(Exception):
    """The temporary file cannot be made or written. An error in reading the user's file is never this one."""


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise NoRoom(error.strerror) from None


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # A full disk also refuses the last flush.
        file.close()


class Spill:
    """A file under `TMPDIR` that has no name, so the system frees it however the process ends."""

    def __init__(self) -> None:
        folder = os.environ.get("TMPDIR") or None
        with _writing():
            self.file = tempfile.TemporaryFile(prefix="daif-", dir=folder)  # noqa: SIM115
        weakref.finalize(self, _close, self.file)

    def keep(self, block: Block) -> Loader:
        """Only the arrays' bytes go to the file, each at a place where it can be mapped."""
        buffers: list[pickle.PickleBuffer] = []
        outline, places = pickle.dumps(block, protocol=5, buffer_callback=buffers.append), []
        with _writing():
            for buffer in buffers:
                start = self.file.seek(-self.file.tell() % mmap.ALLOCATIONGRANULARITY, os.SEEK_CUR)
                places.append((start, self.file.write(buffer.raw())))
            self.file.flush()
        return partial(self._load, outline, places)

    def _load(self, outline: bytes, places: list[tuple[int, int]]) -> Block:
        """The maps go with the block, so a pass holds only those in use."""
        view = partial(mmap.mmap, self.file.fileno(), access=mmap.ACCESS_COPY)
        return pickle.loads(outline, buffers=[view(size, offset=at) if size else bytearray() for at, size in places])
