"""Threads take turns inside the package.

Pyro's handler stack and validation flag, torch's generator and default dtype, and the filters of
``warnings`` all belong to the process. A thread changes them only during its turn. It gives the
turn up whenever it waits for code that may need one, such as a hook or an executor's task.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class _Local(threading.local):
    has_turn = False


_LOCAL = _Local()
_turn = threading.RLock()  # Unlike a plain lock, it cannot be released by another thread.
# The thread that waits for the turn holds this, so the one that gives the turn up cannot take it
# straight back.
_next_in_line = threading.Lock()


@contextmanager
def taking_turn() -> Iterator[None]:
    """Wait until no other thread has the turn. Calls may be nested."""
    if _LOCAL.has_turn:
        yield
        return
    try:
        _take_turn()
        yield
    finally:
        _give_up_turn()


@contextmanager
def out_of_turn() -> Iterator[None]:
    """Inside ``taking_turn``, let other threads have the turn for a while."""
    try:
        _give_up_turn()
        yield
    finally:
        _take_turn()


def is_another_thread_waiting() -> bool:
    return _next_in_line.locked()


def _take_turn() -> None:
    with _next_in_line:
        _turn.acquire()
        _LOCAL.has_turn = True


def _give_up_turn() -> None:
    _LOCAL.has_turn = False
    with suppress(RuntimeError):  # Ctrl-C may have ended the wait for the turn.
        _turn.release()


def _reset_after_fork() -> None:
    """The threads that held the locks do not exist in the child."""
    global _turn, _next_in_line
    _turn, _next_in_line, _LOCAL.has_turn = threading.RLock(), threading.Lock(), False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
