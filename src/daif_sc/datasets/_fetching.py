"""Public files, fetched once into a cache and checked."""

from __future__ import annotations

import os
from pathlib import Path

HOST = "https://raw.githubusercontent.com"


def fetch(place: str, sha256: str) -> Path:
    """`place` is the repository, the commit and the file's path."""
    import pooch

    folder, url = Path(os.environ.get("DAIF_CACHE") or pooch.os_cache("daif_sc")).expanduser(), f"{HOST}/{place}"
    path = folder / place.rpartition("/")[2]
    if path.is_file() and pooch.file_hash(path) == sha256:
        return path
    try:
        pooch.retrieve(url, sha256, path.name, folder, downloader=pooch.HTTPDownloader(progressbar=True, timeout=30))
    except (OSError, ValueError) as error:  # The errors of a network are the first, and a wrong checksum the second.
        state = "is damaged" if path.exists() else "is not in the cache"
        cause = "what came had another checksum" if type(error) is ValueError else type(error).__name__
        raise OSError(
            f"{path.name} {state}, and could not be fetched ({cause}). Download {url} in another way, and save it as "
            f"{path}. Its SHA-256 is {sha256}. The variable DAIF_CACHE names another folder."
        ) from error
    return path
