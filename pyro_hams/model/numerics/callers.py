"""Find out from the Python stack who called the torch function that a mode is handling.

The corrections must tell a call inside a distribution from one that the model's author wrote.
"""

import sys
from types import FrameType

_LIBRARIES = ("torch.distributions.", "pyro.distributions.", "pyro_hams.model.")
_INTERMEDIARIES = (
    "torch.overrides",
    "torch.functional",
    "pyro_hams.model.numerics.clamps",
    "pyro_hams.model.numerics.dtype_promotion",
)


def find_calling_frame() -> FrameType:
    """Return the nearest frame outside torch's dispatch and the corrections themselves."""
    frame = sys._getframe(1)
    while frame.f_back and (
        frame.f_code.co_name == "__torch_function__" or _get_module_name(frame) in _INTERMEDIARIES
    ):
        frame = frame.f_back
    return frame


def is_library(frame: FrameType | None) -> bool:
    """Whether the frame runs the code of a distribution or a transform, and not the user's."""
    return frame is not None and _get_module_name(frame).startswith(_LIBRARIES)


def _get_module_name(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")
