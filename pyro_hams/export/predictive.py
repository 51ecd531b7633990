"""Draws from the prior and of new observations."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor

from pyro_hams.export.replay import SUMMED_OUT, Replay, leave_out
from pyro_hams.export.sites import full_shape, has_proper_prior, is_factor, is_observation
from pyro_hams.model.call import LatentHandler
from pyro_hams.model.parts import unwrapped
from pyro_hams.model.sites import (
    Site,
    drawing,
    is_discrete_latent,
    means_zero_density,
    sample_sites,
)

Groups = dict[str, dict[str, np.ndarray]]


class _Simulator(LatentHandler):
    """Draws each observation afresh, and each latent site that has no value in ``values``."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__(self._value_of)
        self.values = values

    def _value_of(self, site: Site) -> Tensor:
        if site["name"] in self.values:
            return self.values[site["name"]]
        return site["fn"](*site["args"], **site["kwargs"]).detach()

    def _pyro_sample(self, site: Site) -> None:
        if site["value"] is None and is_discrete_latent(site):
            site["value"] = self._value_of(site)
        super()._pyro_sample(site)
        if is_observation(site):
            fn, data = site["fn"], site["value"]
            counts = unwrapped(fn)
            is_counts = isinstance(counts, torch.distributions.Multinomial)
            if is_counts and (data.sum(-1) != counts.total_count).any():
                raise NotImplementedError(f"total_count of site {site['name']!r} is not its data's")
            # Data may broadcast against the distribution without a plate.
            shape = full_shape(site)
            shape = shape[: len(shape) - len(fn.event_shape)]
            site["value"] = (fn if shape == fn.batch_shape else fn.expand(shape)).sample()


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
    if not has_proper_prior(replay.trace):
        why = "the model has a flat, masked or scaled prior, or a pyro.factor that may be one"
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
                trace = replay.density.call.trace(_Simulator(values))
            for site in sample_sites(trace):
                if not is_factor(site) and (latents or is_observation(site)):
                    drawn[is_observation(site)][site["name"]].append(
                        site["value"].detach().cpu().numpy()
                    )
    except Exception as error:
        if not isinstance(error, NotImplementedError) and not means_zero_density(error):
            raise
        leave_out(label, f"the model cannot be simulated ({type(error).__name__}: {error})")
        return {}, {}
    return _stacked(drawn[False], lead, label), _stacked(drawn[True], lead, label)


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
