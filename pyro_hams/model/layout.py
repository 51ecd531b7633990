"""Where each latent site lies in a flat vector."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Latent:
    """A continuous site. A simplex, for one, has fewer free coordinates than values."""

    name: str
    shape: torch.Size
    free_shape: torch.Size
    dtype: torch.dtype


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


@dataclass(frozen=True)
class Layout:
    """Latent sites in order of name. A *position* holds their unconstrained coordinates."""

    latents: tuple[Latent, ...]
    device: torch.device
    conventions: Conventions = field(default_factory=Conventions)

    @cached_property
    def dtype(self) -> torch.dtype:
        return reduce(torch.promote_types, (latent.dtype for latent in self.latents))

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

    def split_position(self, position: Tensor) -> dict[str, Tensor]:
        pieces = zip(self.latents, position.split(self.free_sizes, -1), strict=True)
        lead = position.shape[:-1]
        return {s.name: piece.reshape(lead + s.free_shape).to(s.dtype) for s, piece in pieces}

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
        epsilons = [torch.finfo(latent.dtype).eps for latent in self.latents]
        return position.new_tensor(np.repeat(epsilons, self.free_sizes)) * position.abs()

    def sites_at(self, chosen: Tensor) -> list[str]:
        """The sites that own the coordinates at which ``chosen`` is true."""
        pieces = zip(self.latents, chosen.split(self.free_sizes), strict=True)
        return [latent.name for latent, piece in pieces if piece.any()]
