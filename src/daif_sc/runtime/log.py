"""The log of decisions, and warnings that point at the user's own line."""

from __future__ import annotations

import contextlib
import inspect
import logging
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

logger = logging.getLogger("daif_sc")
# The decorator `blames` calls a function from a frame in contextlib.
_NOT_THE_USERS = str(Path(__file__).parent.parent), contextlib.__file__


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextlib.contextmanager
def visible_log() -> Iterator[None]:
    """Show the log for one call, unless the user has set a level on the `daif_sc` logger."""
    if logger.level != logging.NOTSET:
        yield
        return
    handler = logging.NullHandler() if logger.hasHandlers() else logging.StreamHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """What reading has to say about these cells was said when they were integrated."""
    caller = threading.get_ident()

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != caller

    logger.addFilter(is_from_elsewhere)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    finally:
        logger.removeFilter(is_from_elsewhere)
