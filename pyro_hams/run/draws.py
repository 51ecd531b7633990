"""Turn a record of the sampler's steps into draws of the user's model, with their statistics."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.adaptation.settings import Settings
from pyro_hams.adaptation.window import acceptance_probability
from pyro_hams.diagnostics.outcomes import summarize_steps
from pyro_hams.mcmc.loops.python import StepRecord
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.target.target import Target

# A draw is flagged if its latent field is narrower than this many floating-point spacings. The
# reparameterized density is cut off where the field is narrower than one spacing.
_NEAR_ROUNDING = 4
# This bounds a batch of repeated rows, which are copied only as they are needed.
_ELEMENTS_PER_BATCH = 2**21


class Draws(NamedTuple):
    """This holds consecutive draws as ``(rows, chains, ...)`` tensors, usually a row for each.

    The user sets the number of warm-up draws, but adaptation may record fewer rows than that. The
    rows are then repeated, and ``rows`` gives the row of each draw, so that draws which nobody
    reads take no memory.
    """

    values: Tensor  # These are the constrained values of the latent sites, concatenated.
    stats: dict[str, Tensor]
    rows: Tensor | None = None

    @property
    def length(self) -> int:
        return len(self.values if self.rows is None else self.rows)

    def expand_rows(self) -> Iterator["Draws"]:
        """Yield the same draws in batches of bounded size, with a row for each draw."""
        if self.rows is None:
            yield self
            return
        for rows in self.rows.split(max(1, _ELEMENTS_PER_BATCH // max(1, self.values[0].numel()))):
            yield Draws(self.values[rows], {name: each[rows] for name, each in self.stats.items()})


def make_draws(
    target: Target,
    settings: Settings,
    tuning: Tuning,
    record: StepRecord,
    rows: Tensor | slice,
) -> Draws:
    """Return the given rows of ``record`` as constrained values and statistics.

    ``lp`` is the log density in the model's unconstrained coordinates, whatever the
    reparameterization. The other statistics summarize all the steps that were thinned to a draw.
    """
    position, lp = record.position[rows], -record.potential[rows]
    energy_error = record.energy_error.unflatten(0, (len(record.position), -1))[rows]
    accepted = record.accepted.unflatten(0, (len(record.position), -1))[rows]
    flat, extra_stats = position.flatten(0, 1), {}
    if target.transforms:
        recorded = [each[rows].flatten(0, 1) for each in record.in_model]
        flat, log_det, width = recorded or target.to_model(flat)
        lp, extra_stats = (
            lp - log_det.view_as(lp),
            {"near_rounding": width.view_as(lp) < _NEAR_ROUNDING},
        )
    values = target.model.values(flat).unflatten(0, position.shape[:2])
    probability = (
        acceptance_probability(energy_error)
        if settings.metropolis
        else energy_error.isfinite().to(lp)
    )
    gradients = energy_error.shape[1]
    if settings.scheme.form.gradients_at == "shifted":
        # Each step takes two gradients, except that of a sweep on the hyperparameters.
        sweeps = gradients // tuning.proposals_per_step if tuning.sweep else 0
        gradients = 2 * gradients - sweeps
    stats = {
        "lp": lp,
        "step_size": torch.full_like(lp, tuning.step_size),
        "n_steps": torch.full_like(lp, gradients, dtype=torch.int64),
        "acceptance_rate": probability.mean(1),
        **summarize_steps(energy_error, accepted),
        **extra_stats,
    }
    if settings.keep_momentum:
        stats["momentum"] = record.momentum[rows]
    return Draws(values, stats)


def make_warmup_draws(
    target: Target, settings: Settings, rounds: Sequence[tuple[Tuning, StepRecord]], count: int
) -> Draws:
    """Make exactly ``count`` warm-up draws from the rows that some rounds of adaptation recorded.

    Each round comes with its tuning. The rows are picked at even intervals that end at the last
    row, and are repeated if there are too few.
    """
    columns = zip(*(trees.tensors(record) for _, record in rounds), strict=True)
    record = trees.map_tensors(lambda _: torch.cat(next(columns)), rounds[0][1])
    step_sizes = [
        tuning.step_size for tuning, record in rounds for _ in range(len(record.position))
    ]
    spaced_rows = torch.linspace(len(step_sizes) - 1, 0, count, device=record.position.device).flip(
        0
    )
    distinct, repeats = spaced_rows.round().long().unique(return_inverse=True)
    values, stats, _ = make_draws(target, settings, rounds[0][0], record, distinct)
    stats["step_size"][:] = record.potential.new_tensor(step_sizes)[distinct, None]
    return Draws(values, stats, repeats)
