"""The back ends that can run the steps, and the choice of the fastest one for a device."""

from typing import NamedTuple

import torch

from pyro_hams.compiler import Function
from pyro_hams.compiler.ir.graph import toposort

FUSED_DEVICES = ("cuda", "xpu")  # Inductor, torch's compiler, serves these devices well.
# These operations return to Python as they run. For eigh, the reason is that torch reports its
# failure only by raising an exception.
_IN_PYTHON = ("callback", "eigh")


class Backend(NamedTuple):
    """The way that steps run, and the reason why no faster way is used.

    "compiled" runs machine code, from LLVM or Inductor. "traced" runs the recorded graph with
    torch's operations. "python" runs the model itself.
    """

    name: str
    reason: str = ""


def select_backend(traced: Function, device: torch.device) -> Backend:
    """Return the fastest back end that can run the traced model on this device."""
    if traced.is_native:
        return Backend("compiled")
    if device.type not in FUSED_DEVICES:
        return Backend("traced", f"there is no compiler for the device {device.type!r}")
    obstacle = find_fusion_obstacle(traced)
    return Backend("traced", obstacle) if obstacle else Backend("compiled")


def find_fusion_obstacle(traced: Function) -> str:
    """Return the reason why Inductor cannot compile a step with this model, or "" if it can.

    Inductor would record a call into Python once, and treat the branch taken then as the only one.
    """
    for trace in traced.traces:
        if any(node.op in _IN_PYTHON for node in toposort(trace.results)):
            where = f", near {trace.guarded_at}" if trace.guarded_at else ""
            return f"an operation calls back into Python, so the GPU's step is not fused{where}"
    return ""
