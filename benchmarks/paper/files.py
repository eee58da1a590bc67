"""Write and download files so that none is ever left half written."""

import hashlib
import os
import urllib.request
from collections.abc import Callable
from http.client import HTTPException
from pathlib import Path


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """`write` fills a temporary file, which replaces `path` only if it succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        write(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def verify(path: Path, sha256: str | None, origin: object) -> None:
    found = hashlib.sha256(path.read_bytes()).hexdigest()
    if sha256 not in (None, found):
        raise ValueError(f"{origin} has the checksum {found}, not the pinned {sha256}.")


def download(url: str, path: Path, check: Callable[[Path], object]) -> None:
    """Fetch `url` unless `path` exists. `check` raises to keep a wrong file out of the cache."""

    def fetch(partial: Path) -> None:
        try:
            with urllib.request.urlopen(url, timeout=60) as response:
                partial.write_bytes(response.read())
        except (OSError, HTTPException) as error:
            raise ValueError(
                f"Cannot download {url}: {error!r}. Save it as {path.name} in a folder, and pass "
                "that as --data-dir."
            ) from None
        check(partial)

    if not path.exists():
        write_whole(path, fetch)
