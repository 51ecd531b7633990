"""Checkpoints of format version 1, translated to version 2.

Everything here works on what is stored, and knows no type of the sampler's.
"""

import hashlib
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Size, Tensor

from pyro_hams.model.probes import WHOLE, Probe

_KEPT_FIELDS = ("walk", "tuning", "steps_per_draw", "draws", "modes", "watched", "scale")
# The chains' energies came from compiled code, which rounds in its own way.
_SLACK_IN_FLOAT32, _SLACK_IN_FLOAT64 = 0.1, 1e-3


def upgraded_fingerprint(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A fixed preconditioner is now compared by what it does, and not by its bytes."""
    return {**saved, "preconditioner": saved["preconditioner"].partition(",")[0]}


def upgraded_state(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Without its record of warm-up, an unfinished state tunes again from its positions."""
    fields = {name: saved["fields"][name] for name in _KEPT_FIELDS}
    return {"type": "State", "fields": {**fields, "warmup": None}}


def probes(
    state: Mapping[str, Any], arrays: Mapping[str, np.ndarray], fingerprint: Mapping[str, Any]
) -> list[Probe]:
    """Version 1 knew only whole energies. That at its starting point may rest on a clamp."""
    chains = state["fields"]["walk"]["fields"]["chains"]["fields"]
    position, energy = (arrays[chains[name]["array"]][:4] for name in ("position", "potential"))
    dtypes = {dtype for _, _, dtype in fingerprint["model's latent sites"]}
    slack = _SLACK_IN_FLOAT64 if dtypes == {"torch.float64"} else _SLACK_IN_FLOAT32
    return [Probe(position, {WHOLE: -energy}, slack)]


def digest(tree: Any) -> str:
    """The hash that version 1 took of the data and of the initial values."""
    result = hashlib.sha256()
    for leaf in _leaves(tree):
        if isinstance(leaf, Tensor):
            leaf = leaf.detach().cpu().to_dense().numpy()
        if isinstance(leaf, np.ndarray | np.generic) and not leaf.dtype.hasobject:
            result.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
        elif leaf is None or isinstance(leaf, int | float | str):
            result.update(f"{leaf!r},".encode())
    return result.hexdigest()[:16]


def _leaves(tree: Any) -> Iterator[Any]:
    """Version 1 looked into these very types, and into no subclass but named tuples."""
    if type(tree) in (dict, OrderedDict, defaultdict):
        tree = list(tree.values())
    if type(tree) in (tuple, list, deque, Size) or _has_named_fields(tree):
        for branch in tree:
            yield from _leaves(branch)
    else:
        yield tree


def _has_named_fields(tree: Any) -> bool:
    """Whether this is a named tuple, or a result such as that of ``torch.sort``."""
    is_result = type(tree).__module__ == "torch.return_types"
    return isinstance(tree, tuple) and (hasattr(tree, "_fields") or is_result)
