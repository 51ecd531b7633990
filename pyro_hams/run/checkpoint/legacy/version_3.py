"""Translate checkpoints of format version 3 to version 4.

Everything here works on the stored JSON and arrays, so it does not depend on the sampler's types.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

_ADAPTATION_FIELDS = ("whitening", "walk", "tuning", "modes", "scale", "decisions")
_ONES = "unit_scale"


def upgrade_conventions(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Replace the two flags of a manifest, or of pickled ``Conventions``, by a set of transforms.

    Version 1 had only Pyro's coordinates. Version 2 added transforms for angles and transformed
    distributions, and the flag ``pyro_coordinates`` for runs without them. Version 3 added one for
    wide intervals, and the flag ``shifts_intervals``. None of them checked sums in the graph.
    """
    others = dict(stored)
    custom = {"angle", "transformed distribution"}
    if others.pop("shifts_intervals", False):
        custom.add("wide interval")
    if others.pop("pyro_coordinates", True):
        custom.clear()
    return {**others, "custom_transforms": frozenset(custom), "checks_sums_in_graph": False}


def upgrade_state(
    state: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Gather the chains and their tuning in one record. Return the state and all its arrays.

    Version 3 stored no scale until adaptation had begun, and version 4 stores ones.
    """
    fields = {"decisions": [], **state["fields"]}  # Versions 1 and 2 logged no decisions.
    adaptation = {name: fields.pop(name) for name in _ADAPTATION_FIELDS}
    fields["has_adapted"] = adaptation["scale"] is not None
    fields["adaptation"] = {
        "type": "Adaptation",
        "fields": {**adaptation, "scale": adaptation["scale"] or {"array": _ONES}},
    }
    # The momentum has an entry for each continuous coordinate, as the scale does.
    momentum = adaptation["walk"]["fields"]["chains"]["fields"]["momentum"]
    ones = np.ones_like(arrays[momentum["array"]][0])
    return {"type": "State", "fields": fields}, {**arrays, _ONES: ones}
