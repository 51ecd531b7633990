"""Make threads take turns inside the package, by one process-wide lock.

Pyro's handler stack and validation flag, torch's generator and default dtype, and the filters of
``warnings`` all belong to the process. A thread changes them only while it holds the package lock.
It releases the lock whenever it waits for code that may need it, such as a hook or an executor's
task.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class _LockState(threading.local):
    holds_lock = False


_LOCAL = _LockState()
_lock = threading.RLock()  # Unlike a plain lock, this cannot be released by another thread.
# The thread that waits for the package lock holds this one, so that a thread which releases the
# package lock cannot take it straight back.
_next_in_line = threading.Lock()


@contextmanager
def hold_package_lock() -> Iterator[None]:
    """Wait for the package lock, and hold it for the block. Calls may be nested."""
    if _LOCAL.holds_lock:
        yield
        return
    try:
        _acquire()
        yield
    finally:
        _release()


@contextmanager
def release_package_lock() -> Iterator[None]:
    """Inside ``hold_package_lock``, release the lock for the block, so that others can run."""
    try:
        _release()
        yield
    finally:
        _acquire()


def is_another_thread_waiting() -> bool:
    return _next_in_line.locked()


def _acquire() -> None:
    with _next_in_line:
        _lock.acquire()
        _LOCAL.holds_lock = True


def _release() -> None:
    _LOCAL.holds_lock = False
    with suppress(RuntimeError):  # Ctrl-C may have ended the wait before the lock was acquired.
        _lock.release()


def _reset_after_fork() -> None:
    """Make new locks, since the threads that held the old ones do not exist in the child."""
    global _lock, _next_in_line
    _lock, _next_in_line, _LOCAL.holds_lock = threading.RLock(), threading.Lock(), False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
