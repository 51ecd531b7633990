"""The compiler's per-thread state, and helpers that say where and why a recording failed."""

import gc
import sys
import sysconfig
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch

UNKNOWN_LINE = "an unknown line"


class _ThreadState(threading.local):
    """The recorder that is active in this thread, and the guards that wait to be checked."""

    recorder: Any = None
    unread_guards: list[torch.Tensor] | None = None
    # While a GPU's step is being fused, this runs the functions that ``has_small_nodes`` marks.
    fusing_backend: Any = None

    def __init__(self) -> None:
        # This is the time that native code has spent back in Python, by the line that caused it.
        self.callback_seconds: Any = Counter()

    @contextmanager
    def set_to(self, recorder: Any) -> Iterator[None]:
        """Make ``recorder`` the active one for the length of a ``with`` block."""
        before, self.recorder = self.recorder, recorder
        try:
            yield
        finally:
            self.recorder = before


ACTIVE = _ThreadState()


def is_recording() -> bool:
    return ACTIVE.recorder is not None and not ACTIVE.recorder.paused


def is_deferring_guards() -> bool:
    return ACTIVE.unread_guards is not None


@contextmanager
def fuse_small_nodes(backend: Any) -> Iterator[None]:
    """Run the functions that ``has_small_nodes`` marks on this back end, unless it is None."""
    before, ACTIVE.fusing_backend = ACTIVE.fusing_backend, backend
    try:
        yield
    finally:
        ACTIVE.fusing_backend = before


@contextmanager
def defer_guards() -> Iterator[list[torch.Tensor]]:
    """Collect the guards of functions that torch runs in a list, instead of checking them.

    Checking a guard reads a tensor, which makes the host wait for the device. The caller checks the
    whole list later, and must drop the results unless every entry is true.
    """
    before, ACTIVE.unread_guards = ACTIVE.unread_guards, []
    try:
        yield ACTIVE.unread_guards
    finally:
        ACTIVE.unread_guards = before


@contextmanager
def pause_gc() -> Iterator[None]:
    """Turn off Python's cyclic garbage collector for the length of a ``with`` block.

    A graph, like the trace of a long loop, is many small objects that all stay alive, so the
    collector would scan them again and again and free nothing.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def summarize_error(error: Exception) -> str:
    """Return the error's type and the start of its message, as one line for a warning."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


@cache
def _find_library_folders() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the folders of torch and this package, and then those of all installed libraries."""
    core = (str(Path(torch.__file__).parent), str(Path(__file__).parents[1]))
    return core, (sysconfig.get_path("stdlib"), str(Path(torch.__file__).parents[1]))


def find_user_line() -> str:
    """Return the file and line of the innermost frame of the user's code, for a message.

    If that line called a library other than torch or this package, the library's line is named too.
    The search stops at the frame that began the recording.
    """
    core, installed = _find_library_folders()
    frame: Any = sys._getframe()
    library = ""
    while frame is not None and frame.f_globals.get("__name__") != "pyro_hams.compiler.function":
        file = frame.f_code.co_filename
        if not file.startswith(core):
            if not file.startswith(installed):
                return f"{file}:{frame.f_lineno}" + (f" (through {library})" if library else "")
            library = library or f"{file}:{frame.f_lineno}"
        frame = frame.f_back
    return library or UNKNOWN_LINE
