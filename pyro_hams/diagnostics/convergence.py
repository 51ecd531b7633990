"""Estimate the effective sample size and R-hat quickly enough to check every run.

Only the series that seem to mix most slowly are assessed. The method resembles that of Vehtari et
al. (2021), "Rank-normalization, folding, and localization": chains are split in halves, and each
series is also folded about its median. An arctangent takes the place of rank normalization.
"""

from collections.abc import Mapping
from math import exp
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.autocorrelation import estimate_autocorrelation_time, find_slowest_series

_MAX_SERIES = 64
_ELEMENTS_AT_ONCE = 2**24
# Long runs are thinned to about these sizes, for screening and for the assessment, but no chain to
# below the last. Only series that mix badly are of interest, and thinning hides little of that.
_SCREENED_ELEMENTS, _JUDGED_DRAWS, _MIN_THINNED_LENGTH = 2**22, 2**15, 96
# Tails are heavy if 1% of the draws lie over this many median absolute deviations from the median.
# That quantile is 3.8 for a Gaussian, 7.6 for a Student's t with 3 degrees, and 64 for a Cauchy.
_HEAVY_TAILS = 12.0


class Convergence(NamedTuple):
    """For each series, the worse of the figures for its plain and its folded draws."""

    total: int  # This counts the draws of all chains, before any thinning here.
    effective: Tensor
    r_hat: Tensor
    has_heavy_tails: Tensor


def assess_convergence(draws: Tensor) -> Convergence:
    """Assess draws shaped ``(draws, chains, series)``, with each chain split in halves."""
    total = draws[..., 0].numel()
    draws = _thin(draws, total // _JUDGED_DRAWS)
    half = len(draws) // 2
    halves = torch.cat([draws[:half], draws[half : 2 * half]], 1)
    count = halves.shape[0] * halves.shape[1]
    sample = halves.flatten(0, 1)[:: max(1, count // 2000) | 1]
    centre = sample.median(0).values
    distances = (sample - centre).abs()
    typical = distances.median(0).values
    # A discrete series may sit at its centre most of the time, and is then measured in whole steps.
    typical = torch.where((typical == 0) & (sample == sample.round()).all(0), 1, typical)
    # The arctangent bounds the series as ranks would, so heavy tails cannot hide or fake slow
    # mixing.
    squashed = ((halves - centre) / (2 * typical + 1e-300)).atan()
    both = torch.cat([squashed, squashed.abs()], -1)
    effective = count / estimate_autocorrelation_time(both, pooled=True)
    between = both.mean(0).var(0) / both.var(0).mean(0)
    r_hat = ((half - 1) / half + between).sqrt().nan_to_num(torch.inf, torch.inf)
    heavy = (distances > _HEAVY_TAILS * typical).sum(0) > len(distances) / 100
    return Convergence(total, effective.view(2, -1).amin(0), r_hat.view(2, -1).amax(0), heavy)


def measure_drift(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Compare the chains' first and last quarters, in ``(draws, chains, series)`` of many chains.

    Return each series' change in standard errors, and in standard deviations. Chains at equilibrium
    keep their distribution however slowly they mix, and they are independent, so the test needs no
    autocorrelation time. Like R-hat it uses ranks, plain and folded.
    """
    flat, quarter = draws.flatten(0, 1), max(len(draws) // 4, 1)
    ordered = flat.T.sort().values.contiguous()
    ranks = torch.searchsorted(ordered, flat.T.contiguous()).T.reshape(draws.shape).double()
    both = torch.stack([ranks, (ranks - ranks.mean((0, 1))).abs()], -1)
    changes = both[-quarter:].mean(0) - both[:quarter].mean(0)
    scores = (changes.mean(0) / changes.std(0) * len(changes) ** 0.5).abs().nan_to_num()
    sizes = (changes.mean(0) / both.std((0, 1))).abs().nan_to_num()
    return scores.amax(-1), sizes.amax(-1)


def are_jumps_too_rare(log_probs: Tensor, min_ess: float) -> bool:
    """Return whether the modes' weights are in doubt, from their log probabilities at each draw.

    ``log_probs`` is shaped ``(draws, chains, modes)``. A mode that a chain never reaches may have
    no mass, or a shape that the jumps do not fit. In the second case its log probability varies
    widely, and the mean of a log-normal with that spread shows the mass that rare draws would give
    it.
    """
    probs, negligible = log_probs.exp(), exp(-thresholds.NEGLIGIBLE_LOG_MASS)
    finite = log_probs.where(log_probs.isfinite(), torch.nan)
    centre = finite.nanmean(0)
    projected = (centre + (finite - centre).square().nanmean(0) / 2).exp().nan_to_num(1.0)
    if ((probs.sum(0) < 1) & (projected > max(negligible, 10 / len(probs)))).any():
        return True
    # A probability that hardly varies gives the weight precisely, however slowly it changes.
    varying = probs[..., probs.std((0, 1)) > negligible]
    if not varying.shape[-1]:
        return False
    count, effective, _, _ = assess_convergence(varying)
    return bool(effective.min() < min(min_ess, count * min_ess / 2000))


def select_slowest_series(samples: Mapping[str, Tensor]) -> tuple[Tensor, list[str]] | None:
    """Return the series that seem to mix most slowly and the site of each, or None if none varies.

    The samples are shaped ``(chains, draws, ...)``, and the result ``(draws, chains, series)``.
    """
    series, sites = [], []
    for name, values in samples.items():
        if not values.numel():
            continue
        flat = values.reshape(*values.shape[:2], -1).transpose(0, 1)
        screened = _thin(flat, flat.numel() // _SCREENED_ELEMENTS)
        width = max(_MAX_SERIES, _ELEMENTS_AT_ONCE // screened[..., 0].numel())
        for whole, part in zip(flat.split(width, -1), screened.split(width, -1), strict=True):
            # Discrete sites may be integers.
            part = part if part.is_floating_point() else part.float()
            # Constant entries, such as those above a Cholesky factor's diagonal, do not mix.
            varies = (part.amax((0, 1)) > part.amin((0, 1))).nonzero()[:, 0]
            part = part if len(varies) == part.shape[-1] else part[..., varies]
            slowest = varies[find_slowest_series(part, _MAX_SERIES // 4)]
            series.append(whole[..., slowest].cpu().double())
            sites += [name] * series[-1].shape[-1]
    if not sites:
        return None
    draws = torch.cat(series, -1)
    slowest = find_slowest_series(draws, _MAX_SERIES)
    return draws[..., slowest], [sites[i] for i in slowest.tolist()]


def _thin(draws: Tensor, factor: int) -> Tensor:
    """Thin by about ``factor``. The stride is odd, since an antithetic chain alternates."""
    return draws[:: min(factor, len(draws) // _MIN_THINNED_LENGTH) | 1]
