"""Summarize the arguments that a checkpoint must share with the run that resumes it.

The keys are part of the checkpoint format, and are the names that an error message uses. A key that
an older checkpoint lacks is not compared.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.settings import Settings
from pyro_hams.mcmc.dynamics.schemes import MannellaLeapfrog
from pyro_hams.mcmc.metrics.fixed import FixedPreconditioner
from pyro_hams.run.sampler import Sampler
from pyro_hams.run.state import State
from pyro_hams.trees import leaves

# This relative tolerance is far above the difference between two machines' factorizations, even in
# float32.
_PRECONDITIONER_TOLERANCE = 1e-4
# Every other scheme is stored under the name of its class.
_STORED_SCHEME_NAMES = {MannellaLeapfrog: "Mannella"}


def fingerprint(
    samplers: Sequence[Sampler], seed: int, saved: Sequence[str], hash_fn: Callable[[Any], str]
) -> dict[str, Any]:
    """Describe a run in values that JSON can hold. ``hash_fn`` is the format version's digest."""
    job, layout = samplers[0].job, samplers[0].layout
    starts = [params for sampler in samplers for params in sampler.job.initial_params or ()]
    given = [[(name, torch.as_tensor(p[name])) for name in sorted(p)] for p in starts]
    return {
        "model's latent sites": [[s.name, list(s.shape), str(s.dtype)] for s in layout.latents],
        "data": hash_fn((job.args, sorted(job.kwargs.items()))),
        "seed": seed,
        "warmup_steps": job.warmup_steps,
        "num_chains": sum(sampler.job.num_chains for sampler in samplers),
        "num_groups": len(samplers),
        "save_params": list(saved),
        "initial_params": hash_fn(given),
        **_describe_settings(samplers[0].given_settings),
    }


def _describe_settings(settings: Settings) -> dict[str, Any]:
    scheme: Any = settings.scheme
    tuner, is_fixed = settings.tuner, isinstance(settings.preconditioner, FixedPreconditioner)
    name = getattr(tuner, "__name__", type(tuner).__name__)
    scheme_name = _STORED_SCHEME_NAMES.get(type(scheme), type(scheme).__name__)
    return {
        "scheme": {"name": scheme_name, **asdict(scheme)},
        "step_size": settings.step_size,
        "adapt_step_size": settings.adapt_step_size,
        "target_accept_prob": settings.target_accept_prob,
        "friction": settings.friction,
        "preconditioner": "fixed" if is_fixed else settings.preconditioner,
        "steps_per_draw": settings.steps_per_draw,
        "metropolis": settings.metropolis,
        "jit_compile": settings.jit_compile,
        "tuner": repr(tuner) if is_dataclass(tuner) else name,
        "keep_warmup": settings.keep_warmup,
        "keep_momentum": settings.keep_momentum,
        "reparameterize": settings.reparameterize,
        "max_tree_depth": settings.max_tree_depth,
    }


def matches_fixed_preconditioner(state: State, settings: Settings) -> bool:
    """Return whether the saved preconditioner is the user's fixed one, if the user gave one.

    The two are compared by their action on random vectors, since their bytes depend on the machine
    and the release.
    """
    # A run whose reparameterization failed has dropped the user's preconditioner along with it.
    if not isinstance(settings.preconditioner, FixedPreconditioner) or state.reparam_failed_at:
        return True
    # The momentum has the shape that the preconditioner acts on.
    position = state.chain_state.chains.momentum
    rows = position.new_tensor(np.random.default_rng(0).standard_normal((8, position.shape[1])))
    then = state.tuning.preconditioner.forward(rows)
    now = settings.get_fixed_preconditioner(position).forward(rows)
    return bool(
        ((now - then).abs().amax(0) <= _PRECONDITIONER_TOLERANCE * then.abs().amax(0)).all()
    )


def digest(tree: Any) -> str:
    """Hash the arrays, tables, numbers and strings in nested containers.

    Other objects have no stable bytes, and are skipped. A change in them shows in the model's
    density.
    """
    result = hashlib.sha256()
    for part in _flatten_data(tree):
        if isinstance(part, np.ndarray):
            result.update(f"{part.dtype}{part.shape}".encode())
            result.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            result.update(f"{part!r},".encode())
    return result.hexdigest()[:16]


def _flatten_data(tree: Any) -> Iterator[np.ndarray | int | float | str | None]:
    """Yield the content of ``tree`` as NumPy arrays and Python scalars."""
    # Objects of these libraries can exist only if the user has imported them.
    pandas, sparse = sys.modules.get("pandas"), sys.modules.get("scipy.sparse")
    for leaf in leaves(tree):
        if isinstance(leaf, Tensor):
            yield from _flatten_data(_unpack_tensor(leaf.detach().cpu()))
        elif isinstance(leaf, np.ndarray | np.generic):
            yield from _flatten_data(leaf.tolist()) if leaf.dtype.hasobject else [np.asarray(leaf)]
        elif pandas and isinstance(leaf, pandas.DataFrame):
            yield from _flatten_data(list(leaf.items()))
        elif pandas and isinstance(leaf, pandas.Series | pandas.Index | pandas.Categorical):
            yield from _flatten_data(leaf.to_numpy())
        elif sparse and sparse.issparse(leaf):
            entries = leaf.tocoo()
            yield from _flatten_data((leaf.shape, entries.row, entries.col, entries.data))
        elif leaf is None or isinstance(leaf, int | float | str):
            yield leaf


def _unpack_tensor(tensor: Tensor) -> Any:
    # A sparse tensor might not fit in memory if it were made dense.
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        return tuple(tensor.shape), entries.indices(), entries.values()
    if tensor.is_floating_point() and tensor.dtype.itemsize < 4:  # NumPy has no bfloat16.
        tensor = tensor.float()
    return tensor.numpy(force=True)
