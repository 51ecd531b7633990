"""This module holds ``predict`` and ``Predictive``, which run a model once for every draw.

Both first run it at one draw alone, to see which fitted values may not suit the new arguments.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams import tolerances, trees
from pyro_hams.adaptation.settings import validate_names
from pyro_hams.errors import quote_names, raise_if_interruption, warn
from pyro_hams.export import posteriors
from pyro_hams.export.factors import Role, classify_factors
from pyro_hams.export.posteriors import FittedModel, describe_rows
from pyro_hams.export.predictive import RAGGED, Simulator, map_draws
from pyro_hams.export.predictor import (
    Levels,
    Predictor,
    has_entry_for_each_row,
    list_warnings,
    make_undrawable_error,
)
from pyro_hams.export.replay import Replay
from pyro_hams.export.runs import FinishedRun, read_run
from pyro_hams.export.sites import is_deterministic, is_factor, plate_sizes
from pyro_hams.model.call import ModelCall
from pyro_hams.model.density import evaluation_mode
from pyro_hams.model.layout import Conventions
from pyro_hams.model.sites import Site, is_enumerable, iter_sample_sites, unweighted_log_prob
from pyro_hams.seeding import use_seed
from pyro_hams.threads import claim_threads

# A parameter that was saved and loaded, perhaps in another precision, keeps its checksum this well.
_CHECKSUM_TOLERANCE = 1e-5


def predict(mcmc: Any, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
    """Run the model on these arguments once for each draw of a finished run.

        new_y = predict(mcmc, new_x)["y"]

    Latent sites take the run's draws, and observed ones their data. Any other is drawn from its
    distribution, by torch's global generator. So is a latent site in a plate whose size has
    changed, with a warning. ``Predictive`` gives control over that.

    Args:
        mcmc: A finished ``MCMC`` or ``VectorizedMCMC``, with a kernel of this package, NUTS or HMC.
        *args: The model's arguments. Pass None for the observations to be predicted.
        **kwargs: The model's keyword arguments.

    Returns:
        Each site that was drawn and each ``pyro.deterministic``, shaped ``(chain, draw, ...)``.
    """
    run = _read_run_of_model(mcmc, "predict")
    return _predict_from_run(run, mcmc.kernel.model, args, kwargs, Levels(), "predict")


class Predictive:
    """Predict from a posterior, for new rows, new groups or a changed model.

        new_y = Predictive(model, mcmc, new_levels=["county"])(new_x, counties=90)["y"]

    Call it with the model's arguments. It returns what ``predict`` does.

    Args:
        model: The fitted model, or another with the same latent sites, as under ``pyro.do``.
        posterior: A finished run, the result of ``to_arviz`` (also after a trip through netCDF), or
            a dict of draws that begin with ``(chain, draw)`` or with one dimension of draws.
        new_levels: These plates keep their fitted entries, and only the added ones are drawn.
        redraw: These plates, or sites, are drawn afresh from their priors, given the other sites.
    """

    def __init__(
        self,
        model: Callable,
        posterior: Any,
        *,
        new_levels: Iterable[str] = (),
        redraw: Iterable[str] = (),
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be callable; got {type(model).__name__}")
        self.model = model
        self._levels = Levels(
            validate_names("new_levels", new_levels), validate_names("redraw", redraw)
        )
        if both := self._levels.new & self._levels.redrawn:
            raise ValueError(f"new_levels and redraw both name {sorted(both)}. Choose one.")
        self._run: FinishedRun | None = None
        self._samples, self._fitted, self._has_chains = dict[str, Tensor](), FittedModel(), True
        if hasattr(posterior, "kernel"):
            self._run = _read_run_of_model(posterior, "Predictive")
        elif hasattr(posterior, "posterior"):
            self._samples, self._fitted = posteriors.read_export(posterior)
        elif isinstance(posterior, Mapping) and posterior:
            self._samples = {
                name: torch.as_tensor(each).detach() for name, each in posterior.items()
            }
            self._has_chains = False
        else:
            raise TypeError(
                "posterior must be a finished run, an export with a posterior group, or a dict of "
                f"draws by site; got {type(posterior).__name__}"
            )

    def __call__(self, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        if self._run:
            return _predict_from_run(
                self._run, self.model, args, kwargs, self._levels, "Predictive"
            )
        devices = (tensor.device for tensor in trees.tensors((args, kwargs, self._samples)))
        device = next((each for each in devices if each.type != "cpu"), None)
        call = ModelCall(self.model, args, kwargs, {}, Conventions(device=device))
        with claim_threads(), evaluation_mode(gradient=False):
            samples = self._samples if self._has_chains else _add_chains(call, self._samples)
            return _predict(call, samples, self._fitted, self._levels, None, "Predictive")


def _read_run_of_model(mcmc: Any, caller: str) -> FinishedRun:
    if not (run := read_run(mcmc)).has_model:
        raise ValueError(f"{caller} needs a run of a model, and this is one of a potential_fn")
    return run


def _add_chains(call: ModelCall, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return those draws that the model samples, each with the chain and the draw in front."""
    found = {}

    def take_first(site: Site) -> Tensor | None:
        if (draws := samples.get(name := site["name"])) is None:
            return None
        rank, lead = len(shape := site["fn"].shape()), draws.shape[: draws.dim() - len(shape)]
        # Pyro's Predictive pads a site with dimensions of size one, after that of the draws.
        if lead and lead[1:].numel() == 1:
            draws = draws.reshape(1, len(draws), *draws.shape[draws.dim() - rank :])
        if draws.dim() != rank + 2 or not draws.shape[:2].numel():
            raise ValueError(
                f"posterior[{name!r}] has the shape {tuple(samples[name].shape)}, but must have "
                f"draws, or chains and draws, in front of the site's {rank} dimensions"
            )
        found[name] = draws
        return draws[0, 0] if draws.shape[2:] == shape else None

    with use_seed(0):
        call.trace(Simulator(call, take_first))
    if len(leads := {tuple(draws.shape[:2]) for draws in found.values()}) != 1:
        fault = (
            f"they differ: {sorted(leads)}" if leads else f"the model samples none of {[*samples]}"
        )
        raise ValueError(f"posterior must have the same number of draws of each site, but {fault}")
    return found


