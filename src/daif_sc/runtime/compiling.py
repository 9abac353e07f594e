"""numba's decorator for this package's loops, also where nothing but the temporary folder can be written."""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
from contextlib import suppress

import numba


def _can_cache() -> bool:
    try:
        numba.njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


def _find_cache() -> bool:
    """In a read-only container, give numba a private folder. scanpy and umap cannot be imported without one either."""
    if not _can_cache():
        with suppress(OSError):
            folder = tempfile.mkdtemp(prefix="daif-numba-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
    return _can_cache()


# Every fast-math licence except those that assume away NaN and infinity. A callee is inlined, and so sees
# its caller's constants.
compiled = numba.njit(
    cache=_find_cache(),
    nogil=True,
    forceinline=True,
    fastmath={"reassoc", "contract", "arcp", "nsz"},
    error_model="numpy",
)
