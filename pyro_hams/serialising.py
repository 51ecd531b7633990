"""Sampler states as plain data: JSON for the structure and NumPy arrays for the tensors.

Reading builds only the named tuples listed here, so it runs no code from the input. Their
names and fields are part of the checkpoint format.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams.dynamics.step import Chains
from pyro_hams.engine.stepper import Walk
from pyro_hams.engine.tuning import Tuning
from pyro_hams.preconditioners.choice import Structure
from pyro_hams.preconditioners.maps import Banded, Blocks, Dense, Diagonal, LowRank, Triangular
from pyro_hams.preconditioners.sparsity import Pattern
from pyro_hams.sampler import State
from pyro_hams.warmup.schedule import Warmup
from pyro_hams.warmup.window import Window

_MAPS = (Banded, Blocks, Dense, Diagonal, LowRank, Triangular)
_STATES = (Chains, Pattern, State, Structure, Tuning, Walk, Warmup, Window)
_TYPES: dict[str, Any] = {kind.__name__: kind for kind in (*_MAPS, *_STATES)}


def encode(tree: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """Return a description that JSON can hold, and the arrays that it names."""
    arrays: dict[str, np.ndarray] = {}

    def describe(node: Any) -> Any:
        if isinstance(node, Tensor):
            name = f"array_{len(arrays)}"
            arrays[name] = node.detach().cpu().numpy()
            return {"array": name}
        if hasattr(node, "_asdict"):
            fields = {name: describe(value) for name, value in node._asdict().items()}
            return {"type": type(node).__name__, "fields": fields}
        return [describe(item) for item in node] if isinstance(node, tuple) else node

    return describe(tree), arrays


def decode(description: Any, arrays: Mapping[str, np.ndarray], device: torch.device | str) -> Any:
    if isinstance(description, list):
        return tuple(decode(item, arrays, device) for item in description)
    if not isinstance(description, dict):
        return description
    if "array" in description:
        return torch.from_numpy(arrays[description["array"]]).to(device, copy=True)
    kind = _TYPES[description["type"]]
    device = "cpu" if kind is Pattern else device  # Fits index with it on the host.
    return kind(**{k: decode(v, arrays, device) for k, v in description["fields"].items()})
