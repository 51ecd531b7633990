"""Serialize a sampler's state, as JSON for the structure and NumPy arrays for the tensors.

``SCHEMA`` is the checkpoint format. Its strings never change, even when the types and their fields
are renamed. Reading builds only the types that are listed there, so it runs no code from the input.

- To store a new type, add a line for it.
- To store a new field, add its name, and give it a default that older checkpoints can take.
- To rename a field, keep its stored name and add ``stored_name="new_name"`` to the line.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.decisions import Decision
from pyro_hams.adaptation.schedule import ScheduleState
from pyro_hams.adaptation.state import AdaptationState
from pyro_hams.adaptation.sweeps import JointSteps
from pyro_hams.mcmc.dynamics.step import Chains, Trajectory
from pyro_hams.mcmc.dynamics.sweep import FittedForce
from pyro_hams.mcmc.metrics.linear_maps import (
    Banded,
    Blocks,
    Dense,
    Diagonal,
    IndicatorScaledMetric,
    LowRank,
    Triangular,
)
from pyro_hams.mcmc.stepper import ChainState
from pyro_hams.mcmc.tuning import SweepTuning, Tuning
from pyro_hams.reparam.tail_transforms import ScaleTransform
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.run.state import State
from pyro_hams.target.backend import Backend
from pyro_hams.target.mode_jumps import ModeMixture


class StoredType(NamedTuple):
    """This says how one named tuple or dataclass is stored."""

    name: str
    kind: Any
    attributes: Mapping[str, str]  # This maps each stored name to the name of the attribute.


def _declare(name: str, kind: Any, fields: str, /, **renamed: str) -> StoredType:
    """Make an entry of ``SCHEMA``. ``fields`` lists the stored names, separated by spaces."""
    return StoredType(name, kind, {f: renamed.get(f, f) for f in fields.split()})


SCHEMA = (
    _declare(
        "State",
        State,
        "adaptation warmup steps_per_draw draws watched has_adapted cut_short path seconds "
        "retuned_at has_moved reparam_failed_at",
        watched="monitored_coordinates",
        path="backend",
    ),
    _declare(
        "Adaptation",
        AdaptationState,
        "whitening walk tuning modes scale decisions is_search_finished "
        "relabelled_sites are_relabellings",
        walk="chain_state",
        whitening="reparam",
    ),
    _declare("Path", Backend, "name reason"),
    _declare(
        "Walk",
        ChainState,
        "chains steps flight jumps hyperparameter_momentum",
        flight="trajectory",
        jumps="proposal_scale",
    ),
    _declare("Flight", Trajectory, "point delta steps_left jitter", delta="energy_error"),
    _declare(
        "Chains",
        Chains,
        "position momentum potential gradient force uniform",
        force="whitened_grad",
    ),
    _declare(
        "Tuning",
        Tuning,
        "step_size friction preconditioner steep_force top_level uniform_drift level_spread length "
        "sweep",
        steep_force="grad_norm_threshold",
        top_level="min_mean_level",
    ),
    _declare("SweepTuning", SweepTuning, "field_steps step_size force"),
    _declare("FittedForce", FittedForce, "knots slopes intercept root directions"),
    _declare("JointSteps", JointSteps, "tuning time"),
    # These are the preconditioners.
    _declare("Diagonal", Diagonal, "scale"),
    _declare("Dense", Dense, "matrix"),
    _declare("Triangular", Triangular, "lower"),
    _declare("LowRank", LowRank, "scale directions stretch"),
    _declare("Banded", Banded, "scale levels order inverse_order global_factor regression runs"),
    _declare(
        "Switched",
        IndicatorScaledMetric,
        "inner partners gains",
        partners="indicators",
        gains="scale_ratios",
    ),
    _declare("Blocks", Blocks, "inverse inverse_t coupling"),
    # These describe the reparameterization.
    _declare(
        "FieldWhitening", Reparameterization, "sites pairs warp modes", warp="scale_transform"
    ),
    _declare("ModeMixture", ModeMixture, "centres roots log_masses"),
    _declare("Warp", ScaleTransform, "coordinates signs log_knees rates"),
    # These hold the place in warm-up's schedule, and its decisions.
    _declare(
        "Progress",
        ScheduleState,
        "number length is_last steps_used share_done target_accept_prob slowest settled_time "
        "is_target_raised joint expected_time",
        share_done="fraction_done",
        settled_time="reliable_time",
    ),
    _declare("Decision", Decision, "step subject choice reason"),
)
_BY_KIND = {stored.kind: stored for stored in SCHEMA}
_BY_NAME = {stored.name: stored for stored in SCHEMA}


def encode(tree: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """Return a description that JSON can hold, and the arrays that it names."""
    arrays: dict[str, np.ndarray] = {}

    def describe(node: Any) -> Any:
        if isinstance(node, Tensor):
            name = f"array_{len(arrays)}"
            arrays[name] = node.detach().cpu().numpy()
            return {"array": name}
        if stored := _BY_KIND.get(type(node)):
            fields = {
                k: describe(getattr(node, attribute)) for k, attribute in stored.attributes.items()
            }
            return {"type": stored.name, "fields": fields}
        if type(node) is tuple:
            return [describe(item) for item in node]
        if type(node) is dict:
            return {"items": {key: describe(item) for key, item in node.items()}}
        if isinstance(node, np.generic):
            return node.item()
        if node is None or isinstance(node, int | float | str):
            return node
        raise TypeError(f"A {type(node).__name__} has no stored form; add it to SCHEMA")

    return describe(tree), arrays


def decode(description: Any, arrays: Mapping[str, np.ndarray], device: torch.device | str) -> Any:
    """Rebuild what ``encode`` described, with the tensors on ``device``."""
    if isinstance(description, list):
        return tuple(decode(item, arrays, device) for item in description)
    if not isinstance(description, dict):
        return description
    if "array" in description:
        return torch.from_numpy(arrays[description["array"]]).to(device, copy=True)
    if "items" in description:
        return {key: decode(item, arrays, device) for key, item in description["items"].items()}
    stored, fields = _BY_NAME[description["type"]], description["fields"]
    return stored.kind(
        **{stored.attributes[key]: decode(item, arrays, device) for key, item in fields.items()}
    )
