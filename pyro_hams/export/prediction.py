"""This module holds ``predict``, which runs the model on new arguments for every draw of a run."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.errors import ModelError, warn
from pyro_hams.export.predictive import RAGGED, Simulator, map_draws
from pyro_hams.export.replay import Replay
from pyro_hams.export.runs import FinishedRun, read_run
from pyro_hams.export.sites import (
    is_deterministic,
    is_drawn_as_scored,
    is_factor,
    is_observation,
    plate_sizes,
)
from pyro_hams.model.call import ModelCall
from pyro_hams.model.density import evaluation_mode
from pyro_hams.model.sites import Site, iter_sample_sites
from pyro_hams.threads import claim_threads

_MOST_NAMED = 4


def predict(mcmc: Any, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
    """Run the model on these arguments once for each draw of a finished run::

        new_y = predict(mcmc, new_x)["y"]

    Latent sites take the run's draws, and observed ones their data. Any other is drawn from its
    distribution, by torch's global generator. So is a latent site in a plate whose size has
    changed, with a warning.

    Args:
        mcmc: A finished ``MCMC`` or ``VectorizedMCMC``, with a kernel of this package, NUTS or HMC.
        *args, **kwargs: The model's arguments. Pass None for the observations to be predicted.

    Returns:
        Each site that was drawn and each ``pyro.deterministic``, shaped ``(chain, draw, ...)``.
    """
    run = read_run(mcmc)
    if not run.has_model:
        raise ValueError("predict needs a run of a model, and this is one of a potential_fn")
    with claim_threads(), evaluation_mode(gradient=False):
        replay = run.make_replay(discrete=True)
        samples = _gather_posterior(run, replay)
        predictor = _Predictor(replay, replace(replay.density.call, args=args, kwargs=kwargs))
        drawn, ragged = map_draws(predictor, samples, next(iter(samples.values())).shape[:2])
        for message in predictor.list_warnings():
            warn(message)
        if ragged:
            warn(f"predict leaves out {_quote(ragged)}: {RAGGED}.")
        elif not drawn:
            warn("predict has nothing to draw: pass None in place of the observations to predict.")
    return drawn


def _gather_posterior(run: FinishedRun, replay: Replay) -> dict[str, Tensor]:
    """Return the run's draws, and exact draws of the marginalized sites that new rows share."""
    samples = dict(run.samples)
    if dropped := [name for name in replay.values if name not in samples]:
        raise ValueError(f"predict needs the draws of {dropped}, which save_params dropped")
    if shared := replay.density.discrete - replay.find_local_discrete_sites():
        if run.has_changed():
            raise ValueError(
                f"predict must draw {_quote(sorted(shared))} given the run's data, but those or "
                "the pyro.param values have changed since. Pass new data as new tensors."
            )
        marginalized = replay.draw_marginalized_sites(samples)
        samples |= {name: draws for name, draws in marginalized.items() if name in shared}
    return replay.cast_samples(samples)


class _Predictor:
    """This runs the model on the new arguments for one draw, and notes the sites to warn about."""

    def __init__(self, replay: Replay, call: ModelCall) -> None:
        self._replay, self._call = replay, call
        self._fitted = {site["name"]: site for site in iter_sample_sites(replay.trace)}
        self._observed = {name for name, site in self._fitted.items() if is_observation(site)}
        self._observed_plates = {
            frozenset(plate_sizes(self._fitted[name])) for name in self._observed
        } - {frozenset()}
        # Finding the constraints runs the model, which cannot be done later from inside its own
        # plates.
        self._has_terms = bool(replay.constraints) or any(map(is_factor, self._fitted.values()))
        # This describes, by site, how a plate's size has changed.
        self._resized: dict[str, str] = {}
        self._kept_by_row: dict[str, None] = {}
        self._unconditioned: dict[str, None] = {}

    def __call__(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        simulator = Simulator(self._call, lambda site: self._get_fitted_value(site, values))
        found, redrawn, marginalized = {}, list[str](), self._replay.density.discrete
        for site in iter_sample_sites(self._call.trace(simulator)):
            name = site["name"]
            is_drawn = name in simulator.drawn and not is_factor(site)
            if is_drawn or is_deterministic(site) or (name in marginalized and name in values):
                found[name] = site["value"].detach()
            if is_drawn and name not in self._observed:
                redrawn.append(name)
            elif redrawn and is_observation(site):
                self._unconditioned |= dict.fromkeys(redrawn)
                redrawn.clear()
        return found

    def list_warnings(self) -> Iterable[str]:
        """Yield the text of each warning that the calls so far have given cause for."""
        if self._resized:
            yield (
                f"predict draws {_quote(self._resized)} afresh from the prior, given the other "
                f"sites, because {next(iter(self._resized.values()))}. To keep the fitted values, "
                "keep the plate's size and pick its entries by an index."
            )
        if self._kept_by_row and _has_new_arrays(self._call, self._replay.density.call):
            yield (
                f"predict keeps the fitted draws of {_quote(self._kept_by_row)}, row by row, "
                "because the plate has the size that it had. That is wrong if these are new rows: "
                "then pass another number of them."
            )
        if self._unconditioned:
            yield (
                f"predict draws {_quote(self._unconditioned)} without regard to the observations "
                "that follow. Only a new run can condition on those."
            )

    def _get_fitted_value(self, site: Site, values: Mapping[str, Tensor]) -> Tensor | None:
        """Return the site's fitted value, or None if it must be drawn from its distribution."""
        name = site["name"]
        if name not in values:
            return None
        before, now = plate_sizes(self._fitted[name]), plate_sizes(site)
        if changed := [plate for plate in now if before.get(plate, now[plate]) != now[plate]]:
            plate = changed[0]
            change = f"plate {plate!r} had {before[plate]} entries in the run and has {now[plate]}"
            self._refuse_unless_drawable(site, change)
            self._resized[name] = change
            return None
        if (shape := site["fn"].shape()) != values[name].shape:
            raise ModelError(
                f"Site {name!r} had the shape {tuple(values[name].shape)} in the run, and has "
                f"{tuple(shape)} with these arguments, so its draws do not fit. Keep its shape, "
                "or put the dimension that changes in a pyro.plate to have it drawn afresh."
            )
        if frozenset(now) in self._observed_plates:
            self._kept_by_row[name] = None
        return values[name]

    def _refuse_unless_drawable(self, site: Site, change: str) -> None:
        if self._has_terms or not is_drawn_as_scored(site):
            raise ModelError(
                f"The draws of site {site['name']!r} do not fit, because {change}. It cannot be "
                "drawn afresh either: its prior is flat, masked or scaled, or a pyro.factor or an "
                "observed function of latents may be a part of it. Keep the plate's size."
            )


def _has_new_arrays(new: ModelCall, old: ModelCall) -> bool:
    """Return whether the new arguments hold an array that equals none of the old ones."""

    def arrays(call: ModelCall) -> list[Any]:
        found = trees.leaves((call.args, call.kwargs))
        return [leaf for leaf in found if len(getattr(leaf, "shape", ()))]

    def are_equal(a: Any, b: Any) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return a is b or torch.equal(a.to_dense().cpu(), b.to_dense().cpu())
        return a is b or (type(a) is type(b) and np.array_equal(a, b))

    return not all(any(are_equal(a, b) for b in arrays(old)) for a in arrays(new))


def _quote(names: Collection[str]) -> str:
    """Quote the first few names for a message, and count the rest."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(repr, list(names)[:_MOST_NAMED])) + more
