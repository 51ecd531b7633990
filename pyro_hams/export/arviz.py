"""This module holds ``to_arviz``, which turns a finished run into the groups that ArviZ expects."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.settings import validate_flag, validate_names
from pyro_hams.errors import ModelError, quote_names
from pyro_hams.export import predictive
from pyro_hams.export.datasets import Labels, ModelStructure, make_container
from pyro_hams.export.factors import Role
from pyro_hams.export.likelihood import add_factors_to_rows, find_masked_rows
from pyro_hams.export.loops import find_loops
from pyro_hams.export.posteriors import SUMMARY_ATTRIBUTE, encode_summary, summarize_fitted_model
from pyro_hams.export.replay import Replay, check_memory, leave_out
from pyro_hams.export.runs import FinishedRun, read_run
from pyro_hams.export.sites import is_observation, plate_names
from pyro_hams.model.density import evaluation_mode, iter_sample_sites
from pyro_hams.run.results import as_array, as_arrays
from pyro_hams.seeding import use_seed
from pyro_hams.threads import claim_threads

_PACKAGES = ("torch", "pyro", "arviz")


def to_arviz(
    mcmc: Any,
    *,
    log_likelihood: bool = True,
    prior: bool = False,
    posterior_predictive: bool = False,
    discrete: bool = False,
    likelihood_factors: Iterable[str] | None = None,
    predictions: Mapping[str, Any] | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """Return a run as an ``InferenceData`` under ArviZ 0.x, or a ``DataTree`` under 1.x.

    What cannot be computed correctly is left out with a warning. Warm-up draws and momenta are
    included if the kernel had ``keep_warmup=True`` or ``keep_momentum=True``.

    Args:
        mcmc: A finished ``MCMC`` or ``VectorizedMCMC``, with a kernel of this package, NUTS or HMC.
        log_likelihood: Add each observation's log-likelihood at each draw.
        prior: Add draws from the prior and the prior predictive distribution.
        posterior_predictive: Add a new draw of the observations for each draw.
        discrete: Add an exact draw of the marginalized discrete sites for each draw, and the
            deterministic sites that depend on them. Predictive draws are then given those values.
        likelihood_factors: The ``pyro.factor`` sites that belong to the likelihood. By default they
            are told from their plates, and a warning names any that cannot be.
        predictions: What ``predict`` or Pyro's ``Predictive`` returned, to keep as a group.
        coords: Labels for the entries of dimensions, by the dimension's name.
        dims: Names for a site's dimensions, by site. Plates name the rest.
    """
    flags = {
        "log_likelihood": log_likelihood,
        "prior": prior,
        "posterior_predictive": posterior_predictive,
        "discrete": discrete,
    }
    wanted = {name for name, flag in flags.items() if validate_flag(name, flag)}
    for name, given in {"predictions": predictions, "coords": coords, "dims": dims}.items():
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"{name} must be None or a dict by name; got {type(given).__name__}")
    factors = None
    if likelihood_factors is not None:
        factors = validate_names("likelihood_factors", likelihood_factors)
    with claim_threads():
        return _export(mcmc, wanted, factors, predictions or {}, coords or {}, dims or {})


def _export(
    mcmc: Any,
    wanted: set[str],
    factors: frozenset[str] | None,
    predictions: Mapping[str, Any],
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
) -> Any:
    """Gather the recorded groups, add those that need the model, and label them all."""
    run = read_run(mcmc)
    groups = {"posterior": as_arrays(run.samples), **run.collect_groups()}
    groups["predictions"] = _split_by_chain(predictions, run.samples)
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        **{f"{name}_version": str(import_module(name).__version__) for name in _PACKAGES},
        "scheme": type(mcmc.kernel).__name__,
        "driver": type(mcmc).__name__,
        "tuning_steps": mcmc.warmup_steps,
        **run.describe(),
        **run.diagnose(),
    }
    structure = ModelStructure()
    with evaluation_mode(gradient=False), use_seed(run.seed):
        if replay := _try_replay(run, wanted):
            if "log_likelihood" in wanted:
                replay = _choose_factors(replay, factors)
            for group, arrays in _compute_model_groups(replay, run.samples, wanted).items():
                groups[group] = groups.get(group, {}) | arrays
            terms = add_factors_to_rows(replay.trace, groups.get("log_likelihood", {}))
            groups["log_likelihood"], structure = terms, _read_structure(replay, terms)
            attrs[SUMMARY_ATTRIBUTE] = encode_summary(summarize_fitted_model(replay))
    named = {name: [d] if isinstance(d, str) else list(d) for name, d in dims.items()}
    labels = Labels(named, coords, frozenset(run.samples))
    return make_container(groups, structure, labels, attrs)


def _read_structure(replay: Replay, terms: Mapping[str, np.ndarray]) -> ModelStructure:
    """Find the plates, loops and masks of the model. ``terms`` is its log-likelihood."""
    trace, sites = replay.trace, list(iter_sample_sites(replay.trace))
    plates = {site["name"]: plate_names(site) for site in sites}
    if terms:
        plates |= {name: [*each.plates] for name, each in replay.subjects.items()}
    data = {site["name"] for site in sites if is_observation(site)}.difference(replay.constraints)
    loops = find_loops(trace, data), find_loops(trace, terms)
    return ModelStructure(plates, *loops, find_masked_rows(trace, terms))


def _choose_factors(replay: Replay, chosen: frozenset[str] | None) -> Replay:
    """Apply the user's choice of the likelihood's factors, or else warn of any that are unclear."""
    roles = replay.factor_roles
    if chosen is not None:
        if unknown := chosen - roles.keys():
            raise ValueError(
                f"likelihood_factors has {sorted(unknown)}, but the model's factors are {[*roles]}"
            )
        return replace(replay, likelihood_factors=chosen)
    if unclear := [name for name, role in roles.items() if role is Role.UNCLEAR]:
        leave_out(
            f"the pyro.factor {quote_names(unclear)} from the log-likelihood",
            "it may belong to the prior. List the factors that belong to the likelihood, if any, "
            "as likelihood_factors=[...]",
        )
    return replay


def _split_by_chain(
    predictions: Mapping[str, Any], samples: Mapping[str, Tensor]
) -> dict[str, np.ndarray]:
    """Give predictions the leading dimensions ``(chain, draw)``.

    ``predict`` returns them so already, whereas ``Predictive`` has one dimension for the draws of
    all chains.
    """
    arrays = {
        name: np.array(as_array(value) if isinstance(value, Tensor) else value)
        for name, value in predictions.items()
        if check_memory(f"{name!r} of predictions", getattr(value, "nbytes", 0))
    }
    if not arrays:
        return {}
    chains, draws = next((value.shape[:2] for value in samples.values()), (1, 1))
    shapes = {name: array.shape for name, array in arrays.items()}
    if all(shape[:2] == (chains, draws) for shape in shapes.values()):
        return arrays
    counts = {shape[0] if shape else None for shape in shapes.values()}
    count = counts.pop()
    # If the first dimension equals the number of chains, it more likely holds chains of another
    # length than so few draws.
    if counts or count is None or (count == chains and draws > 1):
        raise ValueError(
            f"predictions must all begin with the run's {(chains, draws)} chains and draws, as "
            f"predict's do, or with one dimension of draws, as Predictive's do; got {shapes}"
        )
    lead = (chains, draws) if count == chains * draws else (1, count)
    return {name: array.reshape(*lead, *array.shape[1:]) for name, array in arrays.items()}


def _try_replay(run: FinishedRun, wanted: set[str]) -> Replay | None:
    """Return a replay of the run's model, or warn of what is left out and return None."""
    if not run.has_model:
        if wanted - {"log_likelihood", "discrete"}:
            leave_out("predictive draws", "they need a model, not a potential_fn")
        return None
    why = "its data or its pyro.param values have changed since the run"
    try:
        if not run.has_changed():
            return run.make_replay("discrete" in wanted)
    except ModelError as error:
        why = str(error).rstrip(".")
    leave_out("all that needs the model", why)
    return None


