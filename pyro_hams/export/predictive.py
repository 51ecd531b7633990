"""Draws from the prior and of new observations."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions.hmm import HiddenMarkovModel
from torch import Tensor
from torch.distributions import Transform

from pyro_hams.export.replay import SUMMED_OUT, Replay, leave_out
from pyro_hams.export.sites import full_shape, has_proper_prior, is_factor, is_observation
from pyro_hams.model.call import LatentHandler
from pyro_hams.model.parts import unwrapped, with_parts
from pyro_hams.model.sites import (
    Site,
    drawing,
    is_discrete_latent,
    sample_sites,
)
from pyro_hams.sampler.results import as_array

Groups = dict[str, dict[str, np.ndarray]]


class _Simulator(LatentHandler):
    """Draws each observation afresh, and each latent site that has no value in ``values``."""

    def __init__(self, values: Mapping[str, Tensor], replay: Replay) -> None:
        super().__init__(self._value_of)
        self.values, self.replay = values, replay

    def _value_of(self, site: Site) -> Tensor:
        if site["name"] in self.values:
            return self.values[site["name"]]
        value = site["fn"](*site["args"], **site["kwargs"]).detach()
        transform = self.replay.density.call.transforms.get(site["name"])
        if transform is not None and not _is_in_domain(transform, value):
            raise NotImplementedError(f"transforms= keeps site {site['name']!r} from some values")
        return value

    def _pyro_sample(self, site: Site) -> None:
        if site["value"] is None and is_discrete_latent(site):
            site["value"] = self._value_of(site)
        super()._pyro_sample(site)
        if is_observation(site) and site["name"] not in self.replay.constraints:
            data = site["value"]
            fn = _with_duration(site["fn"], data)
            counts = unwrapped(fn)
            is_counts = isinstance(counts, torch.distributions.Multinomial)
            if is_counts and (data.sum(-1) != counts.total_count).any():
                raise NotImplementedError(f"total_count of site {site['name']!r} is not its data's")
            # Data may broadcast against the distribution without a plate.
            whole = full_shape(site)
            shape = whole[: len(whole) - len(fn.event_shape)]
            site["value"] = (fn if shape == fn.batch_shape else fn.expand(shape)).sample()
            if site["value"].shape != whole:
                raise NotImplementedError(f"site {site['name']!r} takes its shape from its data")


def _is_in_domain(transform: Transform, value: Tensor) -> bool:
    """By a round trip, since a chain of transforms does not know its own range."""
    tolerance = torch.finfo(value.dtype).eps ** 0.5
    return transform.inv(transform(value)).allclose(value, tolerance, tolerance)


def _with_duration(fn: Any, data: Tensor) -> Any:
    """A hidden Markov model may leave its length to the data, but cannot then be sampled."""
    if isinstance(fn, HiddenMarkovModel) and fn.duration is None:
        duration = data.shape[-len(fn.event_shape)]
        shape = torch.Size([duration, *fn.event_shape[1:]])
        return with_parts(fn, {"_duration": duration, "_event_shape": shape})
    if isinstance(fn, dist.IndependentHMM) and fn.duration is None:
        return dist.IndependentHMM(_with_duration(fn.base_dist, data.mT[..., None]))
    return fn


def posterior_predictive(replay: Replay, samples: Mapping[str, Tensor]) -> Groups:
    """``samples`` holds the discrete sites too, if they were drawn."""
    # Otherwise one that belongs to one observation is new with it; a shared one cannot be.
    if not samples.keys() >= replay.density.discrete and any(
        value is None for value in replay.example(likelihood=True).values()
    ):
        leave_out("posterior_predictive", SUMMED_OUT)
        return {}
    chains, draws = next(iter(samples.values())).shape[:2]
    likes = {name: replay.trace.nodes[name]["value"] for name in samples}
    each_draw = (
        {name: values[chain, draw].to(likes[name]) for name, values in samples.items()}
        for chain in range(chains)
        for draw in range(draws)
    )
    _, new = _simulate(replay, each_draw, (chains, draws), "posterior_predictive", latents=False)
    return {"posterior_predictive": new}


def prior(replay: Replay, draws: int) -> Groups:
    if replay.constraints or not has_proper_prior(replay.trace):
        why = (
            "the model has a flat, masked or scaled prior, or a pyro.factor or an observed "
            "function of latents that may be one"
        )
        leave_out("the prior", why)
        return {}
    latent, new = _simulate(replay, [{}] * draws, (1, draws), "the prior", latents=True)
    return {"prior": latent, "prior_predictive": new}


def _simulate(
    replay: Replay,
    each_draw: Iterable[Mapping[str, Tensor]],
    lead: tuple[int, int],
    label: str,
    latents: bool,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the draws of the unobserved sites, if ``latents``, and of the observed ones."""
    drawn: dict[bool, dict[str, list[np.ndarray]]] = {k: defaultdict(list) for k in (False, True)}
    try:
        for values in each_draw:
            with drawing():
                trace = replay.density.call.trace(_Simulator(values, replay))
            for site in sample_sites(trace):
                if latents:
                    _refuse_zero_density(replay, site)
                is_wanted = latents or is_observation(site)
                if is_wanted and not is_factor(site) and site["name"] not in replay.constraints:
                    value = as_array(site["value"]).copy()
                    drawn[is_observation(site)][site["name"]].append(value)
    except Exception as error:  # The model has a density, which is all that the run needed of it.
        leave_out(label, f"the model cannot be simulated ({type(error).__name__}: {error})")
        return {}, {}
    return _stacked(drawn[False], lead, label), _stacked(drawn[True], lead, label)


def _refuse_zero_density(replay: Replay, site: Site) -> None:
    """The sampler rejected such a point, so a run forward is not the prior that it used."""
    for subject, holds, _ in replay.density.conditions(site, support=False):
        if not holds.all():
            raise ValueError(f"{subject!r} of site {site['name']!r} leaves its range")


def _stacked(
    drawn: Mapping[str, list[np.ndarray]], lead: tuple[int, int], label: str
) -> dict[str, np.ndarray]:
    result = {}
    for name, values in drawn.items():
        if len(values) != lead[0] * lead[1] or len({value.shape for value in values}) > 1:
            leave_out(f"site {name!r} of {label}", "it is missing or has another shape at times")
        else:
            result[name] = np.stack(values).reshape(*lead, *values[0].shape)
    return result
