"""Give the export one interface to a finished run, of our kernels or of Pyro's NUTS or HMC."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions.util import is_identically_one
from pyro.infer import HMC
from torch import Tensor
from torch.distributions import Transform, biject_to

from pyro_hams import tolerances
from pyro_hams.diagnostics.findings import (
    Diagnosis,
    diagnose_run,
    keep_first_of_each_kind,
    warn_about,
)
from pyro_hams.errors import ModelError, SamplingWarning
from pyro_hams.export.predictive import Groups
from pyro_hams.export.replay import Replay, check_memory
from pyro_hams.model.density import ModelDensity
from pyro_hams.model.sites import Site
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.run.checkpoint.schema import decode
from pyro_hams.run.preparation import Source, prepare
from pyro_hams.run.results import Arrays, read_records, rebuild_density
from pyro_hams.run.vectorized import VectorizedMCMC
from pyro_hams.seeding import use_seed
from pyro_hams.target.model_potential import ModelPotential
from pyro_hams.version import __version__

_BIAS = "biased: metropolis=False leaves the integrator's error uncorrected"
_STATISTICS = (
    "lp",
    "step_size",
    "n_steps",
    "acceptance_rate",
    "diverging",
    "max_energy_error",
    "momentum",
)


class HamsRun:
    """This is a finished run of one of this package's kernels, under either driver.

    ``samples`` have the chain and the draw as their first dimensions.
    """

    def __init__(self, mcmc: Any) -> None:
        self._mcmc, self._records = mcmc, read_records(mcmc)
        self._group = self._records[0].group
        samples = _get_samples(mcmc)
        if not len(self._records[0].stats.get("lp", ())):
            raise ValueError("mcmc was interrupted before it kept a draw; run it again")
        self.samples = self._add_empty_sites(samples)
        self.seed = self._group.seed % 2**32
        self.has_model = self._group.last_point is not None
        self.may_compile = mcmc.kernel._settings.jit_compile is not False
        self.has_searched_for_modes = any(each.subject == "modes" for each in self._group.decisions)

    def get_findings(self) -> list[Diagnosis]:
        """Return what the run's own checks found, and any bias that the user asked for."""
        findings, is_exact = self._list_recorded_findings(), self._mcmc.kernel._settings.metropolis
        return findings if is_exact else [Diagnosis("bias", f"They are {_BIAS}."), *findings]

    def get_jumps(self, like: Tensor) -> Reparameterization | None:
        """Return the run's reparameterization, on the device of ``like``, if it jumps."""
        is_jumping = any(each.subject == "jumps" for each in self._group.decisions)
        return decode(*self._group.encoded_maps, like.device)[1] if is_jumping else None

    def collect_groups(self) -> Groups:
        """Return the ArviZ groups that the chains recorded: statistics and warm-up draws."""
        records = self._records
        tables = {
            "sample_stats": ([r.stats for r in records], _STATISTICS),
            "warmup_posterior": ([r.warmup_samples for r in records], tuple(self.samples)),
            "warmup_sample_stats": ([r.warmup_stats for r in records], _STATISTICS),
        }
        return {group: _stack_chains(group, *table) for group, table in tables.items()}

    def diagnose(self) -> dict[str, str]:
        """Check the chains together and warn, and return all the run's warnings as an attribute."""
        findings = self._list_recorded_findings()
        # VectorizedMCMC has already checked the chains together.
        if not isinstance(self._mcmc, VectorizedMCMC):
            findings = diagnose_run(self.samples) + findings
            warn_about(findings)
        texts = [finding.text for finding in keep_first_of_each_kind(findings)]
        return {"sampling_warnings": "\n".join(texts) or "none"}

    def describe(self) -> dict[str, Any]:
        """Describe the run in strings and numbers only, which is all that netCDF can hold."""
        settings = self._mcmc.kernel._settings
        groups = list({id(record.group): record.group for record in self._records}.values())
        seeds = list(dict.fromkeys(group.seed for group in groups))
        attrs = {
            "inference_library": "pyro_hams",
            "inference_library_version": __version__,
            "scheme_options": repr(asdict(settings.scheme)),
            "metropolis": int(settings.metropolis),
            "target_accept_prob": settings.target_accept_prob,
            "adapt_step_size": int(settings.adapt_step_size),
            "seed": seeds[0] if len(seeds) == 1 and seeds[0] < 2**63 else _join_values(seeds),
            "execution_path": _join_values([group.path.name for group in groups]),
        }
        for name in ("step_size", "friction", "preconditioner", "steps_per_draw"):
            values = [getattr(group, name) for group in groups]
            attrs[name] = values[0] if len(set(values)) == 1 else _join_values(values)
        if not settings.metropolis:
            attrs["bias"] = _BIAS
        return attrs

    def make_replay(self, discrete: bool) -> Replay:
        return Replay.at(*self._last_point, discrete)

    def has_changed(self) -> bool:
        """Return whether the model's data or ``pyro.param`` values have changed since the run."""
        last, layout = self._group.last_point, self._group.layout
        if last is None or last.energy is None:
            return False
        density, position = self._last_point
        energy = torch.tensor([last.energy], dtype=layout.energy_dtype, device=layout.device)
        return not ModelPotential(density, position).agrees(position[None], energy)

    @cached_property
    def _last_point(self) -> tuple[ModelDensity, Tensor]:
        return rebuild_density(self._mcmc, self._group)

    def _list_recorded_findings(self) -> list[Diagnosis]:
        return [finding for record in self._records for finding in record.findings]

    def _add_empty_sites(self, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Add the sites of size zero, which Pyro's driver cannot keep."""
        layout = self._group.layout
        lead = next(iter(samples.values())).shape[:2] if samples else None
        empty = {
            latent.name: torch.empty(lead + latent.shape, dtype=latent.dtype, device=layout.device)
            for latent in layout.latents
            if lead and not latent.shape.numel()
        }
        return {**samples, **empty}


class PyroRun:
    """This is a finished run of NUTS or HMC, which records only whether each draw diverged."""

    seed, may_compile, has_searched_for_modes = 0, True, False

    def __init__(self, mcmc: Any) -> None:
        self._mcmc, self._kernel = mcmc, mcmc.kernel
        if not mcmc._diagnostics or None in mcmc._diagnostics:
            raise ValueError("mcmc has no draws yet: call mcmc.run(...) first")
        self.samples = {name: draws.detach() for name, draws in _get_samples(mcmc).items()}
        if not self.samples:
            raise ValueError("mcmc has no draws: its model has no continuous latent site")
        self.has_model = self._kernel.model is not None
        self._params = set(pyro.get_param_store().keys())

    def collect_groups(self) -> Groups:
        diverging = np.zeros(next(iter(self.samples.values())).shape[:2], dtype=bool)
        for flags, report in zip(diverging, self._mcmc._diagnostics, strict=True):
            flags[report["divergences"]] = True
        return {"sample_stats": {"diverging": diverging}}

    def get_findings(self) -> list[Diagnosis]:
        count = sum(len(report["divergences"]) for report in self._mcmc._diagnostics)
        return [Diagnosis("divergences", f"{count} of them diverged.")] if count else []

    def get_jumps(self, like: Tensor) -> None:
        return None

    def diagnose(self) -> dict[str, str]:
        return {}

    def describe(self) -> dict[str, Any]:
        return {"inference_library": "pyro", "inference_library_version": str(pyro.__version__)}

    def make_replay(self, discrete: bool) -> Replay:
        """Return a replay, or raise ``ModelError`` if our density would differ from Pyro's."""
        for name in sorted(self._last_point[0].layout.conventions.sampled):
            raise ModelError(
                f"The discrete site {name!r} cannot be marginalized, or its sum is too large to "
                "check, so Pyro's draws may be of another model. Run it with HAMS."
            )
        replay = Replay.at(*self._last_point, discrete)
        for name in replay.density.discrete:
            if not is_identically_one(replay.trace.nodes[name]["scale"]):
                raise ModelError(
                    f"Pyro applies the weight of the discrete site {name!r} inside its sum, which "
                    "is no likelihood of repeated rows. Run the model with HAMS."
                )
        return replay

    def has_changed(self) -> bool:
        """Return whether the model has had to make a ``pyro.param`` anew, as in a cleared store.

        Pyro keeps no energy that could show any other change.
        """
        self._last_point  # noqa: B018  This runs the model.
        return not self._params.issuperset(pyro.get_param_store().keys())

    @cached_property
    def _last_point(self) -> tuple[ModelDensity, Tensor]:
        mcmc, custom_transforms = self._mcmc, {}
        used = mcmc.transforms or {}

        def get_last_draw(site: Site) -> Tensor | None:
            if (name := site["name"]) not in self.samples:
                return None
            value = self.samples[name][0, -1]
            if name in used and not _is_default_transform(used[name], site, value):
                custom_transforms[name] = used[name]
            return value

        def prepare_density(transforms: Mapping[str, Transform]) -> tuple[ModelDensity, Tensor]:
            kernel = self._kernel
            source = Source(
                kernel.model, None, get_last_draw, transforms, kernel._max_plate_nesting
            )
            with warnings.catch_warnings(), use_seed(self.seed):
                # These warnings advise on runs of this package's kernels.
                warnings.simplefilter("ignore", SamplingWarning)
                target, starts = prepare(source, mcmc._args, mcmc._kwargs, None, 1, traced=False)
            assert isinstance(target.density, ModelDensity)
            return target.density, starts[0]

        # The kernel does not say which of its transforms are the user's, so a first pass finds
        # those that differ from Pyro's defaults.
        prepare_density(used)
        return prepare_density(dict(custom_transforms))


FinishedRun = HamsRun | PyroRun


def read_run(mcmc: Any) -> FinishedRun:
    return PyroRun(mcmc) if isinstance(getattr(mcmc, "kernel", None), HMC) else HamsRun(mcmc)


def _get_samples(mcmc: Any) -> Mapping[str, Tensor]:
    if not hasattr(mcmc, "get_samples"):
        raise TypeError("mcmc keeps no draws; use MCMC or VectorizedMCMC")
    return mcmc.get_samples(group_by_chain=True)


def _is_default_transform(transform: Transform, site: Site, value: Tensor) -> bool:
    """Return whether ``transform`` agrees at ``value`` with Pyro's default for the site."""
    try:
        found, usual = transform(value), biject_to(site["fn"].support).inv(value)
    except NotImplementedError:
        return False
    return found.shape == usual.shape and tolerances.SAME_ARITHMETIC.are_close(found, usual)


def _stack_chains(
    group: str, chains: Sequence[Arrays], names: Sequence[str]
) -> dict[str, np.ndarray]:
    """Stack the chains' arrays of each name, and leave out those that do not fit in memory."""
    return {
        name: np.stack([chain[name] for chain in chains])
        for name in names
        if name in chains[0]
        and check_memory(f"{name!r} of {group}", len(chains) * chains[0][name].nbytes)
    }


def _join_values(values: Sequence[Any]) -> str:
    """Join the values with commas, or give just one if they are all equal."""
    return ", ".join(map(str, values[:1] if len(set(values)) == 1 else values))
