"""This module defines the warning and the errors that the package raises."""

import inspect
import signal
import traceback
import warnings
from collections.abc import Collection
from typing import Any

_LIBRARIES = ("pyro_hams", "pyro", "torch", "contextlib")
# A loop may make thousands of sites, and a message should fit on a screen.
_MOST_NAMED = 4


class SamplingWarning(UserWarning):
    """The draws of a run may not represent the posterior."""


class ModelError(ValueError):
    """The model or its data cannot be sampled. The message names the site and the cure."""


class CheckpointError(ValueError):
    """A checkpoint cannot continue this run. It has been left untouched."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however many calls of ours and of Pyro's lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quote_names(names: Collection[str]) -> str:
    """Quote the first few names for a message, and count the rest."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(repr, list(names)[:_MOST_NAMED])) + more


def raise_if_interruption(error: Exception) -> None:
    """Raise the error again if it is a user's way to stop the run, such as a time limit.

    That means a ``TimeoutError``, or any error that a signal handler raised. Such an error can
    strike any line, so it says nothing about the code that was running. Every ``except`` clause
    that would blame an error on that code, and carry on, calls this first.
    """
    # A file system that times out sets an error number, and a user's own TimeoutError has none.
    is_time_limit = isinstance(error, TimeoutError) and error.errno is None
    handlers = {_get_code(signal.getsignal(number)) for number in signal.valid_signals()}
    frames = traceback.walk_tb(error.__traceback__)
    if is_time_limit or any(frame.f_code in handlers for frame, _ in frames):
        raise error


def _get_code(handler: Any) -> Any:
    """Return the code that runs for a function, a method, a partial or a callable object."""
    handler = getattr(handler, "func", handler)
    if callable(handler) and not inspect.isroutine(handler):
        handler = handler.__call__
    return getattr(handler, "__code__", None)
