"""This module records the results of each chain, in the same form under both drivers.

Pyro's ``MCMC`` keeps nothing of a chain but its draws and the dict that the kernel's
``diagnostics`` returns. So a ``ChainRecord`` travels inside that dict, where ``to_arviz``,
``predict`` and ``tuned_settings`` find it. Users pickle these records: see
``checkpoint/legacy/pickles.py`` before renaming a class or a field.
"""

import pickle
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.decisions import Decision
from pyro_hams.diagnostics.findings import Diagnosis
from pyro_hams.mcmc.dynamics.schemes import Friction
from pyro_hams.mcmc.metrics.fixed import FixedPreconditioner
from pyro_hams.mcmc.metrics.linear_maps import describe
from pyro_hams.model.call import ModelCall
from pyro_hams.model.density import ModelDensity, evaluation_mode
from pyro_hams.model.layout import Layout
from pyro_hams.run.checkpoint.schema import decode, encode
from pyro_hams.run.sampler import Sampler
from pyro_hams.run.state import State
from pyro_hams.target.backend import Backend

RECORD_KEY = "chain record"
Arrays = Mapping[str, np.ndarray]
UNFINISHED_CHECKS = Diagnosis(
    "unchecked",
    "The run was interrupted before the checks on its draws finished. The draws are kept, but poor "
    "mixing or a missed mode would have gone unnoticed. Look at n_eff and r_hat in summary(), or "
    "run again; with a checkpoint, the same call repeats the checks without sampling afresh.",
)


class TunedSettings(NamedTuple):
    """Warm-up's choices, under the names of the kernel arguments that take them.

    Attributes:
        step_size: The step size, or under sweeps that of the latent field.
        friction: A number, or "spectral".
        preconditioner: It also carries the reparameterization that it was tuned in, and any sweeps.
        steps_per_draw: The thinning.
    """

    step_size: float
    friction: Friction
    preconditioner: FixedPreconditioner
    steps_per_draw: int


class LastPoint(NamedTuple):
    """This is a point of positive density, at which the export runs the model again."""

    position: np.ndarray
    # This lacks the terms that the sampler adds for unused entries. Old records have None then.
    energy: float | None
    discrete: frozenset[str]
    plate_nesting: int | None


@dataclass(frozen=True)
class GroupRecord:
    """This records what the chains of one group share.

    It holds no tensor, so it is cheap to send between processes.
    """

    layout: Layout
    seed: int
    path: Backend
    step_size: float
    friction: Friction
    steps_per_draw: int
    preconditioner: str
    reparameterized: Mapping[str, str]  # This says how each site was reparameterized.
    decisions: tuple[Decision, ...] = field(repr=False)
    seconds: Mapping[str, float] = field(repr=False, compare=False)
    # These are the preconditioner, the reparameterization and any sweep's tuning, as
    # ``schema.encode`` returns them.
    encoded_maps: tuple[Any, Arrays] = field(repr=False)
    last_point: LastPoint | None = field(repr=False)  # It is None for a potential_fn.
    # If this is positive, each step is a sweep with this many steps on the latent field.
    field_steps: int = 0

    @cached_property
    def pickled(self) -> bytes:
        return pickle.dumps(self)


@dataclass(frozen=True, repr=False)
class ChainRecord:
    """This records one chain's statistics and warm-up. Arrays have the draws in dimension 0."""

    group: GroupRecord
    stats: Arrays
    warmup_samples: Arrays
    warmup_stats: Arrays
    findings: tuple[Diagnosis, ...]

    def __repr__(self) -> str:
        return f"<ChainRecord of {len(self.stats.get('lp', ()))} draws, for to_arviz>"

    def __reduce__(self) -> tuple:
        """Pickle as a dict of bytes, which ``torch.load`` accepts under ``weights_only=True``.

        ``read_records`` turns the dict back into a record.
        """
        chain_fields = pickle.dumps(
            (self.stats, self.warmup_samples, self.warmup_stats, self.findings)
        )
        return OrderedDict, ([("group", self.group.pickled), ("chain", chain_fields)],)

    def diagnostics(self) -> dict[str, Any]:
        """Return the chain's entries in ``diagnostics()``.

        The keys that Pyro's kernels lack have spaces, which keeps them apart from the names of
        sites.
        """
        group, rates = self.group, self.stats.get("acceptance_rate", ())
        return {
            "divergences": np.flatnonzero(self.stats.get("diverging", ())).tolist(),
            "acceptance rate": float(np.mean(rates)) if len(rates) else float("nan"),
            "sampling warnings": [finding.text for finding in self.findings],
            "execution path": group.path._asdict(),
            "tuned settings": {
                "step_size": group.step_size,
                "friction": group.friction,
                "preconditioner": group.preconditioner,
                "steps_per_draw": group.steps_per_draw,
                **({"reparameterized": group.reparameterized} if group.reparameterized else {}),
                **({"field_steps": group.field_steps} if group.field_steps else {}),
            },
            "warm-up decisions": [decision._asdict() for decision in group.decisions],
            "seconds spent": dict(group.seconds),
            RECORD_KEY: self,
        }


