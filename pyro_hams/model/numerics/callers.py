"""Whose code made the call that a mode of torch is handling."""

import sys
from types import FrameType

_LIBRARIES = ("torch.distributions.", "pyro.distributions.", "pyro_hams.model.")
_GO_BETWEENS = (
    "torch.overrides",
    "torch.functional",
    "pyro_hams.model.numerics.clamps",
    "pyro_hams.model.numerics.dtype_promotion",
)


def calling_frame() -> FrameType:
    frame = sys._getframe(1)
    while frame.f_back and (
        frame.f_code.co_name == "__torch_function__" or _module(frame) in _GO_BETWEENS
    ):
        frame = frame.f_back
    return frame


def is_library(frame: FrameType | None) -> bool:
    """Whether this is the code of a distribution or a transform, and not the model's author's."""
    return frame is not None and _module(frame).startswith(_LIBRARIES)


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")
