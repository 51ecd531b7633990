"""The warning and the errors that the package raises."""

import inspect
import warnings

_LIBRARIES = ("pyro_hams", "pyro", "torch", "contextlib")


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
