"""The ways that steps can run, and the fastest that a device allows."""

from typing import NamedTuple

import torch

from pyro_hams.compiler import Function

_FUSED_DEVICES = ("cuda", "xpu")  # Those that Inductor serves well


class Path(NamedTuple):
    """How steps run, and why on no faster path.

    "compiled" is native code, "traced" is the graph run by torch, and "python" is the model itself.
    """

    name: str
    reason: str = ""


def fastest_path(traced: Function, device: torch.device) -> Path:
    if traced.is_native:
        return Path("compiled")
    if device.type not in _FUSED_DEVICES:
        return Path("traced", f"there is no compiler for the device {device.type!r}")
    if (trace := traced.traces[0]).holds is not None:
        where = f", at {trace.guarded_at}" if trace.guarded_at else ""
        return Path("traced", f"each step must wait for the GPU to check a value{where}")
    return Path("compiled")
