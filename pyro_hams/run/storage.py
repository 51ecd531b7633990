"""This module stores the draws of all chains, in tensors that are allocated only once."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import Transform

from pyro_hams.adaptation.settings import Settings
from pyro_hams.memory import measure_memory
from pyro_hams.model.layout import Layout
from pyro_hams.run.draws import Draws

# One draw's statistics take about this much, including the monitored coordinates and their
# gradients.
_STATISTICS_BYTES = 350
_USABLE_FRACTION = 0.85


class Table:
    """A table holds named ``(chains, draws, ...)`` tensors, each allocated at its first write."""

    def __init__(self, chains: int, draws: int) -> None:
        self.columns: dict[str, Tensor] = {}
        self._shape = chains, draws

    def write(self, chains: slice, first: int, block: Mapping[str, Tensor]) -> None:
        """Store a ``(draws, chains, ...)`` block, dropping any draws beyond the last."""
        for name, values in block.items():
            if name not in self.columns:
                self.columns[name] = values.new_zeros(*self._shape, *values.shape[2:])
            destination = self.columns[name][chains, first : first + len(values)]
            destination.copy_(values[: destination.shape[1]].transpose(0, 1))

    def read(self, chains: slice, first: int, last: int) -> dict[str, Tensor]:
        return {name: values[chains, first:last] for name, values in self.columns.items()}


class Storage:
    """A storage holds the samples and statistics of a run, in separate tables for warm-up.

    Its methods number the draws from the start of warm-up. Construction raises ``MemoryError`` if
    the draws would not fit, so that the run fails before it has done any sampling.
    """

    def __init__(
        self,
        layout: Layout,
        saved: Sequence[str],
        settings: Settings,
        chains: int,
        warmup_steps: int,
        num_samples: int,
    ) -> None:
        self.warmup_steps, self.num_samples, self.saved = warmup_steps, num_samples, saved
        self._layout, self._keeps_warmup = layout, settings.keep_warmup
        latents = [latent for latent in layout.latents if latent.name in saved]
        per_draw = sum(latent.shape.numel() * latent.dtype.itemsize for latent in latents)
        per_draw += settings.keep_momentum * layout.dim * layout.dtype.itemsize + _STATISTICS_BYTES
        draws = num_samples + settings.keep_warmup * warmup_steps
        _check_memory(chains * draws * per_draw, chains, draws, layout.device)
        self.tables = {
            "samples": Table(chains, num_samples),
            "stats": Table(chains, num_samples),
            "warmup_samples": Table(chains, warmup_steps),
            "warmup_stats": Table(chains, warmup_steps),
        }
        for latent in latents:
            empty = torch.empty(0, chains, *latent.shape, dtype=latent.dtype, device=layout.device)
            self.tables["samples"].write(slice(None), 0, {latent.name: empty})

    def write(
        self, chains: slice, first: int, draws: Draws, transforms: Mapping[str, Transform]
    ) -> None:
        """Store the saved sites and the statistics of ``draws``, numbered from ``first``."""
        prefix = "warmup_" if first < self.warmup_steps else ""
        if prefix and not self._keeps_warmup:
            return
        row = first if prefix else first - self.warmup_steps
        for batch in draws.expand_rows():
            sites = self._layout.split_values(batch.values)
            saved = {name: transforms[name].inv(sites[name]) for name in self.saved}
            self.tables[prefix + "samples"].write(chains, row, saved)
            self.tables[prefix + "stats"].write(chains, row, batch.stats)
            row += batch.length

    def list_essential_columns(self) -> list[tuple[str, str]]:
        """Return the table and name of each column that every release stores for all draws."""
        columns = [("stats", "lp"), *(("samples", name) for name in self.saved)]
        return columns + [("warmup_" + t, name) for t, name in columns if self._keeps_warmup]

    def find_first_row(self, table: str, draw: int) -> int:
        """Return the first row of ``table`` whose draw has the number ``draw`` or a higher one."""
        if table.startswith("warmup_"):
            return min(draw, self.warmup_steps)
        return max(draw - self.warmup_steps, 0)

    def read(self, chains: slice, first: int, last: int) -> dict[str, dict[str, Tensor]]:
        """Return each table's ``(chains, draws, ...)`` part of the draws ``first:last``."""
        return {
            name: table.read(
                chains, self.find_first_row(name, first), self.find_first_row(name, last)
            )
            for name, table in self.tables.items()
        }


def measure_free_bytes(device: torch.device) -> int:
    """Return the number of bytes that can still be allocated on ``device``."""
    if device.type == "cuda":
        # CUDA counts as used the blocks that torch has freed and cached for reuse.
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return measure_memory().free


def _check_memory(needed: int, chains: int, draws: int, device: torch.device) -> None:
    if needed > _USABLE_FRACTION * (free := measure_free_bytes(device)):
        raise MemoryError(
            f"{chains:,} chains of {draws:,} draws need {needed / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. Keep fewer sites with save_params, lower num_samples "
            "(a larger steps_per_draw makes each draw worth more) or num_chains, or use Pyro's "
            "StreamingMCMC, which keeps no draws."
        )
