"""Which recording, if any, this thread is making."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Active(threading.local):
    recorder: Any = None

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
