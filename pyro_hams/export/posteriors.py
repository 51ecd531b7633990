"""Read what predictions need from a posterior: a finished run, an export, or a dict of draws.

An export outlives its run, so it carries a summary of the fitted model in one attribute.
"""

import json
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.errors import quote_names
from pyro_hams.export.replay import Replay
from pyro_hams.export.runs import FinishedRun
from pyro_hams.export.sites import is_observation, plate_sizes
from pyro_hams.model.sites import Site, iter_sample_sites

SUMMARY_ATTRIBUTE = "fitted_model"


class ObservedRows(NamedTuple):
    """The plates of an observed site, and the dimensions that run over its observations."""

    plates: frozenset[str]
    shape: tuple[int, ...]


class FittedModel(NamedTuple):
    """What is known of the model that a posterior came from. A dict of draws tells nothing."""

    # A prediction needs the draws of these: the sampled sites, and marginalized ones that rows
    # share.
    latents: tuple[str, ...] = ()
    observed: Mapping[str, ObservedRows] | None = None
    plates: Mapping[str, Mapping[str, int]] = {}  # This has the sizes of each latent's plates.
    # These entries were masked and unused, so their draws say nothing.
    placeholders: Mapping[str, Tensor] = {}
    params: Mapping[str, list[float]] = {}  # This has a checksum of each ``pyro.param``.


def describe_rows(site: Site) -> ObservedRows:
    batch = tuple(size for size in site["fn"].batch_shape if size > 1)
    return ObservedRows(frozenset(plate_sizes(site)), batch or tuple(site["value"].shape[:1]))


def compute_param_checksums(trace: Any) -> dict[str, list[float]]:
    """Return two weighted sums of the entries of each ``pyro.param`` in the trace."""
    found = {}
    for site in (site for site in trace.nodes.values() if site["type"] == "param"):
        entries = site["value"].detach().cpu().flatten().double().numpy()
        found[site["name"]] = [
            float(abs(entries).sum()),
            float(entries @ np.cos(range(len(entries)))),
        ]
    return found


def summarize_fitted_model(replay: Replay) -> FittedModel:
    sites = {site["name"]: site for site in iter_sample_sites(replay.trace)}
    shared = sorted(replay.density.discrete - replay.find_local_discrete_sites())
    latents = (*replay.values, *shared)
    return FittedModel(
        latents=latents,
        observed={name: describe_rows(s) for name, s in sites.items() if is_observation(s)},
        plates={name: plate_sizes(sites[name]) for name in latents},
        placeholders=replay.unused_entries,
        params=compute_param_checksums(replay.trace),
    )


def encode_summary(model: FittedModel) -> str:
    """Return the summary as JSON, since netCDF's attributes hold only strings and numbers."""
    observed = {name: [sorted(r.plates), r.shape] for name, r in (model.observed or {}).items()}
    placeholders = {
        name: [mask.shape, b64encode(np.packbits(mask.cpu().numpy()).tobytes()).decode()]
        for name, mask in model.placeholders.items()
    }
    return json.dumps(model._asdict() | {"observed": observed, "placeholders": placeholders})


def _decode_summary(text: str) -> FittedModel:
    fields = json.loads(text)
    observed = {
        name: ObservedRows(frozenset(p), tuple(s)) for name, (p, s) in fields["observed"].items()
    }
    placeholders = {}
    for name, (shape, bits) in fields["placeholders"].items():
        flags = np.unpackbits(np.frombuffer(b64decode(bits), np.uint8), count=int(np.prod(shape)))
        placeholders[name] = torch.from_numpy(flags.astype(bool)).reshape(shape)
    return FittedModel(
        tuple(fields["latents"]), observed, fields["plates"], placeholders, fields["params"]
    )


def gather_from_run(
    run: FinishedRun, replay: Replay, model: FittedModel, caller: str
) -> dict[str, Tensor]:
    """Return the run's draws, and exact draws of the marginalized sites that new rows share."""
    samples = dict(run.samples)
    if dropped := [name for name in replay.values if name not in samples]:
        raise ValueError(f"{caller} needs the draws of {dropped}, which save_params dropped")
    if shared := [name for name in model.latents if name not in samples]:
        if run.has_changed():
            raise ValueError(
                f"{caller} must draw {quote_names(shared)} given the run's data, but those or "
                "the pyro.param values have changed since. Pass new data as new tensors."
            )
        marginalized = replay.draw_marginalized_sites(samples)
        samples |= {name: marginalized[name] for name in shared}
    return replay.cast_samples(samples)


def read_export(export: Any) -> tuple[dict[str, Tensor], FittedModel]:
    """Return the draws of an ``InferenceData`` or a ``DataTree``, and what it says of its model."""
    group = export.posterior
    arrays = {
        str(name): each.transpose("chain", "draw", ...).values
        for name, each in group.data_vars.items()
    }
    if (text := group.attrs.get(SUMMARY_ATTRIBUTE)) is None:
        return {name: torch.tensor(array) for name, array in arrays.items()}, FittedModel()
    model, samples = _decode_summary(text), {}
    for name in model.latents:
        # ``to_arviz`` changes the names that netCDF cannot hold.
        labels = (name, name.replace("/", "."), f"{name}_")
        if (label := next((each for each in labels if each in arrays), None)) is None:
            raise ValueError(
                f"posterior lacks the draws of site {name!r}. Export a run that saved every site, "
                "and pass discrete=True to to_arviz if this one was marginalized."
            )
        samples[name] = torch.tensor(arrays[label])
    return samples, model