def record_group(sampler: Sampler, state: State, seed: int) -> GroupRecord:
    """Summarize a group's tuning and last state for the diagnostics and the export."""
    tuning, wanted = state.tuning, sampler.job.settings.preconditioner
    is_identity = wanted == "identity" or (isinstance(wanted, str) and not state.has_adapted)
    kind = "identity" if is_identity else describe(tuning.preconditioner)
    return GroupRecord(
        layout=sampler.layout,
        seed=seed,
        path=sampler.get_backend(state),
        step_size=tuning.step_size,
        friction=tuning.friction,
        steps_per_draw=state.steps_per_draw,
        preconditioner=kind if isinstance(wanted, str) else f"fixed {kind}",
        reparameterized=sampler.coordinates.describe_sites(state.reparam),
        decisions=state.adaptation.decisions,
        seconds=dict(state.seconds),
        encoded_maps=encode((tuning.preconditioner, state.reparam, tuning.sweep)),
        last_point=_get_last_point(sampler, state),
        field_steps=tuning.proposals_per_step - 1,
    )


def _get_last_point(sampler: Sampler, state: State) -> LastPoint | None:
    density = sampler.target.density
    if not isinstance(density, ModelDensity):
        return None
    position = sampler.unconstrained_positions(state, 1)[0]
    if density.unused_entries:
        with evaluation_mode(gradient=False):
            energy = replace(density, unused_entries={})(position)[0]
    else:
        energy = sampler.compute_model_energy(state)[0]
    stored = position.cpu().numpy().copy()
    return LastPoint(stored, float(energy), density.discrete, density.plate_nesting)


def rebuild_density(mcmc: Any, group: GroupRecord) -> tuple[ModelDensity, Tensor]:
    """Return the density of a finished run of a model, and the group's last position."""
    source, layout, last = mcmc.kernel._source, group.layout, group.last_point
    assert last is not None
    transforms = source.transforms or {}
    call = ModelCall(source.model, mcmc._args, mcmc._kwargs, transforms, layout.conventions)
    density = ModelDensity(call, layout, last.discrete, last.plate_nesting)
    return density, torch.from_numpy(last.position).to(layout.device)


def read_records(mcmc: Any) -> list[ChainRecord]:
    """Return the record of each chain of a finished run, or raise an error that says why not."""
    reports = getattr(mcmc, "_diagnostics", None)
    if not isinstance(reports, list):
        raise TypeError(f"mcmc must be a Pyro MCMC or a VectorizedMCMC; got {type(mcmc).__name__}")
    if not reports and getattr(mcmc, "_samples", None) is not None:
        raise ValueError(
            "mcmc was stopped before it recorded its chains; get_samples has its draws"
        )
    if not reports or None in reports:
        raise ValueError("mcmc has no draws yet: call mcmc.run(...) first")
    if RECORD_KEY not in reports[0]:
        raise TypeError(f"mcmc must have a pyro_hams kernel; got {type(mcmc.kernel).__name__}")
    load_group = cache(pickle.loads)
    for report in reports:
        if isinstance(stored := report[RECORD_KEY], dict):
            chain_fields = pickle.loads(stored["chain"])
            report[RECORD_KEY] = ChainRecord(load_group(stored["group"]), *chain_fields)
    return [report[RECORD_KEY] for report in reports]


def tuned_settings(mcmc: Any, chain: int = 0) -> TunedSettings:
    """Return what warm-up chose for one chain of a finished run, to start another run from."""
    records = read_records(mcmc)
    if chain not in range(len(records)):
        raise ValueError(f"chain must be from 0 to {len(records) - 1}; got {chain!r}")
    group = records[chain].group
    # The records of earlier releases have no entry for a sweep.
    preconditioner, reparam, *sweep = decode(*group.encoded_maps, "cpu")
    layout = group.layout
    is_in_pyro_coordinates = not layout.conventions.custom_transforms
    fitted = FixedPreconditioner(
        preconditioner, layout.continuous.dim, reparam, is_in_pyro_coordinates, *sweep
    )
    return TunedSettings(group.step_size, group.friction, fitted, group.steps_per_draw)


def as_arrays(tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: as_array(tensor) for name, tensor in tensors.items()}


def as_array(tensor: Tensor) -> np.ndarray:
    """Convert a tensor to an array, which may share its memory.

    Floats of under 32 bits become float32, since NumPy has no bfloat16 and netCDF has none of them.
    """
    is_short = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if is_short else tensor).detach().cpu().numpy()


def select_saved_sites(layout: Layout, save_params: Any) -> list[str]:
    """Return the names of the sites to keep, in the order in which Pyro's driver unpacks them."""
    names = [latent.name for latent in layout.latents]
    if save_params is None:
        return names
    wanted = [save_params] if isinstance(save_params, str) else list(save_params)
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(
            f"save_params has {unknown}, but the sites that are sampled are {names}. "
            "Deterministic sites come from to_arviz or Predictive."
        )
    return sorted(set(wanted))


def draw_seed() -> int:
    """Draw a seed from torch's global generator, so that ``pyro.set_rng_seed`` fixes the run."""
    return int(torch.randint(2**32, (), device="cpu"))