def _predict_from_run(
    run: FinishedRun,
    model: Callable,
    args: tuple,
    kwargs: Mapping[str, Any],
    levels: Levels,
    caller: str,
) -> dict[str, Tensor]:
    with claim_threads(), evaluation_mode(gradient=False):
        replay = run.make_replay(discrete=True)
        fitted = posteriors.summarize_fitted_model(replay)
        samples = posteriors.gather_from_run(run, replay, fitted, caller)
        if has_changed := run.has_changed():
            warn(
                f"The model's data, parameters or modules have changed since the run, and {caller} "
                "uses them as they are now. That is wrong unless only the inputs to predict for "
                "have changed. Restore the parameter store, and pass new data as new tensors."
            )
        call = replace(replay.density.call, model=model, args=args, kwargs=kwargs)
        return _predict(call, samples, fitted, levels, replay, caller, has_changed)


def _predict(
    call: ModelCall,
    samples: Mapping[str, Tensor],
    fitted: FittedModel,
    levels: Levels,
    replay: Replay | None,
    caller: str,
    has_changed: bool = False,
) -> dict[str, Tensor]:
    """Check the model at one draw, and then run it at all of them."""
    probe, predictor = Predictor(call, fitted, levels), Predictor(call, fitted, levels)
    old = (
        {site["name"]: site["value"] for site in iter_sample_sites(replay.trace)} if replay else {}
    )
    with use_seed(0):
        trace, _ = probe.trace(
            {name: old.get(name, each[0, 0]) for name, each in samples.items()}, old
        )
    _refuse_unknown_plates(trace, levels)
    _refuse_hidden_priors(probe, trace, replay)
    drawn, ragged = map_draws(predictor, samples, next(iter(samples.values())).shape[:2])
    if stale := _find_stale_sites(probe, trace, fitted, replay, call, has_changed) - _list_vouched(
        probe, levels
    ):
        warn(
            f"{caller} keeps the fitted draws of {quote_names(sorted(stale))}, row by row, because "
            "the site has the size that it had. That is wrong if these are new rows, or if its "
            "distribution is meant to change. pyro_hams.Predictive draws it afresh if redraw= "
            "names it or its plate, and keeps it without this warning if new_levels= names its "
            "plate."
        )
    for message in (*list_warnings(predictor, caller), *_list_doubts(trace, samples, fitted)):
        warn(message)
    if ragged:
        warn(f"{caller} leaves out {quote_names(ragged)}: {RAGGED}.")
    elif not drawn:
        warn(f"{caller} has nothing to draw: pass None in place of the observations to predict.")
    return drawn


def _refuse_unknown_plates(trace: Any, levels: Levels) -> None:
    sites = list(iter_sample_sites(trace))
    plates = {name for site in sites for name in plate_sizes(site)}
    unknown = {
        "new_levels": levels.new - plates,
        "redraw": levels.redrawn - plates - {s["name"] for s in sites},
    }
    for argument, names in unknown.items():
        if names:
            raise ValueError(
                f"{argument} names {sorted(names)}, but the model's plates are {sorted(plates)}"
            )


