"""The files of a checkpoint: JSON and NumPy archives that are synced, and checked when read."""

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
    text = json.dumps({**header, "file": path.name, "run": run}).encode()
    with _written_to_disk(path) as file:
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
    """Replace ``path`` in one step, once everything else in its directory is on disk."""
    with _written_to_disk(unfinished) as file:
        file.write(json.dumps({**content, "checksum": checksum(content)}, indent=1).encode())
    _sync_directory(path.parent)
    os.replace(unfinished, path)
    _sync_directory(path.parent)


def _sync_directory(path: Path) -> None:
    """A file's name is in its directory, which a power cut can leave as it was before."""
    with contextlib.suppress(OSError):  # Windows and some network file systems cannot.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def _written_to_disk(path: Path) -> Iterator[IO[bytes]]:
    try:
        with open(path, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        with contextlib.suppress(OSError):
            path.unlink()  # Give a full disk its space back.
        raise
