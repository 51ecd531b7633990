"""Choose the migrations that a checkpoint needs, so that ``store.py`` sees only today's format.

Each ``version_N.py`` translates from version N to the next. The functions here take a checkpoint of
any version, and leave one of the current version as it is.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from pyro_hams.model.density import Density
from pyro_hams.model.probes import Probe
from pyro_hams.run.checkpoint import files, fingerprint
from pyro_hams.run.checkpoint.legacy import version_1, version_2, version_3

Arrays = Mapping[str, np.ndarray]


def upgrade_manifest(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in what an older manifest lacks. Its ``version`` stays that of the files on disk."""
    upgraded = dict(manifest)
    if manifest["version"] <= 3:
        upgraded = version_3.upgrade_conventions(manifest)
    if manifest["version"] == 1:
        upgraded["run"] = files.checksum(manifest["fingerprint"])
        upgraded["fingerprint"] = version_1.upgrade_fingerprint(manifest["fingerprint"])
    return upgraded


def get_digest(version: int) -> Callable[[Any], str]:
    """Return the function with which this version hashed the data and the initial values."""
    return version_1.digest if version == 1 else fingerprint.digest


def upgrade_state(
    version: int, state: Mapping[str, Any], arrays: Arrays
) -> tuple[Mapping[str, Any], Arrays]:
    """Return a group's stored state and its arrays, as ``schema.decode`` takes them."""
    if version <= 1:
        state = version_1.upgrade_state(state)
    if version <= 2:
        state = version_2.upgrade_state(state)
    if version <= 3:
        state, arrays = version_3.upgrade_state(state, arrays)
    return state, arrays


def read_probe(manifest: Mapping[str, Any], header: Mapping[str, Any], arrays: Arrays) -> Probe:
    """Return the values of the density that a state file holds, for the model to reproduce."""
    if manifest["version"] == 1:
        return version_1.make_probe(header["states"][0], arrays, manifest["fingerprint"])
    terms = dict(zip(header["probed"], arrays["probe_terms"], strict=True))
    probe = Probe(arrays["probe_positions"], terms)
    return version_2.upgrade_probe(probe) if manifest["version"] == 2 else probe


def undo_dropped_reparam(
    version: int, state: Mapping[str, Any], arrays: Arrays, density: Density, position: Tensor
) -> Tensor | None:
    """Map ``position`` to the model's coordinates, if upgrading drops the state's own coordinates.

    The chains must then be tuned anew from there. The result is None if nothing is dropped.
    """
    if version <= 2 and state["fields"].get("whitening"):
        return version_2.map_positions_to_model(state, arrays, density, position)
    return None
