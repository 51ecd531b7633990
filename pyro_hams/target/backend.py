"""The ways that steps can run, and the fastest that a device allows."""

from typing import NamedTuple

import torch

from pyro_hams.compiler import Function
from pyro_hams.compiler.ir.graph import toposort

_FUSED_DEVICES = ("cuda", "xpu")  # Those that Inductor serves well
_IN_PYTHON = ("callback", "eigh")  # Torch reports that eigh failed only by raising.


class Backend(NamedTuple):
    """How steps run, and why on no faster path.

    "compiled" is native code, "traced" is the graph run by torch, and "python" is the model itself.
    """

    name: str
    reason: str = ""


def fastest_path(traced: Function, device: torch.device) -> Backend:
    if traced.is_native:
        return Backend("compiled")
    if device.type not in _FUSED_DEVICES:
        return Backend("traced", f"there is no compiler for the device {device.type!r}")
    obstacle = obstacle_to_fusing(traced)
    return Backend("traced", obstacle) if obstacle else Backend("compiled")


def obstacle_to_fusing(traced: Function) -> str:
    """Inductor would take whatever path a call of Python took once for the only one."""
    for trace in traced.traces:
        if any(node.op in _IN_PYTHON for node in toposort(trace.results)):
            where = f", near {trace.guarded_at}" if trace.guarded_at else ""
            return f"an operation calls back into Python, so the GPU's step is not fused{where}"
    return ""
