"""The checks behind ``SamplingWarning``. docs/troubleshooting.md explains each message.

``diagnose_chains`` checks a group of chains that share their tuning. It reads their statistics,
which are ``(draws, chains, ...)`` arrays. Among those are the positions and gradients of a few
*watched* coordinates, which ``run/run_facts.py`` chooses. ``diagnose_run`` checks the mixing of all
the chains together, from their samples.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.diagnostics import gradients
from pyro_hams.diagnostics.convergence import (
    are_jumps_too_rare,
    assess_convergence,
    measure_drift,
    select_slowest_series,
)
from pyro_hams.errors import SamplingWarning, warn
from pyro_hams.model.checks import describe_piecewise_constant

_MIN_DRAWS = 20
_MIN_DRAWS_FOR_ESS = 200  # An effective size from fewer draws is mostly noise.
_MAX_R_HAT = 1.05
# The mean of this many chains is near enough to normal for a test of their drift.
_MANY_CHAINS = 64
# A drift counts if it is this many standard errors, which chance gives once in a million tests, and
# this many standard deviations, so that it matters.
_DRIFT_ERRORS, _DRIFT_DEVIATIONS = 5.5, 0.1
# A problem in a smaller fraction of the draws is ignored, since its region holds about as little
# mass.
_RARE_FRACTION = 0.002
_MIN_ESS_OF_GROUP, _MIN_ESS_OF_RUN = 50, 150
# Rounding noise with this standard deviation in the energy rejects a third of all proposals.
_MAX_ENERGY_NOISE = 0.5
# A boundary of the support adds a term to Stein's identities. It is taken to be at most this
# multiple of the number of times that a chain hits the boundary while crossing the posterior once.
_BOUNDARY_TERM = 10.0
# Pickled runs hold this kind of diagnosis under this name.
_PIECEWISE_CONSTANT = "staircase"


class RunFacts(NamedTuple):
    """Facts about a run that its draws do not show."""

    sites: tuple[str, ...]  # This gives the site of each watched coordinate.
    has_gradients: bool
    metropolis: bool
    num_modes: int
    multimodal_sites: tuple[str, ...]
    coarse_sites: tuple[str, ...]  # These are narrower than their dtype can resolve.
    energy_noise: float
    matches_model: bool
    is_float64: bool = False  # This is true if every latent site is in float64.
    arguments_against_reparam: tuple[
        str, ...
    ] = ()  # These arguments kept warm-up from reparameterizing.
    reparameterized_sites: tuple[str, ...] = ()  # The sampler has reparameterized these itself.
    # The density is piecewise constant in these.
    piecewise_constant_sites: tuple[str, ...] = ()
    # This gives the site of each term of the density but the last.
    term_sites: tuple[str, ...] = ()
    # This is true if warm-up used up the work that warmup_steps and max_tree_depth allow.
    warmup_cut_short: bool = False
    are_relabellings: bool = False  # This is true if the modes differ only in order or sign.
    # At this draw the sampler's coordinates changed, and the watched ones with them.
    retuned_at: int = 0
    discrete_sites: tuple[str, ...] = ()  # These are sampled, and not marginalized.
    unmoved_sites: tuple[str, ...] = ()  # These discrete sites kept one value in every chain.
    # These share a term of the density with a sampled discrete site.
    sites_near_discrete: tuple[str, ...] = ()
    marginalized_sites: tuple[str, ...] = ()  # These discrete sites are marginalized.
    reparam_failed_at: tuple[str, ...] = ()  # The reparameterization of these failed its check.
    relabelled_sites: tuple[str, ...] = ()  # Some modes differ only in the labels of these.
    num_joined_modes: int = 0  # The chains jump between this many modes.
    is_search_finished: bool = True  # Further starts had stopped finding new modes.


class Diagnosis(NamedTuple):
    """One problem with a run. ``text`` is for the user, and ``kind`` identifies duplicates."""

    kind: str
    text: str


def warn_about(diagnoses: Iterable[Diagnosis], subject: str = "this run") -> None:
    """Issue one warning that lists the first diagnosis of each kind."""
    # A piecewise constant density had its own warning before the run began.
    distinct = keep_first_of_each_kind(diagnoses)
    if texts := [each for each in distinct if each.kind != _PIECEWISE_CONSTANT]:
        lines = "".join(f"\n- {diagnosis.text}" for diagnosis in texts)
        message = f"The draws of {subject} may not represent the posterior.{lines}"
        warn(message, SamplingWarning)


def keep_first_of_each_kind(diagnoses: Iterable[Diagnosis]) -> list[Diagnosis]:
    first: dict[str, Diagnosis] = {}
    for diagnosis in diagnoses:
        first.setdefault(diagnosis.kind, diagnosis)
    return list(first.values())


def diagnose_chains(stats: Mapping[str, np.ndarray], facts: RunFacts) -> list[Diagnosis]:
    """Check chains that share a tuning, from their statistics and watched coordinates."""
    found = [
        *_check_run_facts(facts),
        *_check_clamps(stats, facts),
        *_check_marginalization(stats, facts),
    ]
    count, change = len(stats.get("lp", ())), facts.retuned_at
    # Draws from before and after a change of coordinates cannot be pooled. The later ones are
    # checked if there are enough of them.
    rows = slice(change, count) if count - change >= _MIN_DRAWS else slice(0, change)
    if min(rows.stop, count) - rows.start >= _MIN_DRAWS:
        tensors = {name: torch.from_numpy(np.asarray(each[rows])) for name, each in stats.items()}
        found += _check_stuck_chains(tensors, facts)
        found += _check_zero_density(tensors)
        if "near_rounding" in tensors and tensors["near_rounding"].double().mean() > _RARE_FRACTION:
            found.append(_diagnose_rounding(facts.reparameterized_sites, facts))
        found += _check_modes(tensors, facts)
        if facts.has_gradients:
            found += _check_gradients(tensors, facts)
        found += _check_discrete_sites(facts)
        found += _check_watched_mixing(tensors["watched"].double(), facts)
    return found


def _check_discrete_sites(facts: RunFacts) -> Iterator[Diagnosis]:
    if facts.unmoved_sites:
        yield Diagnosis(
            "unmoved",
            f"The discrete site {_format_names(facts.unmoved_sites)} never moved. Either the data "
            "determine its value, or it is trapped, because its entries can only change "
            "together, or only with a continuous site. Compare chains from other seeds. If they "
            "differ, soften any hard constraint, or write the site so that it can be marginalized.",
        )


def _check_watched_mixing(draws: Tensor, facts: RunFacts) -> Iterator[Diagnosis]:
    """Check the watched coordinates, but for constant discrete ones, which may well be certain."""
    varies = (draws.amax((0, 1)) > draws.amin((0, 1))).tolist()
    kept = [i for i, s in enumerate(facts.sites) if varies[i] or s not in facts.discrete_sites]
    # One coordinate alone cannot tell slow mixing from an exchange of labels.
    if kept := [i for i in kept if facts.sites[i] not in facts.relabelled_sites]:
        yield from _check_mixing(
            draws[..., kept], [facts.sites[i] for i in kept], _MIN_ESS_OF_GROUP
        )


def diagnose_run(samples: Mapping[str, Tensor]) -> list[Diagnosis]:
    """Check all chains together, from ``(chains, draws, ...)`` samples."""
    chains, count = next((each.shape[:2] for each in samples.values()), (0, 0))
    has_many, is_long = chains >= _MANY_CHAINS and count >= 4, count >= _MIN_DRAWS
    if not ((has_many or is_long) and (slowest := select_slowest_series(samples))):
        return []
    found = [*_check_mixing(*slowest, _MIN_ESS_OF_RUN)] if is_long else []
    return ([*_check_drift(*slowest)] if has_many else []) + found


def _check_drift(draws: Tensor, sites: Sequence[str]) -> Iterator[Diagnosis]:
    """Report many chains that are still on their way, which R-hat misses if they are short."""
    errors, deviations = measure_drift(draws[:: max(len(draws) // (2 * _MIN_DRAWS), 1)])
    if (drifts := (errors > _DRIFT_ERRORS) & (deviations > _DRIFT_DEVIATIONS)).any():
        yield Diagnosis(
            "drift",
            f"The chains are still drifting in {_format_names(sites, drifts)}: their first and "
            f"last draws differ by {deviations[drifts].max():.2g} standard deviations. Raise "
            "warmup_steps.",
        )


def _check_mixing(draws: Tensor, sites: Sequence[str], min_ess: float) -> Iterator[Diagnosis]:
    """Check the effective sample size and R-hat of ``(draws, chains, series)``."""
    count, size, r_hat, heavy = assess_convergence(draws)
    # A short run has few effective draws by its user's choice, so its threshold is lower.
    too_few = size < min(min_ess, count * min_ess / 2000)
    # A heavy-tailed series mixes through rare, long excursions. Other chains would hardly make up
    # for that, so it is held to the threshold of a whole run.
    too_few |= heavy & (size < min(_MIN_ESS_OF_RUN, count * _MIN_ESS_OF_RUN / 1000))
    if too_few.any() and count >= _MIN_DRAWS_FOR_ESS:
        yield Diagnosis(
            "effective size",
            f"Few effective draws of {_format_names(sites, too_few)}: {size.min():.0f} from "
            f"{count}. Draw more, or raise steps_per_draw. If that does not help, look for a "
            "narrow, curved ridge, for several modes, or for a direction that neither prior nor "
            "data constrain.",
        )
    # Short chains differ by chance, so their threshold is higher.
    disagree = r_hat > max(_MAX_R_HAT, (1 + 80 / len(draws)) ** 0.5)
    if disagree.any():
        yield Diagnosis(
            "r-hat",
            f"Chains, or halves of a chain, disagree about {_format_names(sites, disagree)}: R-hat "
            f"is {r_hat.max():.3g}. The posterior may have several modes; if not, raise "
            "warmup_steps and num_samples.",
        )


def _check_clamps(stats: Mapping[str, np.ndarray], facts: RunFacts) -> Iterator[Diagnosis]:
    if terms := [term - 1 for term in np.unique(stats.get("clamped_term", 0)).tolist() if term]:
        sites = [facts.term_sites[term] for term in terms if term < len(facts.term_sites)]
        yield Diagnosis(
            "clamp",
            f"At some draws the density of {_format_names(sites) or 'a site'} rests on a number "
            "that torch clamps at the edge of its range, or that has reached that edge, such as a "
            "probability of 0 or 1 or a value about to overflow. Pass logits= in place of "
            f"probs={'' if facts.is_float64 else ', use float64'}, or use a prior that keeps off "
            "the edge.",
        )


def _check_marginalization(stats: Mapping[str, np.ndarray], facts: RunFacts) -> Iterator[Diagnosis]:
    if np.any(stats.get("wrong_sum", False)):
        yield Diagnosis(
            "sum",
            f"At some draws, marginalizing {_format_names(facts.marginalized_sites)} gives a wrong "
            "density: the model there mixes their values, as by a sum over a plate. Have them "
            'sampled instead, with infer={"enumerate": None}.',
        )


def _check_stuck_chains(stats: Mapping[str, Tensor], facts: RunFacts) -> Iterator[Diagnosis]:
    """Report a chain whose longest run of rejected draws is a sizeable part of its length."""
    moved = stats["n_accepted"] > 0
    index = torch.arange(1, len(moved) + 1, device="cpu")[:, None]
    longest = int((index - (index * moved).cummax(0).values).max())
    steps = longest * int(stats["n_steps"][0, 0])
    if longest == len(moved) or (longest > len(moved) / 20 and steps > 100):
        yield Diagnosis(
            "stuck",
            f"A chain rejected every proposal for {longest} draws in a row; the slowest sites are "
            f"{_format_names(facts.sites[:4])}. Raise target_accept_prob to 0.9, "
            f"{'' if facts.is_float64 else 'use float64, '}or lower a fixed step_size.",
        )


def _count_boundary_hits(stats: Mapping[str, Tensor]) -> Tensor:
    """Count the steps behind each draw that left the support."""
    return stats["n_impossible"] - stats.get("n_lost_otherwise", 0)


def _check_zero_density(stats: Mapping[str, Tensor]) -> Iterator[Diagnosis]:
    """Report frequent NaN gradients, and a posterior that lies against a boundary."""
    hits, impossible = _count_boundary_hits(stats), stats["n_impossible"]
    if (
        fraction := float((stats.get("n_without_gradient", 0 * hits) > 0).double().mean())
    ) > _RARE_FRACTION:
        yield Diagnosis(
            "gradient",
            f"In {fraction:.1%} of the draws a step met a NaN gradient where the density is "
            "positive, and the chains cannot enter such a region. The usual cause is "
            "torch.where(c, f(x), y) where f has no derivative at an x that it does not use. Write "
            "f(torch.where(c, x, 1)) there. The other is a value that underflows or overflows, "
            "under a very wide prior.",
        )
    fraction = float((hits > 0).double().mean())
    # Steps that are far too long overflow now and then, but more often give a huge, finite error.
    overshoots = (stats.get("n_divergent", impossible) - impossible).clamp(min=0)
    if fraction > 0.5 and hits.sum() > overshoots.sum():
        yield Diagnosis(
            "zero density",
            f"In {fraction:.0%} of the draws a step met a point of zero density, or a NaN, so the "
            "posterior lies against a boundary that may cut it off. If that boundary is not "
            "meant, look for a parameter that leaves its range, an observation that leaves its "
            "support, or a failed Cholesky factorization. If it is, give the site a prior with "
            "that support.",
        )


def _check_modes(stats: Mapping[str, Tensor], facts: RunFacts) -> Iterator[Diagnosis]:
    """Report modes that warm-up found, if the chains missed one or any chain stayed in one."""
    if facts.num_joined_modes:
        log_probs = stats["mode_log_probs"][..., : facts.num_joined_modes].double()
        is_missed, is_unweighed = True, are_jumps_too_rare(log_probs, _MIN_ESS_OF_GROUP)
    elif facts.num_modes > 1 and (nearest := stats.get("nearest_mode")) is not None:
        is_missed = len(nearest.unique()) < facts.num_modes
        is_missed |= any(len(chain.unique()) < 2 for chain in nearest.T)
        is_unweighed = is_missed and not facts.are_relabellings
    else:
        return
    if is_missed and facts.relabelled_sites:
        yield Diagnosis(
            "labels",
            f"The posterior of {_format_names(facts.relabelled_sites)} has separate modes that are "
            "relabellings of one another, by order or by sign. The chains began in one of them, "
            "and any that left it differ only in their labels. What does not depend on the labels "
            "is unaffected. Sort the draws, or break the symmetry (order a mixture's means).",
        )
    if is_unweighed:
        yield Diagnosis(
            "modes",
            f"The posterior of {_format_names(facts.multimodal_sites or facts.sites)} has separate "
            "modes of similar mass, and a chain did not move between them often enough, so their "
            "weights are unknown. Use a prior that selects one mode, or fit each on its own.",
        )


def _check_gradients(stats: Mapping[str, Tensor], facts: RunFacts) -> Iterator[Diagnosis]:
    """Run the tests of ``gradients.py`` on the watched coordinates whose density is smooth."""
    not_smooth = (*facts.piecewise_constant_sites, *facts.discrete_sites)
    smooth = [i for i, site in enumerate(facts.sites) if site not in not_smooth]
    # Under sweeps, only some of the draws have a gradient.
    has_gradient = ~stats["watched_gradient"].isnan().all(-1).all(-1)
    if not smooth or has_gradient.sum() < _MIN_DRAWS:
        return
    sites = [facts.sites[i] for i in smooth]
    draws = [
        stats[name][has_gradient][..., smooth].double() for name in ("watched", "watched_gradient")
    ]
    # A discrete indicator changes a scale in one jump, which looks like a funnel but has no neck.
    may_narrow = torch.tensor(
        [site not in facts.sites_near_discrete for site in sites], device="cpu"
    )
    if (narrow := gradients.is_in_funnel(*draws) & may_narrow).any():
        yield Diagnosis(
            "funnel",
            f"The scale of {_format_names(sites, narrow)} changes by orders of magnitude across "
            "the posterior, as in a funnel, whose ends a chain explores slowly or not at all. "
            + _advise_on_geometry(facts),
        )
    if not facts.metropolis:
        return
    # This is about the fraction of the posterior's width that a chain crosses in one draw.
    crossed = min(1.0, float(stats["step_size"][0, 0] * stats["n_steps"][0, 0]))
    slack = _BOUNDARY_TERM * float(_count_boundary_hits(stats).double().mean()) / crossed
    if (off := gradients.fails_stein_test(draws[0], draws[1], slack)).any():
        yield Diagnosis(
            "identity",
            f"The draws of {_format_names(sites, off)} violate Stein's identities E[∇U] = 0 and "
            "E[x·∇U] = 1, where U is the negative log density, so part of the posterior may be "
            "missing. An improper posterior has this effect, and so, harmlessly, has a jump in the "
            "density. " + _advise_on_geometry(facts),
        )
    if (short := gradients.misses_curved_tail(draws[0], draws[1], slack)).any():
        yield Diagnosis(
            "curved tail",
            f"The posterior of {_format_names(sites, short)} follows a narrow, curved ridge, and "
            "the draws stop short of its ends, so they understate its spread. "
            + _advise_on_geometry(facts),
        )


def _advise_on_geometry(facts: RunFacts) -> str:
    """Return advice for a hard posterior that fits what became of its reparameterization."""
    advice = (
        "Try target_accept_prob=0.9, more warmup_steps, or priors that rule out extreme scales."
    )
    if facts.reparam_failed_at:
        return (
            f"pyro_hams could not reparameterize {_format_names(facts.reparam_failed_at)}, which "
            f"is a fault of the package, and so sampled the model as it is written. {advice}"
        )
    if facts.reparameterized_sites:
        names = _format_names(facts.reparameterized_sites)
        return f"The sampler has already reparameterized {names}. {advice}"
    if facts.arguments_against_reparam:
        arguments = ", and ".join(facts.arguments_against_reparam)
        return f"Leave out {arguments}: the sampler then non-centres such sites by itself."
    return advice


def _check_run_facts(facts: RunFacts) -> Iterator[Diagnosis]:
    """Report the problems that are known without looking at the draws."""
    if facts.piecewise_constant_sites:
        yield Diagnosis(
            _PIECEWISE_CONSTANT, describe_piecewise_constant(facts.piecewise_constant_sites)
        )
    if facts.reparam_failed_at and facts.retuned_at:
        yield Diagnosis(
            "reparameterization",
            f"pyro_hams's own reparameterization of {_format_names(facts.reparam_failed_at)} "
            f"failed a check after {facts.retuned_at} draws, which may miss part of the posterior. "
            "This is a fault of the package, and not of the model. The later draws were made "
            "without it. Drop the earlier ones, or run again with reparameterize=False.",
        )
    if not facts.is_search_finished:
        yield Diagnosis(
            "search",
            "The posterior has many modes, and the search was still finding new ones when its "
            "budget ended. A better one may have been missed, which R-hat cannot show. Raise "
            "warmup_steps or max_tree_depth, or narrow the prior.",
        )
    if facts.warmup_cut_short:
        yield Diagnosis(
            "budget",
            "Warm-up needed more gradients than warmup_steps and max_tree_depth allow, so the "
            "chains may be badly tuned or not yet in the posterior's bulk. Raise either.",
        )
    if facts.coarse_sites or facts.energy_noise > _MAX_ENERGY_NOISE:
        yield _diagnose_rounding(facts.coarse_sites or facts.sites, facts)
    if not facts.matches_model:
        yield Diagnosis(
            "trace",
            "The traced model no longer matches the Python model. Its data or parameters may have "
            "changed during the run, or it uses a latent where no trace can follow, as in another "
            "thread. Run again with jit_compile=False.",
        )


def _diagnose_rounding(sites: Sequence[str], facts: RunFacts) -> Diagnosis:
    advice = "Centre and rescale the model"
    if not facts.is_float64:
        advice += ", or use float64 (torch.set_default_dtype, and .double() on the data)"
    return Diagnosis(
        "precision",
        f"Rounding errors are as large as the features of the posterior of {_format_names(sites)}. "
        f"{advice}.",
    )


def _format_names(sites: Sequence[str], selected: Tensor | None = None) -> str:
    """List the first few distinct sites, of all or of the ``selected`` ones."""
    flags = [True] * len(sites) if selected is None else selected.tolist()
    names = list(dict.fromkeys(site for site, flag in zip(sites, flags, strict=True) if flag))
    return ", ".join(map(repr, names[:6])) + (" and others" if len(names) > 6 else "")