def _refuse_hidden_priors(probe: Predictor, trace: Any, replay: Replay | None) -> None:
    """Raise if a site gets new entries, and a term of the model may be part of their prior."""
    if not probe.renewed:
        return
    if replay:
        roles, has_constraints = replay.factor_roles, bool({*replay.constraints} - replay.residuals)
    else:
        # The observations to predict are not marked as observed in this trace.
        latents = {*probe.kept, *probe.renewed}
        for site in iter_sample_sites(trace):
            site["is_observed"] |= site["name"] not in latents
        roles, has_constraints = classify_factors(trace, latents, ()), False
    if has_constraints or any(role is not Role.LIKELIHOOD for role in roles.values()):
        raise make_undrawable_error(*next(iter(probe.renewed.items())))


def _list_vouched(probe: Predictor, levels: Levels) -> set[str]:
    return {name for name, site in probe.kept.items() if levels.new & plate_sizes(site).keys()}


def _find_stale_sites(
    probe: Predictor,
    trace: Any,
    fitted: FittedModel,
    replay: Replay | None,
    call: ModelCall,
    has_changed: bool,
) -> set[str]:
    """Return the kept sites whose fitted values may belong to other rows, or to another prior."""
    others = (s for s in iter_sample_sites(trace) if s["name"] not in (*probe.kept, *probe.renewed))
    observed = fitted.observed or {
        site["name"]: describe_rows(site)
        for site in others
        if not (is_factor(site) or is_deterministic(site))
    }
    by_row = {
        name
        for name, site in probe.kept.items()
        if any(has_entry_for_each_row(site, rows) for rows in {*observed.values()})
    }
    if replay is None:
        return by_row
    before, now = replay.trace.nodes, trace.nodes
    has_new_inputs = has_changed or _has_new_arrays(call, replay.density.call)
    if by_row and not has_new_inputs:
        has_new_inputs = any(
            name in now and not _is_same_law(before[name], now[name]) for name in observed
        )
    compared = (name for name in probe.kept if name not in fitted.placeholders)
    moved = {name for name in compared if not _is_same_law(before[name], now[name])}
    return moved | (by_row if has_new_inputs else set())


def _is_same_law(before: Site, now: Site) -> bool:
    """Return whether two runs give the site's earlier value the same density."""
    try:
        old, new = (
            unweighted_log_prob({**site, "value": before["value"]}) for site in (before, now)
        )
    except Exception as error:
        raise_if_interruption(error)
        # The value does not even have a shape that the new distribution takes.
        return False
    return old.shape == new.shape and tolerances.are_entries_close(new.to(old), old)


def _list_doubts(trace: Any, latents: Collection[str], fitted: FittedModel) -> Iterator[str]:
    """Yield warnings about what the posterior does not hold: parameters and marginalized sites."""
    now = posteriors.compute_param_checksums(trace)
    pairs = ((name, now[name], then) for name, then in fitted.params.items() if name in now)
    if changed := [
        name for name, a, b in pairs if not np.allclose(a, b, 0, _CHECKSUM_TOLERANCE * b[0])
    ]:
        yield (
            f"The pyro.param {quote_names(changed)} has changed since the fit, so these "
            "predictions are those of another model. Load the parameter store that the run had."
        )
    sites = [site for site in iter_sample_sites(trace) if not is_deterministic(site)]
    shared = [
        s["name"]
        for s in sites[:-1]
        if is_enumerable(s) and not (s["is_observed"] or plate_sizes(s))
    ]
    if fitted.observed is None and (missing := [name for name in shared if name not in latents]):
        yield (
            f"The posterior has no draws of {quote_names(missing)}, which comes from its prior. "
            "That is wrong if the run marginalized it: pass the run itself, or an export with "
            "discrete=True."
        )


def _has_new_arrays(new: ModelCall, old: ModelCall) -> bool:
    """Return whether the new arguments hold an array that equals none of the old ones."""

    def arrays(call: ModelCall) -> list[Any]:
        found = trees.leaves((call.args, call.kwargs))
        # Data often come as the attributes of an object.
        found += trees.leaves([getattr(leaf, "__dict__", {}).copy() for leaf in found])
        return [leaf for leaf in found if len(getattr(leaf, "shape", ()))]

    def are_equal(a: Any, b: Any) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return a is b or torch.equal(a.to_dense().cpu(), b.to_dense().cpu())
        return a is b or (type(a) is type(b) and np.array_equal(a, b))

    return not all(any(are_equal(a, b) for b in arrays(old)) for a in arrays(new))
