"""Simulate the model forward, for the prior and for prior and posterior predictive draws."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions.hmm import HiddenMarkovModel
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform

from pyro_hams import tolerances
from pyro_hams.errors import raise_if_interruption
from pyro_hams.export.batches import RowOutputs, map_rows, select_rows
from pyro_hams.export.replay import NEEDS_DISCRETE_DRAWS, Replay, leave_out
from pyro_hams.export.sites import (
    full_shape,
    has_proper_prior,
    is_deterministic,
    is_factor,
    is_observation,
)
from pyro_hams.model.call import LatentHandler, ModelCall
from pyro_hams.model.distribution_utils import replace_attributes, unwrap
from pyro_hams.model.parameter_checks import iter_parameter_conditions
from pyro_hams.model.sites import Site, ignore_singular_sample_warning, iter_sample_sites
from pyro_hams.run.results import as_arrays

Groups = dict[str, dict[str, np.ndarray]]
RAGGED = "it is missing or has another shape at some draws"


class Simulator(LatentHandler):
    """This handler draws each unobserved site for which ``known`` returns None."""

    def __init__(self, call: ModelCall, known: Callable[[Site], Tensor | None]) -> None:
        super().__init__(self._get_value)
        self._transforms, self._known = call.transforms, known
        self.drawn: set[str] = set()

    def _get_value(self, site: Site) -> Tensor:
        if (value := self._known(site)) is not None:
            return value
        value = self.draw(site, site["fn"])
        transform = self._transforms.get(site["name"])
        if transform is not None and not _is_in_domain(transform, value):
            raise ValueError(
                f"transforms= keeps site {site['name']!r} from some values of its distribution, "
                "so it cannot be drawn from that"
            )
        return value

    def draw(self, site: Site, fn: Any) -> Tensor:
        """Draw a value for the site from ``fn``, and note that the site was drawn."""
        _refuse_invalid_parameters(site)
        self.drawn.add(site["name"])
        return getattr(fn, "sample", fn)(*site["args"], **site["kwargs"]).detach()

    def _pyro_sample(self, site: Site) -> None:
        if site["value"] is None and not site_is_subsample(site) and not is_deterministic(site):
            value = self._get_value(site)
            # The model may differentiate with respect to a latent.
            site["value"] = value.detach().requires_grad_(value.is_floating_point())
        super()._pyro_sample(site)


class _Replicator(Simulator):
    """This handler also draws each observed site afresh, in the shape of its data.

    The observed sites named in ``kept`` keep their values.
    """

    def __init__(
        self, call: ModelCall, values: Mapping[str, Tensor], kept: Collection[str]
    ) -> None:
        super().__init__(call, lambda site: values.get(site["name"]))
        self._kept = kept

    def _pyro_sample(self, site: Site) -> None:
        super()._pyro_sample(site)
        if is_observation(site) and site["name"] not in self._kept:
            data = site["value"]
            fn = _fix_duration(site["fn"], data)
            counts = unwrap(fn)
            is_counts = isinstance(counts, torch.distributions.Multinomial)
            if is_counts and (data.sum(-1) != counts.total_count).any():
                raise NotImplementedError(f"total_count of site {site['name']!r} is not its data's")
            # Data may broadcast against the distribution without a plate.
            whole = full_shape(site)
            shape = whole[: len(whole) - len(fn.event_shape)]
            site["value"] = self.draw(site, fn if shape == fn.batch_shape else fn.expand(shape))
            if site["value"].shape != whole:
                raise NotImplementedError(f"site {site['name']!r} takes its shape from its data")


def _refuse_invalid_parameters(site: Site) -> None:
    """Raise if a parameter is out of range, since torch would draw from a wrong distribution."""
    mask = site["mask"]
    for subject, holds, _ in iter_parameter_conditions(site["fn"]) if mask is not False else ():
        if not (holds | ~mask if isinstance(mask, Tensor) else holds).all():
            raise ValueError(
                f"{subject!r} of site {site['name']!r} is NaN or leaves its range at some draw. "
                "Check the inputs to that site"
            )


def _is_in_domain(transform: Transform, value: Tensor) -> bool:
    """Test by a round trip, since a composition of transforms does not know its own domain."""
    return tolerances.survives_round_trip(transform.inv(transform(value)), value)


def _fix_duration(fn: Any, data: Tensor) -> Any:
    """Give a hidden Markov model the length of its data, without which it cannot be sampled."""
    if isinstance(fn, HiddenMarkovModel) and fn.duration is None:
        duration = data.shape[-len(fn.event_shape)]
        shape = torch.Size([duration, *fn.event_shape[1:]])
        return replace_attributes(fn, {"_duration": duration, "_event_shape": shape})
    if isinstance(fn, dist.IndependentHMM) and fn.duration is None:
        return dist.IndependentHMM(_fix_duration(fn.base_dist, data.mT[..., None]))
    return fn


def map_draws(
    simulate: Callable[[Mapping[str, Tensor]], Mapping[str, Tensor]],
    samples: Mapping[str, Tensor],
    lead: tuple[int, ...],
) -> tuple[dict[str, Tensor], list[str]]:
    """Call ``simulate`` at each draw, and return its outputs and the names of the ragged ones.

    The outputs begin with the dimensions ``lead``, which are the chains and the draws. A ragged
    output is missing or has another shape at some draws, and is not returned.
    """
    columns = {name: values.flatten(0, 1) for name, values in samples.items()}
    results = RowOutputs(lead[0] * lead[1])
    with ignore_singular_sample_warning():
        map_rows(simulate, partial(select_rows, columns), results, is_random=True)
    return {
        name: rows.unflatten(0, lead) for name, rows in results.complete.items()
    }, results.ragged


def simulate_posterior_predictive(replay: Replay, samples: Mapping[str, Tensor]) -> Groups:
    """Draw new observations for each draw.

    ``samples`` holds any marginalized sites that were drawn.
    """
    # A marginalized site that was not drawn comes from its prior. That is right if each entry
    # belongs to one observation, but not if observations share it.
    if not samples.keys() >= replay.density.discrete and (
        replay.subjects or any(v is None for v in replay.compute_example(likelihood=True).values())
    ):
        leave_out("posterior_predictive", NEEDS_DISCRETE_DRAWS)
        return {}
    lead = next(iter(samples.values())).shape[:2]
    _, new = _simulate(replay, replay.cast_samples(samples), lead, "posterior_predictive")
    return {"posterior_predictive": new}


def simulate_prior(replay: Replay, draws: int) -> Groups:
    """Return the groups of the prior and the prior predictive, if the prior can be simulated."""
    if replay.constraints or not has_proper_prior(replay.trace):
        why = (
            "the model has a flat, masked or scaled prior, or a pyro.factor or an observed "
            "function of latents that may be one"
        )
        leave_out("the prior", why)
        return {}
    latent, new = _simulate(replay, {}, (1, draws), "the prior")
    return {"prior": latent, "prior_predictive": new}


def _simulate(
    replay: Replay, samples: Mapping[str, Tensor], lead: tuple[int, ...], label: str
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Simulate the model, and return the draws of the unobserved sites and of the observed ones.

    The unobserved sites are returned only if there are no ``samples``, as for the prior.
    """
    call, constraints, observed = replay.density.call, replay.constraints, set[str]()

    def simulate(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        trace = call.trace(_Replicator(call, values, constraints))
        # This draw may take another Python branch than the replay's point.
        if not samples and not has_proper_prior(trace):
            raise ValueError("some draws meet a pyro.factor, or a flat, masked or scaled prior")
        sites = list(iter_sample_sites(trace))
        observed.update(site["name"] for site in sites if is_observation(site))
        return {
            site["name"]: site["value"].detach()
            for site in sites
            if (is_observation(site) or not samples)
            and not is_factor(site)
            and site["name"] not in constraints
        }

    try:
        drawn, ragged = map_draws(simulate, samples, lead)
    except Exception as error:
        raise_if_interruption(error)
        # Sampling needed only the model's density, so a valid model may fail here.
        leave_out(label, f"the model cannot be simulated ({type(error).__name__}: {error})")
        return {}, {}
    for name in ragged:
        leave_out(f"site {name!r} of {label}", RAGGED)
    new = {name: drawn.pop(name) for name in list(drawn) if name in observed}
    return as_arrays(drawn), as_arrays(new)
