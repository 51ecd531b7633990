"""The checks behind ``SamplingWarning``. docs/troubleshooting.md explains each message.

Statistics are ``(draws, chains, ...)`` arrays.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.autocorrelation import integrated_time, slowest_series
from pyro_hams.errors import SamplingWarning, warn

_FEWEST_DRAWS = 20
_MOST_SERIES = 64
_RHAT = 1.05
_FUNNEL_RATIO = 6.0  # A Gaussian has 1.4, a latent Gaussian process 2.5, and funnels 10 or more.
_VIRIAL_ERRORS = 5.0
_ENOUGH_FOR_A_CHAIN, _ENOUGH_FOR_A_RUN = 50, 150
_HEAVY_TAILS = 12.0  # A Gaussian has 3.8, a Student's t with 3 degrees 7.6, and a Cauchy 64.


class Watch(NamedTuple):
    """Facts about a run that its draws do not show."""

    sites: tuple[str, ...]  # The site of each watched coordinate
    has_gradients: bool
    metropolis: bool
    num_modes: int
    multimodal_sites: tuple[str, ...]
    coarse_sites: tuple[str, ...]  # Those narrower than their dtype can resolve
    energy_noise: float
    matches_model: bool
    is_float64: bool = False  # Of every latent site
    whitened_sites: tuple[str, ...] = ()  # Those that the sampler has itself reparameterised
    staircase_sites: tuple[str, ...] = ()
    warmup_cut_short: bool = False  # By the work that warmup_steps and max_tree_depth allow


class Finding(NamedTuple):
    kind: str
    text: str


def warn_about(findings: Iterable[Finding], subject: str = "this run") -> None:
    """Raise one warning, with the first finding of each kind."""
    if texts := one_of_each_kind(findings):
        lines = "".join(f"\n- {finding.text}" for finding in texts)
        message = f"The draws of {subject} may not represent the posterior.{lines}"
        warn(message, SamplingWarning)


def one_of_each_kind(findings: Iterable[Finding]) -> list[Finding]:
    first: dict[str, Finding] = {}
    for finding in findings:
        first.setdefault(finding.kind, finding)
    return list(first.values())


def chain_findings(stats: Mapping[str, np.ndarray], watch: Watch) -> list[Finding]:
    """Check chains that share a tuning, from their statistics and watched coordinates."""
    found = list(_precision(watch))
    if len(stats.get("lp", ())) >= _FEWEST_DRAWS:
        tensors = {name: torch.from_numpy(np.asarray(values)) for name, values in stats.items()}
        positions = tensors["watched"].double()
        found += _stuck(tensors, watch)
        found += _unvisited_modes(tensors, watch)
        if watch.has_gradients:
            gradients = tensors["watched_gradient"].double()
            found += _funnel(positions, gradients, watch)
            if watch.metropolis and not tensors["n_impossible"].any():
                found += _virial(positions, gradients, watch)
        found += _poor_mixing(positions, watch.sites, _ENOUGH_FOR_A_CHAIN)
    return found


def run_findings(samples: Mapping[str, Tensor]) -> list[Finding]:
    """Check all chains together, from ``(chains, draws, ...)`` samples."""
    series, sites = [], []
    for name, values in samples.items():
        if values.shape[1] < _FEWEST_DRAWS or not values.numel():
            continue
        flat = values.reshape(*values.shape[:2], -1).transpose(0, 1)
        for part in flat.split(max(_MOST_SERIES, 2**24 // (flat.shape[0] * flat.shape[1])), -1):
            # Constant entries, such as those above a Cholesky factor's diagonal, do not mix.
            varies = (part.amax((0, 1)) > part.amin((0, 1))).nonzero()[:, 0]
            part = part if len(varies) == part.shape[-1] else part[..., varies]
            series.append(part[..., slowest_series(part, _MOST_SERIES // 4)].double().cpu())
            sites += [name] * series[-1].shape[-1]
    if not sites:
        return []
    draws = torch.cat(series, -1)
    chosen = slowest_series(draws, _MOST_SERIES)
    return list(_poor_mixing(draws[..., chosen], [sites[i] for i in chosen], _ENOUGH_FOR_A_RUN))


def _poor_mixing(draws: Tensor, sites: Sequence[str], enough: float) -> Iterator[Finding]:
    """Low effective sample size or high R-hat, of the draws or of their distance from centre."""
    half = len(draws) // 2
    halves = torch.cat([draws[:half], draws[half : 2 * half]], 1)
    count = halves.shape[0] * halves.shape[1]
    sample = halves.flatten(0, 1)[:: max(1, count // 2000) | 1]
    centre = sample.median(0).values
    distances = (sample - centre).abs()
    typical = distances.median(0).values
    # Squashing does the job of ranks: heavy tails then cannot hide or fake slow mixing.
    squashed = ((halves - centre) / (2 * typical + 1e-300)).atan()
    both = torch.cat([squashed, squashed.abs()], -1)
    size = (count / integrated_time(both, pooled=True)).view(2, -1).amin(0)
    between = both.mean(0).var(0) / both.var(0).mean(0)
    r_hat = (
        ((half - 1) / half + between).sqrt().nan_to_num(torch.inf, torch.inf).view(2, -1).amax(0)
    )

    # Other chains would hardly make up for one that is slow through rare, long excursions.
    heavy = distances.quantile(0.99, dim=0) > _HEAVY_TAILS * typical
    # A short run has few effective draws by its user's choice; flag only much worse than usual.
    too_few = size < min(enough, count * enough / 2000)
    too_few |= heavy & (size < min(_ENOUGH_FOR_A_RUN, count * _ENOUGH_FOR_A_RUN / 1000))
    if too_few.any() and count >= 200:
        yield Finding(
            "effective size",
            f"Few effective draws of {_names(sites, too_few)}: {size.min():.0f} from {count}. "
            "Draw more, or raise steps_per_draw. If that does not help, look for a funnel (try a "
            "non-centred form), for several modes, or for a direction that neither prior nor data "
            "constrain.",
        )
    disagree = r_hat > max(_RHAT, (1 + 40 / half) ** 0.5)
    if disagree.any():
        yield Finding(
            "r-hat",
            f"Chains, or halves of a chain, disagree about {_names(sites, disagree)}: R-hat is "
            f"{r_hat.max():.3g}. The posterior may have several modes; if not, raise warmup_steps "
            "and num_samples.",
        )


def _stuck(stats: Mapping[str, Tensor], watch: Watch) -> Iterator[Finding]:
    moved = stats["n_accepted"] > 0
    index = torch.arange(1, len(moved) + 1, device="cpu")[:, None]
    longest = int((index - (index * moved).cummax(0).values).max())
    steps = longest * int(stats["n_steps"][0, 0])
    if longest == len(moved) or (longest > len(moved) / 20 and steps > 100):
        yield Finding(
            "stuck",
            f"A chain rejected every proposal for {longest} draws in a row; the slowest sites are "
            f"{_names(watch.sites[:4])}. Raise target_accept_prob to 0.9, lower a fixed step_size, "
            "use float64, or try a non-centred form.",
        )


def _unvisited_modes(stats: Mapping[str, Tensor], watch: Watch) -> Iterator[Finding]:
    if watch.num_modes > 1 and any(len(chain.unique()) < 2 for chain in stats["nearest_mode"].T):
        yield Finding(
            "modes",
            f"The posterior of {_names(watch.multimodal_sites or watch.sites)} has separate modes "
            "of similar mass, and a chain stayed in one of them, so their weights are unknown. "
            "Break the symmetry (order a mixture's means), or use a prior that selects one mode.",
        )


def _funnel(positions: Tensor, gradients: Tensor, watch: Watch) -> Iterator[Finding]:
    """In a funnel the scale changes by orders of magnitude, and so does the gradient."""
    every = max(1, gradients[..., 0].numel() // 20_000) | 1
    places, sizes = positions.flatten(0, 1)[::every], gradients.flatten(0, 1)[::every]
    levels = sizes.new_tensor([0.005, 0.25, 0.5, 0.75, 0.995])
    low, lower, _, upper, high = sizes.quantile(levels, dim=0)
    # A neck throws gradients of both signs; one-sided tails are only skewness.
    ratio = torch.minimum(high - upper, lower - low) / (upper - lower)
    # So do steep walls around a flat floor, but only at the two ends of the coordinate's range.
    left, right = places.quantile(sizes.new_tensor([0.05, 0.95]), dim=0)
    walls = (((sizes > high) & (places < right)) | ((sizes < low) & (places > left))).sum(0) == 0
    narrow = (ratio > _FUNNEL_RATIO) & (upper > lower) & ~walls
    if narrow.any():
        yield Finding(
            "funnel",
            f"The scale of {_names(watch.sites, narrow)} changes by orders of magnitude across the "
            "posterior, as in a funnel, whose ends a chain explores slowly or not at all. Try a "
            "non-centred form, such as poutine.reparam with LocScaleReparam(0.0).",
        )


def _virial(positions: Tensor, gradients: Tensor, watch: Watch) -> Iterator[Finding]:
    """E[g] = 0 and E[x g] = 1 in each coordinate, unless the chain leaves part of the mass out."""
    series = torch.cat([gradients, (positions - positions.mean((0, 1))) * gradients - 1], -1)
    count = series.shape[0] * series.shape[1]
    time = integrated_time(series, pooled=True).clamp(min=1)
    errors = series.mean((0, 1)).abs() / (series.var((0, 1)) * time / count).sqrt()
    off = (errors > _VIRIAL_ERRORS + 300 * time / count).view(2, -1).any(0)
    if off.any():
        yield Finding(
            "identity",
            f"The draws of {_names(watch.sites, off)} break the identities E[∇U] = 0 and "
            "E[x·∇U] = 1, so part of the posterior may be missing, or the posterior is improper. "
            "Try a non-centred form or a proper prior. A jump in the density also has this effect.",
        )


def _precision(watch: Watch) -> Iterator[Finding]:
    if watch.coarse_sites or watch.energy_noise > 0.5:
        sites = _names(watch.coarse_sites or watch.sites)
        yield Finding(
            "precision",
            f"Rounding errors are as large as the features of the posterior of {sites}. Use "
            "float64 (torch.set_default_dtype(torch.float64), and .double() on the data), or "
            "centre and rescale the model.",
        )
    if not watch.matches_model:
        yield Finding(
            "trace",
            "The traced model no longer matches the Python model, whose data or parameters may "
            "have changed during the run. Run again with jit_compile=False.",
        )


def _names(sites: Sequence[str], chosen: Tensor | None = None) -> str:
    flags = [True] * len(sites) if chosen is None else chosen.tolist()
    names = list(dict.fromkeys(site for site, flag in zip(sites, flags, strict=True) if flag))
    return ", ".join(map(repr, names[:6])) + (" and others" if len(names) > 6 else "")