def _compute_model_groups(
    replay: Replay, samples: Mapping[str, Tensor], wanted: set[str]
) -> predictive.Groups:
    """Compute the data and the wanted groups that need the model to run again."""
    groups = {"observed_data": as_arrays(replay.get_observed_data())}
    # A residual has a log-likelihood, but its data cannot be drawn again.
    exempt = set() if "posterior_predictive" in wanted else replay.residuals
    names = [name for name in replay.constraints if name not in exempt]
    if names and wanted & {"log_likelihood", "posterior_predictive"}:
        why = "its value depends on latents, so it may as well be a part of the prior"
        if replay.residuals.issuperset(names):
            leave_out(f"posterior predictions of {quote_names(names)}", "it observes residuals")
        else:
            leave_out(f"the observed site {quote_names(names)}", why)
    if "prior" in wanted:
        groups |= predictive.simulate_prior(
            replay, max((v.shape[1] for v in samples.values()), default=1)
        )
    if missing := [s.name for s in replay.density.layout.latents if s.name not in samples]:
        if replay.compute_example(bool(wanted - {"prior", "discrete"})):
            what = "deterministic and discrete sites, the log-likelihood and posterior predictions"
            leave_out(what, f"they need {missing}, which save_params dropped")
        return groups
    for (group, name), array in replay.evaluate_at_draws(
        samples, "log_likelihood" in wanted
    ).items():
        groups.setdefault(group, {})[name] = array
    if "posterior_predictive" in wanted:
        drawn = {
            name: torch.from_numpy(array)
            for name, array in groups.get("posterior", {}).items()
            if name in replay.density.discrete
        }
        groups |= predictive.simulate_posterior_predictive(replay, {**samples, **drawn})
    return groups
