"""The state of the running program, as a recording needs to know it."""

import gc
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch


class _Active(threading.local):
    recorder: Any = None
    unread_guards: list[torch.Tensor] | None = None

    @contextmanager
    def set_to(self, recorder: Any) -> Iterator[None]:
        before, self.recorder = self.recorder, recorder
        try:
            yield
        finally:
            self.recorder = before


ACTIVE = _Active()


def is_recording() -> bool:
    return ACTIVE.recorder is not None and not ACTIVE.recorder.paused


def is_deferring_guards() -> bool:
    return ACTIVE.unread_guards is not None


@contextmanager
def deferring_guards() -> Iterator[list[torch.Tensor]]:
    """Have functions that torch runs leave their guards in this list, where they would read them.

    Reading one waits for the device. The caller must drop the results unless all are true.
    """
    before, ACTIVE.unread_guards = ACTIVE.unread_guards, []
    try:
        yield ACTIVE.unread_guards
    finally:
        ACTIVE.unread_guards = before


@contextmanager
def uncollected() -> Iterator[None]:
    """A graph is many small objects that all stay alive, which the collector would walk in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def summary_of(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


@cache
def _library_folders() -> tuple[tuple[str, ...], tuple[str, ...]]:
    core = (str(Path(torch.__file__).parent), str(Path(__file__).parents[1]))
    return core, (sysconfig.get_path("stdlib"), str(Path(torch.__file__).parents[1]))


def users_line() -> str:
    """The innermost line of the user's code, and of any library that it called."""
    core, installed = _library_folders()
    frame: Any = sys._getframe()
    library = ""
    while frame is not None and frame.f_globals.get("__name__") != "pyro_hams.compiler.function":
        file = frame.f_code.co_filename
        if not file.startswith(core):
            if not file.startswith(installed):
                return f"{file}:{frame.f_lineno}" + (f" (through {library})" if library else "")
            library = library or f"{file}:{frame.f_lineno}"
        frame = frame.f_back
    return library or "an unknown line"
