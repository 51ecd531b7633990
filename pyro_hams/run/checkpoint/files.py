"""Write a checkpoint's JSON and NumPy files durably, and verify them when they are read."""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

UNREADABLE = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    EOFError,
    RuntimeError,
    AttributeError,
    zipfile.BadZipFile,
    zlib.error,
)


def checksum(content: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def write_archive(path: Path, run: int, header: dict, arrays: Mapping[str, np.ndarray]) -> None:
    """Write arrays with a JSON header, which also names the file and the run that it belongs to."""
    text = json.dumps({**header, "file": path.name, "run": run}).encode()
    with _open_synced(path) as file:
        np.savez(file, header=np.frombuffer(text, dtype=np.uint8), **arrays)  # type: ignore[arg-type]


@contextlib.contextmanager
def open_archive(path: Path, run: int) -> Iterator[tuple[dict, Mapping[str, np.ndarray]]]:
    """Yield the header and the arrays, or raise one of ``UNREADABLE``."""
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
        if arrays.zip.testzip() is not None:
            raise ValueError("it fails its checksum")
        header = json.loads(arrays["header"].tobytes())
        if (header["file"], header["run"]) != (path.name, run):
            raise ValueError("it belongs elsewhere")
        yield header, arrays


def replace_json(path: Path, unfinished: Path, content: Mapping[str, Any]) -> None:
    """Replace ``path`` atomically, by way of ``unfinished``, once its directory is on disk."""
    with _open_synced(unfinished) as file:
        file.write(json.dumps({**content, "checksum": checksum(content)}, indent=1).encode())
    _sync_directory(path.parent)
    os.replace(unfinished, path)
    _sync_directory(path.parent)


def _sync_directory(path: Path) -> None:
    """Flush a directory's list of files, since a power cut could otherwise lose their new names."""
    # Windows and some network file systems cannot sync a directory.
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def _open_synced(path: Path) -> Iterator[IO[bytes]]:
    """Open a file to write, and sync it at the end. Remove it if the writing fails."""
    try:
        with open(path, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        with contextlib.suppress(OSError):
            path.unlink()  # Give a full disk its space back.
        raise
