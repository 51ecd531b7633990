"""``to_arviz``: a finished run as the groups that ArviZ expects."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams.diagnostics.findings import one_of_each_kind, run_findings, warn_about
from pyro_hams.driver.vectorized import VectorizedMCMC
from pyro_hams.engine.target import Target
from pyro_hams.export import predictive
from pyro_hams.export.datasets import container
from pyro_hams.export.replay import Replay, leave_out
from pyro_hams.export.sites import plate_names
from pyro_hams.model.density import Call, ModelDensity, evaluating, sample_sites
from pyro_hams.sampler.results import Arrays, ChainRecord, as_arrays, records_of
from pyro_hams.seeding import seeded
from pyro_hams.threads import working
from pyro_hams.version import __version__
from pyro_hams.warmup.settings import checked_flag

_PACKAGES = ("torch", "pyro", "arviz")
_STATISTICS = (
    "lp",
    "step_size",
    "n_steps",
    "acceptance_rate",
    "diverging",
    "max_energy_error",
    "momentum",
)


def to_arviz(
    mcmc: Any,
    *,
    log_likelihood: bool = True,
    prior: bool = False,
    posterior_predictive: bool = False,
    discrete: bool = False,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """Return a run as an ``InferenceData`` under ArviZ 0.x, or a ``DataTree`` under 1.x.

    What cannot be computed correctly is left out with a warning. Warm-up draws and momenta are
    included if the kernel had ``keep_warmup=True`` or ``keep_momentum=True``.

    Args:
        mcmc: A finished ``MCMC`` or ``VectorizedMCMC`` with a kernel of this package.
        log_likelihood: Add each observation's log-likelihood at each draw.
        prior: Add draws from the prior and the prior predictive distribution.
        posterior_predictive: Add a new draw of the observations for each draw.
        discrete: Add an exact draw of the summed-out discrete sites for each draw, and the
            deterministic sites that depend on them. Predictive draws are then given those values.
        coords: Labels for the entries of dimensions, by the dimension's name.
        dims: Names for a site's dimensions, by site. Plates name the rest.
    """
    flags = {
        "log_likelihood": log_likelihood,
        "prior": prior,
        "posterior_predictive": posterior_predictive,
        "discrete": discrete,
    }
    wanted = {name for name, flag in flags.items() if checked_flag(name, flag)}
    with working():
        return _exported(mcmc, wanted, coords or {}, dims or {})


def _exported(
    mcmc: Any, wanted: set[str], coords: Mapping[str, Any], dims: Mapping[str, Sequence[str]]
) -> Any:
    records = records_of(mcmc)
    if not hasattr(mcmc, "get_samples"):
        raise TypeError("mcmc keeps no draws to export; use MCMC or VectorizedMCMC")
    if not len(records[0].stats.get("lp", ())):
        raise ValueError("mcmc was interrupted before it kept a draw; run it again")
    samples = _with_empty_sites(mcmc.get_samples(group_by_chain=True), records)
    findings = [finding for record in records for finding in record.findings]
    if not isinstance(mcmc, VectorizedMCMC):  # That driver has judged the whole run already.
        findings = run_findings(samples) + findings
        warn_about(findings)

    groups = {
        "posterior": as_arrays(samples),
        "sample_stats": _stacked([record.stats for record in records], _STATISTICS),
        "warmup_posterior": _stacked([record.warmup_samples for record in records], list(samples)),
        "warmup_sample_stats": _stacked([record.warmup_stats for record in records], _STATISTICS),
    }
    plates: dict[str, list[str | None]] = {}
    with evaluating(gradient=False), seeded(records[0].group.seed % 2**32):
        if replay := _replay(mcmc, records[0], wanted):
            for group, arrays in _from_the_model(replay, samples, wanted).items():
                groups[group] = groups.get(group, {}) | arrays
            for site in sample_sites(replay.trace):
                plates[site["name"]] = plate_names(site)

    attrs = _attributes(mcmc, records)
    attrs["sampling_warnings"] = "\n".join(f.text for f in one_of_each_kind(findings)) or "none"
    named = {name: [d] if isinstance(d, str) else list(d) for name, d in dims.items()}
    return container(groups, plates, coords, named, attrs)


def _with_empty_sites(
    samples: Mapping[str, Tensor], records: Sequence[ChainRecord]
) -> dict[str, Tensor]:
    """Pyro's driver cannot keep a site of size zero."""
    layout = records[0].group.layout
    lead = next(iter(samples.values())).shape[:2] if samples else None
    empty = {
        latent.name: torch.empty(lead + latent.shape, dtype=latent.dtype, device=layout.device)
        for latent in layout.latents
        if lead and not latent.shape.numel()
    }
    return {**samples, **empty}


