"""Whose code made the call that a mode of torch is handling."""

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
    frame = sys._getframe(1)
    while frame.f_back and (
        frame.f_code.co_name == "__torch_function__" or _get_module_name(frame) in _INTERMEDIARIES
    ):
        frame = frame.f_back
    return frame


def is_library(frame: FrameType | None) -> bool:
    """Whether this is the code of a distribution or a transform, and not the model's author's."""
    return frame is not None and _get_module_name(frame).startswith(_LIBRARIES)


def _get_module_name(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")
