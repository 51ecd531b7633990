"""Where each latent site lies in a flat vector."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Latent:
    """A site that is sampled. A simplex, for one, has fewer free coordinates than values."""

    name: str
    shape: torch.Size
    free_shape: torch.Size
    free_dtype: torch.dtype
    is_discrete: bool = False  # Its coordinates are whole numbers: see ``lattices.py``.
    period: int | None = None  # They run from zero to below this, in every run of the model.
    is_label: bool = False
    # The total of each multinomial in a batch, as it was at the start. It only guides proposals,
    # which stay exact where the total is itself latent.
    totals: tuple[float, ...] = field(default=(), compare=False)

    @property
    def dtype(self) -> torch.dtype:
        """That of its values."""
        return torch.int64 if self.is_label else self.free_dtype


@dataclass(frozen=True)
class Conventions:
    """How the model is run. Whoever runs it again at a stored position must do the same."""

    # Angles and chains of transforms keep Pyro's coordinates: those of version 1 checkpoints, and
    # of a preconditioner that the user built.
    pyro_coordinates: bool = False
    # The GPU that holds the data, to which every site is moved.
    device: torch.device | None = None
    # The model makes tensors without naming a device, and mixes them with its data.
    device_is_default: bool = False
    # Off for a run that began in a version 2 checkpoint: see ``edges.py``.
    shifts_intervals: bool = True
    # Off for a model that differentiates with respect to a probability: see ``faithful.py``.
    exact_logs: bool = True
    # The discrete sites that are part of the position. All others are summed out.
    sampled: frozenset[str] = frozenset()
    # The operations and families that meet a term such as 0 log 0: see ``singularities.py``.
    guarded: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Layout:
    """Latent sites in order of name. A *position* holds their unconstrained coordinates."""

    latents: tuple[Latent, ...]
    device: torch.device
    conventions: Conventions = field(default_factory=Conventions)

    @cached_property
    def dtype(self) -> torch.dtype:
        return reduce(torch.promote_types, (latent.free_dtype for latent in self.latents))

    @cached_property
    def energy_dtype(self) -> torch.dtype:
        """Energies are long sums whose differences matter, so they get float64 where it exists."""
        try:
            return torch.empty(0, dtype=torch.float64, device=self.device).dtype
        except (TypeError, RuntimeError):  # Apple's MPS, for one, has none.
            return self.dtype

    @cached_property
    def free_sizes(self) -> list[int]:
        return [latent.free_shape.numel() for latent in self.latents]

    @cached_property
    def sizes(self) -> list[int]:
        return [latent.shape.numel() for latent in self.latents]

    @cached_property
    def shapes(self) -> dict[str, torch.Size]:
        return {latent.name: latent.shape for latent in self.latents}

    @property
    def dim(self) -> int:
        return sum(self.free_sizes)

    @cached_property
    def epsilon(self) -> float:
        """That of the coarsest dtype."""
        return max(torch.finfo(latent.free_dtype).eps for latent in self.latents)

    @property
    def is_float64(self) -> bool:
        return all(latent.free_dtype == torch.float64 for latent in self.latents)

    @cached_property
    def has_discrete(self) -> bool:
        return any(latent.is_discrete and latent.free_shape.numel() for latent in self.latents)

    @property
    def is_discrete(self) -> Tensor:
        """For each coordinate."""
        return torch.from_numpy(self._is_discrete).to(self.device)

    @cached_property
    def _is_discrete(self) -> np.ndarray:
        return np.repeat([latent.is_discrete for latent in self.latents], self.free_sizes)

    @cached_property
    def continuous(self) -> "Layout":
        """Of the continuous sites alone. Momentum and preconditioners have its coordinates."""
        kept = tuple(latent for latent in self.latents if not latent.is_discrete)
        return replace(self, latents=kept)

    def continuous_part(self, rows: Tensor) -> Tensor:
        return self._select_part(rows, False) if self.has_discrete else rows

    def discrete_part(self, rows: Tensor) -> Tensor:
        return self._select_part(rows, True)

    def with_continuous(self, rows: Tensor, part: Tensor) -> Tensor:
        """Both may be one row, or any that broadcast."""
        return self._replace_part(rows, part, False) if self.has_discrete else part

    def with_discrete(self, rows: Tensor, part: Tensor) -> Tensor:
        return self._replace_part(rows, part, True)

    @cached_property
    def _runs(self) -> list[tuple[bool, slice]]:
        """Neighbouring coordinates of one kind, and whether that is the discrete one."""
        flags = self._is_discrete
        ends = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1).tolist(), len(flags)]
        return [(bool(flags[start]), slice(start, stop)) for start, stop in pairwise(ends)]

    def _select_part(self, rows: Tensor, discrete: bool) -> Tensor:
        pieces = [rows[..., run] for kind, run in self._runs if kind == discrete]
        return torch.cat(pieces, -1) if pieces else rows[..., :0]

    def _replace_part(self, rows: Tensor, part: Tensor, discrete: bool) -> Tensor:
        lead = np.broadcast_shapes(rows.shape[:-1], part.shape[:-1])
        sizes = [run.stop - run.start for kind, run in self._runs if kind == discrete]
        new = iter(part.split(sizes, -1) if sizes else ())
        pieces = [next(new) if kind == discrete else rows[..., run] for kind, run in self._runs]
        return torch.cat([piece.expand(*lead, -1) for piece in pieces], -1)

    def split_position(self, position: Tensor) -> dict[str, Tensor]:
        pieces = zip(self.latents, position.split(self.free_sizes, -1), strict=True)
        lead = position.shape[:-1]
        return {s.name: piece.reshape(lead + s.free_shape).to(s.free_dtype) for s, piece in pieces}

    def split_values(self, values: Tensor) -> dict[str, Tensor]:
        pieces = zip(self.latents, values.split(self.sizes, -1), strict=True)
        lead = values.shape[:-1]
        return {s.name: piece.reshape(lead + s.shape).to(s.dtype) for s, piece in pieces}

    def join(self, sites: Mapping[str, Tensor]) -> Tensor:
        """Flatten one set of values, or of unconstrained coordinates."""
        flat = [sites[latent.name].reshape(-1) for latent in self.latents]
        return torch.cat([piece.to(self.device, self.dtype) for piece in flat])

    def resolution_at(self, position: Tensor) -> Tensor:
        """About the least change in each coordinate that its site's dtype can hold."""
        epsilons = [torch.finfo(latent.free_dtype).eps for latent in self.latents]
        return position.new_tensor(np.repeat(epsilons, self.free_sizes)) * position.abs()

    def sites_at(self, mask: Tensor) -> list[str]:
        """The sites that own the coordinates at which ``mask`` is true."""
        pieces = zip(self.latents, mask.split(self.free_sizes), strict=True)
        return [latent.name for latent, piece in pieces if piece.any()]