def _stacked(chains: Sequence[Arrays], names: Sequence[str]) -> dict[str, np.ndarray]:
    return {
        name: np.stack([chain[name] for chain in chains]) for name in names if name in chains[0]
    }


def _replay(mcmc: Any, record: ChainRecord, wanted: set[str]) -> Replay | None:
    layout, last, source = record.group.layout, record.group.last_point, mcmc.kernel._source
    if last is None:
        if wanted - {"log_likelihood", "discrete"}:
            leave_out("predictive draws", "they need a model, not a potential_fn")
        return None
    call = Call(source.model, mcmc._args, mcmc._kwargs, source.transforms or {}, layout.conventions)
    density = ModelDensity(call, layout, last.discrete, last.plate_nesting)
    position = torch.from_numpy(last.position).to(layout.device)
    if last.energy is not None:
        energy = torch.tensor([last.energy], dtype=layout.energy_dtype, device=layout.device)
        if not Target(density).agrees(position[None], energy):
            why = "its data or its pyro.param values have changed since the run"
            leave_out("all that needs the model", why)
            return None
    return Replay.at(density, position, "discrete" in wanted)


def _from_the_model(
    replay: Replay, samples: Mapping[str, Tensor], wanted: set[str]
) -> predictive.Groups:
    groups = {"observed_data": as_arrays(replay.observed_data())}
    if replay.constraints and wanted & {"log_likelihood", "posterior_predictive"}:
        names = ", ".join(map(repr, replay.constraints))
        why = "its value depends on latents, so it may as well be a part of the prior"
        leave_out(f"the observed site {names}", why)
    if "prior" in wanted:
        groups |= predictive.prior(replay, max((v.shape[1] for v in samples.values()), default=1))
    if missing := [s.name for s in replay.density.layout.latents if s.name not in samples]:
        if replay.example(bool(wanted - {"prior", "discrete"})):
            what = "deterministic and discrete sites, the log-likelihood and posterior predictions"
            leave_out(what, f"they need {missing}, which save_params dropped")
        return groups
    for (group, name), array in replay.over_draws(samples, "log_likelihood" in wanted).items():
        groups.setdefault(group, {})[name] = array
    if "posterior_predictive" in wanted:
        drawn = {
            name: torch.from_numpy(array)
            for name, array in groups.get("posterior", {}).items()
            if name in replay.density.discrete
        }
        groups |= predictive.posterior_predictive(replay, {**samples, **drawn})
    return groups


def _attributes(mcmc: Any, records: Sequence[ChainRecord]) -> dict[str, Any]:
    """Strings and numbers only, since netCDF holds nothing else."""
    settings, groups = mcmc.kernel._settings, list({id(r.group): r.group for r in records}.values())
    seeds = list(dict.fromkeys(group.seed for group in groups))
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pyro_hams",
        "inference_library_version": __version__,
        **{f"{name}_version": str(import_module(name).__version__) for name in _PACKAGES},
        "scheme": type(mcmc.kernel).__name__,
        "scheme_options": repr(asdict(settings.scheme)),
        "driver": type(mcmc).__name__,
        "metropolis": int(settings.metropolis),
        "target_accept_prob": settings.target_accept_prob,
        "adapt_step_size": int(settings.adapt_step_size),
        "tuning_steps": mcmc.warmup_steps,
        "seed": seeds[0] if len(seeds) == 1 and seeds[0] < 2**63 else _listed(seeds),
        "execution_path": _listed([group.path.name for group in groups]),
    }
    for name in ("step_size", "friction", "preconditioner", "steps_per_draw"):
        values = [getattr(group, name) for group in groups]
        attrs[name] = values[0] if len(set(values)) == 1 else _listed(values)
    if not settings.metropolis:
        attrs["bias"] = "biased: metropolis=False leaves the integrator's error uncorrected"
    return attrs


def _listed(values: Sequence[Any]) -> str:
    return ", ".join(map(str, values[:1] if len(set(values)) == 1 else values))
