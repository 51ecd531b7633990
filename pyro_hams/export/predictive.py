"""Draws from the prior and of new observations."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor

from pyro_hams.export.replay import Replay, leave_out
from pyro_hams.export.sites import has_proper_prior, is_factor, is_observation
from pyro_hams.model.density import LatentHandler, Site, means_zero_density, sample_sites, unwrapped

Groups = dict[str, dict[str, np.ndarray]]


class _Simulator(LatentHandler):
    """Draws each observation afresh, and each latent site that has no value in ``values``."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__(lambda site: values.get(site["name"]))  # type: ignore[arg-type,return-value]

    def _pyro_sample(self, site: Site) -> None:
        super()._pyro_sample(site)
        if is_observation(site):
            fn, data = site["fn"], site["value"]
            counts = unwrapped(fn)
            is_counts = isinstance(counts, torch.distributions.Multinomial)
            if is_counts and (data.sum(-1) != counts.total_count).any():
                raise NotImplementedError(f"total_count of site {site['name']!r} is not its data's")
            # Data may broadcast against the distribution without a plate.
            shape = torch.broadcast_shapes(
                data.shape[: data.dim() - len(fn.event_shape)], fn.batch_shape
            )
            site["value"] = (fn if shape == fn.batch_shape else fn.expand(shape)).sample()


def posterior_predictive(replay: Replay, samples: Mapping[str, Tensor]) -> Groups:
    # A discrete site that belongs to one observation is new with it; a shared one is not.
    terms = replay.quantities(replay.values, likelihood=True)
    if any(value is None for value in terms.values()):
        leave_out("posterior_predictive", "it depends on discrete sites that were summed out")
        return {}
    chains, draws = next(iter(samples.values())).shape[:2]
    each_draw = (
        {s.name: samples[s.name][chain, draw].to(s.dtype) for s in replay.density.layout.latents}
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
            for site in sample_sites(replay.density.call.trace(_Simulator(values))):
                if not is_factor(site) and (latents or is_observation(site)):
                    drawn[is_observation(site)][site["name"]].append(site["value"].cpu().numpy())
    except (RuntimeError, ValueError) as error:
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
