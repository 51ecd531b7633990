"""Translate checkpoints of format version 1 to version 2.

Everything here works on the stored JSON and arrays, so it does not depend on the sampler's types.
"""

import hashlib
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Size, Tensor

from pyro_hams.model.probes import WHOLE, Probe

_KEPT_FIELDS = ("walk", "tuning", "steps_per_draw", "draws", "modes", "watched", "scale")
# These tolerances are in nats. The stored energies came from compiled code, which rounds
# differently from the Python model.
_SLACK_IN_FLOAT32, _SLACK_IN_FLOAT64 = 0.1, 1e-3


def upgrade_fingerprint(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the hash of a fixed preconditioner, which is now compared by its action on vectors."""
    return {**saved, "preconditioner": saved["preconditioner"].partition(",")[0]}


def upgrade_state(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the record of warm-up, so that an unfinished warm-up restarts from its positions."""
    fields = {name: saved["fields"][name] for name in _KEPT_FIELDS}
    return {"type": "State", "fields": {**fields, "warmup": None}}


def make_probe(
    state: Mapping[str, Any], arrays: Mapping[str, np.ndarray], fingerprint: Mapping[str, Any]
) -> Probe:
    """Make a probe of the model from the first chains' stored positions and energies.

    Version 1 stored no log densities by site. It did store the energy at its starting point, but
    that is not used, since a clamp on a probability may have changed it.
    """
    chains = state["fields"]["walk"]["fields"]["chains"]["fields"]
    position, energy = (arrays[chains[name]["array"]][:4] for name in ("position", "potential"))
    dtypes = {dtype for _, _, dtype in fingerprint["model's latent sites"]}
    slack = _SLACK_IN_FLOAT64 if dtypes == {"torch.float64"} else _SLACK_IN_FLOAT32
    return Probe(position, {WHOLE: -energy}, slack)


def digest(tree: Any) -> str:
    """Hash the data or the initial values exactly as version 1 did."""
    result = hashlib.sha256()
    for leaf in _flatten(tree):
        if isinstance(leaf, Tensor):
            leaf = leaf.detach().cpu().to_dense().numpy()
        if isinstance(leaf, np.ndarray | np.generic) and not leaf.dtype.hasobject:
            result.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
        elif leaf is None or isinstance(leaf, int | float | str):
            result.update(f"{leaf!r},".encode())
    return result.hexdigest()[:16]


def _flatten(tree: Any) -> Iterator[Any]:
    """Flatten the containers that version 1 did: these exact types, and named tuples."""
    if type(tree) in (dict, OrderedDict, defaultdict):
        tree = list(tree.values())
    if type(tree) in (tuple, list, deque, Size) or _has_named_fields(tree):
        for branch in tree:
            yield from _flatten(branch)
    else:
        yield tree


def _has_named_fields(tree: Any) -> bool:
    """Return whether this is a named tuple, or a result such as that of ``torch.sort``."""
    is_result = type(tree).__module__ == "torch.return_types"
    return isinstance(tree, tuple) and (hasattr(tree, "_fields") or is_result)
