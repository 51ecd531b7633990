"""Let only one run at a time use a checkpoint's directory.

``filelock`` takes the operating system's lock on an open file, so the lock ends with the process
that holds it. It also closes that file in a forked worker, which would otherwise keep the lock
after its parent died. Earlier releases took the same kind of lock on the same file, so their runs
and ours exclude each other.
"""

import contextlib
import errno
from pathlib import Path

from pyro_hams.errors import raise_if_interruption, warn

LOCK_FILE = "lock"
_CANNOT_WRITE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT)


class InUse(Exception):
    """Another run, in this process or in another, holds the lock."""


class DirectoryLock:
    """Construction creates the directory and takes the lock, or raises ``InUse``."""

    def __init__(self, directory: Path) -> None:
        from filelock import FileLock, Timeout  # A run with no checkpoint never imports it.

        self._file = directory / LOCK_FILE
        self._made_directory, self._owns_file = not directory.exists(), True
        directory.mkdir(parents=True, exist_ok=True)
        # The thread that writes the last save may be the one to unlock. A "soft" lock is only the
        # existence of the file, so it can outlive a crash and keep the run from resuming.
        self._lock = FileLock(self._file, thread_local=False, fallback_to_soft=False)
        try:
            self._lock.acquire(blocking=False)
        # The directory is missing if the run that held it has removed it just now.
        except (Timeout, FileNotFoundError) as error:
            raise InUse from error
        except OSError as error:
            raise_if_interruption(error)
            if error.errno in _CANNOT_WRITE:
                self._owns_file = False  # A run that cannot write can read, and harms no other.
            else:
                warn(
                    f"The file system of {directory} cannot lock files ({error}). Make sure that "
                    "only one run uses this checkpoint at a time."
                )

    def release(self) -> None:
        """Unlock and remove the lock file, and the directory if it is new and still empty."""
        if not self._owns_file:
            return
        self._owns_file = False
        # The file is removed while it is still locked, since afterwards it may be another run's.
        # ``filelock`` refuses a lock on a removed file. Windows may not remove an open file, and
        # there ``filelock`` removes it on release.
        with contextlib.suppress(OSError):
            self._file.unlink()
        self._lock.release()
        if self._made_directory:
            with contextlib.suppress(OSError):
                self._file.parent.rmdir()  # This succeeds only if nothing was saved.
