"""Let only one run at a time use a checkpoint's directory.

The lock is the operating system's lock on an open file, so it ends with the process that holds it.
"""

import contextlib
import errno
import os
import sys
from pathlib import Path

from pyro_hams.errors import warn

LOCK_FILE = "lock"
_CANNOT_WRITE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT)
_ATTEMPTS = 10  # An attempt is repeated only if another run ends at just that moment.
_HELD: set["DirectoryLock"] = set()


class InUse(Exception):
    """Another run, in this process or in another, holds the lock."""


class DirectoryLock:
    """Construction creates the directory and takes the lock, or raises ``InUse``."""

    def __init__(self, directory: Path) -> None:
        self._file = directory / LOCK_FILE
        self._descriptor: int | None = None
        self._made_directory = not directory.exists()
        for _ in range(_ATTEMPTS):
            directory.mkdir(parents=True, exist_ok=True)
            try:
                self._descriptor = os.open(self._file, os.O_RDWR | os.O_CREAT, 0o666)
            except FileNotFoundError:  # The last holder has just removed the empty directory.
                continue
            except OSError as error:
                if error.errno not in _CANNOT_WRITE:
                    raise
                return  # A run that cannot write here can read, and harms no other.
            _HELD.add(self)
            try:
                _lock(self._descriptor)
            except (BlockingIOError, PermissionError) as error:
                self.close()
                raise InUse from error
            except OSError:
                break
            # The last holder may have removed the file between our opening and our locking it.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(self._descriptor), self._file.stat()):
                    return
            self.close()
        warn(
            f"The file system of {directory} cannot lock files. Make sure that only one run uses "
            "this checkpoint at a time."
        )

    def release(self) -> None:
        """Unlock and remove the lock file, and the directory if it is new and still empty."""
        if self._descriptor is None:
            return
        # Windows cannot remove an open file, so this run closes it first. If another run has opened
        # it by then, it stays.
        if sys.platform == "win32":
            self.close()
        with contextlib.suppress(OSError):
            self._file.unlink()
            if self._made_directory:
                self._file.parent.rmdir()  # This succeeds only if nothing was saved.
        self.close()

    def close(self) -> None:
        """Close this process's descriptor of the lock file, and leave the file in place."""
        _HELD.discard(self)
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _close_inherited() -> None:
    """Close the locks that a forked worker inherits, which it would keep after its parent died."""
    for lock in list(_HELD):
        lock.close()


if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    os.register_at_fork(after_in_child=_close_inherited)
