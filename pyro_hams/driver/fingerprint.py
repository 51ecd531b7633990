"""What a checkpoint must share with the run that continues it."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, fields, is_dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_leaves

from pyro_hams.preconditioners.fixed import FixedPreconditioner
from pyro_hams.sampler import Sampler


def fingerprint(samplers: Sequence[Sampler], seed: int, saved: Sequence[str]) -> dict[str, Any]:
    """Facts about a run that JSON can hold, under the names that an error message uses."""
    job, layout = samplers[0].job, samplers[0].layout
    settings = {field.name: getattr(job.settings, field.name) for field in fields(job.settings)}
    scheme, tuner = settings["scheme"], settings["tuner"]
    settings["scheme"] = {"name": type(scheme).__name__, **asdict(scheme)}
    settings["tuner"] = (
        repr(tuner) if is_dataclass(tuner) else getattr(tuner, "__name__", type(tuner).__name__)
    )
    if isinstance(settings["preconditioner"], FixedPreconditioner):
        settings["preconditioner"] = f"fixed, {digest(settings['preconditioner']._map)}"
    given = [sorted(p.items()) for s in samplers for p in s.job.initial_params or ()]
    return {
        "model's latent sites": [[s.name, list(s.shape), str(s.dtype)] for s in layout.latents],
        "data": digest((job.args, sorted(job.kwargs.items()))),
        "seed": seed,
        "warmup_steps": job.warmup_steps,
        "num_chains": sum(sampler.job.num_chains for sampler in samplers),
        "num_groups": len(samplers),
        "save_params": list(saved),
        "initial_params": digest(given),
        **settings,
    }


def digest(tree: Any) -> str:
    """A hash of the arrays, numbers and strings in a nest of containers.

    Other objects have no stable bytes. A change in them shows in the model's density.
    """
    result = hashlib.sha256()
    for leaf in tree_leaves(tree):
        if isinstance(leaf, Tensor):
            leaf = leaf.detach().to_dense().cpu().numpy()
        if isinstance(leaf, np.ndarray | np.generic) and not leaf.dtype.hasobject:
            result.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
        elif leaf is None or isinstance(leaf, int | float | str):
            result.update(f"{leaf!r},".encode())
    return result.hexdigest()[:16]
