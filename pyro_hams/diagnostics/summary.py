"""The figures behind ``diagnostics()`` and ``summary()``, for ``(chains, draws, ...)`` samples.

They equal Pyro's. Pyro's effective sample size needs memory that is quadratic in the number of
draws, whereas this module holds only one block of a site's entries at a time.
"""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from pyro.ops import stats
from torch import Tensor

from pyro_hams.devices import find_median

Columns = dict[str, Tensor]

_ELEMENTS_PER_BLOCK = 2**19  # The Fourier transforms hold about ten copies of a block.
_MIN_DRAWS = 4  # Split R-hat needs a variance from each half of a chain.
_MIN_LABEL_WIDTH, _COLUMN_WIDTH = 10, 9  # These are the widths in Pyro's table.


def diagnose_sites(samples: Mapping[str, Tensor]) -> dict[str, Columns]:
    """Return each site's effective sample size and split R-hat."""
    return {name: _compute_by_block(_diagnose, draws) for name, draws in samples.items()}


def print_summary(samples: Mapping[str, Tensor], prob: float) -> None:
    """Print a row for each entry of each site. Intervals hold the fraction ``prob`` of draws."""
    rows = []
    for name, draws in samples.items():
        columns = _compute_by_block(lambda block: _summarize(block, prob), draws)
        table = torch.stack(list(columns.values()), -1).cpu().numpy()
        for index in np.ndindex(*draws.shape[2:]):
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            rows.append((label, [f"{figure:.2f}" for figure in table[index]]))
    if not rows:
        return
    # Pyro leaves room for brackets after the name of a scalar site too.
    width = max(_MIN_LABEL_WIDTH, *(len(label) + 2 * (label in samples) for label, _ in rows))
    print()
    for label, cells in [("", list(columns)), *rows]:
        print(label.rjust(width), *(cell.rjust(_COLUMN_WIDTH) for cell in cells))
    print()


def _compute_by_block(compute: Callable[[Tensor], Columns], draws: Tensor) -> Columns:
    """Apply ``compute`` to ``(chains, draws, entries)`` blocks, and restore the site's shape."""
    shape = draws.shape[2:]
    entries = draws.reshape(*draws.shape[:2], shape.numel())
    width = max(1, _ELEMENTS_PER_BLOCK // max(1, draws.shape[:2].numel()))
    dtype = torch.promote_types(draws.dtype, torch.float32)  # Discrete sites may hold integers.
    parts = [compute(block.to(dtype)) for block in entries.split(width, -1)]
    return {key: torch.cat([part[key] for part in parts]).reshape(shape) for key in parts[0]}


def _summarize(block: Tensor, prob: float) -> Columns:
    pooled = block.flatten(0, 1)
    lower, upper = stats.hpdi(pooled, prob)
    return {
        "mean": pooled.mean(0),
        "std": pooled.std(0),
        "median": find_median(pooled),
        f"{50 * (1 - prob):.1f}%": lower,
        f"{50 * (1 + prob):.1f}%": upper,
        **_diagnose(block),
    }


def _diagnose(block: Tensor) -> Columns:
    if block.shape[1] < _MIN_DRAWS:
        return dict.fromkeys(("n_eff", "r_hat"), block.new_full(block.shape[2:], torch.nan))
    return {"n_eff": _estimate_effective_size(block), "r_hat": stats.split_gelman_rubin(block)}


def _estimate_effective_size(block: Tensor) -> Tensor:
    """Use Stan's autocorrelation across chains, and Geyer's initial monotone sequence."""
    chains, length, _ = block.shape
    covariance = stats.autocovariance(block, dim=1).mean(0)
    within = total = covariance[0]
    if chains > 1:
        within, total = within * length / (length - 1), total + block.mean(1).var(0)
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    monotone = pairs[1:].clamp(min=0).cummin(0).values
    return chains * length / (2 * (pairs[0] + monotone.sum(0)) - 1)
