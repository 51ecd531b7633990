"""Map between a model's named latent sites and the flat vectors that the sampler works on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_hams.model.transforms.continuous import CUSTOM_TRANSFORMS


@dataclass(frozen=True)
class Latent:
    """A sampled site.

    ``shape`` is that of its value, and ``free_shape`` that of its unconstrained coordinates. They
    can differ: a simplex, for example, has one coordinate fewer than it has entries.
    """

    name: str
    shape: torch.Size
    free_shape: torch.Size
    free_dtype: torch.dtype
    # A discrete site has integer coordinates: see ``transforms/discrete.py``.
    is_discrete: bool = False
    # If this is set, the coordinates lie in ``range(period)`` in every run of the model.
    period: int | None = None
    is_label: bool = False  # The site is categorical, so its values are int64.
    # These are the totals of a batch of multinomials at the initial point. They only guide
    # proposals, which remain valid if a total is itself latent.
    totals: tuple[float, ...] = field(default=(), compare=False)

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the site's values."""
        return torch.int64 if self.is_label else self.free_dtype


@dataclass(frozen=True)
class Conventions:
    """Choices about how the model is run, which any rerun at a stored position must repeat."""

    # These kinds of site get this package's unconstrained coordinates, and all others get Pyro's.
    custom_transforms: frozenset[str] = CUSTOM_TRANSFORMS
    # Every site is moved to this GPU, which holds the data.
    device: torch.device | None = None
    # That GPU must also be torch's default device if the model creates tensors without naming a
    # device, and mixes them with its data.
    device_is_default: bool = False
    # Logarithms of probabilities are computed in log space: see ``numerics/mode.py``. This is false
    # for a model that differentiates with respect to a probability.
    exact_logs: bool = True
    # These discrete sites are part of the position. All others are marginalized.
    sampled: frozenset[str] = frozenset()
    # These operations and distribution families meet a term such as 0 log 0, and take its limit:
    # see ``numerics/singularities.py``.
    guarded: frozenset[str] = frozenset()
    # A discrete site is marginalized only if the model's graph, too, shows its sum to be valid: see
    # ``enumeration/validation.py``.
    checks_sums_in_graph: bool = True

    def use_pyro_coordinates(self) -> "Conventions":
        """Return these conventions with Pyro's coordinates, to which a user's own numbers refer."""
        return replace(self, custom_transforms=frozenset())


@dataclass(frozen=True)
class Layout:
    """The sampled sites, sorted by name, and their places in a flat vector.

    A *position* concatenates the sites' unconstrained coordinates, whose counts are ``free_sizes``.
    A vector of *values* concatenates their constrained values, whose counts are ``sizes``.
    """

    latents: tuple[Latent, ...]
    device: torch.device
    conventions: Conventions = field(default_factory=Conventions)

    @cached_property
    def dtype(self) -> torch.dtype:
        return reduce(torch.promote_types, (latent.free_dtype for latent in self.latents))

    @cached_property
    def energy_dtype(self) -> torch.dtype:
        """The dtype of energies, which is float64 wherever the device has it.

        An energy is a long sum, and acceptance depends on small differences between two of them.
        """
        try:
            return torch.empty(0, dtype=torch.float64, device=self.device).dtype
        except (TypeError, RuntimeError):  # Some devices, such as Apple's MPS, have no float64.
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
        """The machine epsilon of the least precise dtype among the sites."""
        return max(torch.finfo(latent.free_dtype).eps for latent in self.latents)

    @property
    def is_float64(self) -> bool:
        return all(latent.free_dtype == torch.float64 for latent in self.latents)

    @cached_property
    def has_discrete(self) -> bool:
        return any(latent.is_discrete and latent.free_shape.numel() for latent in self.latents)

    @property
    def is_discrete(self) -> Tensor:
        """A mask that is true at the discrete coordinates of a position."""
        return torch.from_numpy(self._is_discrete).to(self.device)

    @cached_property
    def _is_discrete(self) -> np.ndarray:
        return np.repeat([latent.is_discrete for latent in self.latents], self.free_sizes)

    @cached_property
    def continuous(self) -> "Layout":
        """The layout of the continuous sites alone, which momenta and preconditioners use."""
        kept = tuple(latent for latent in self.latents if not latent.is_discrete)
        return replace(self, latents=kept)

    def continuous_part(self, rows: Tensor) -> Tensor:
        return self._select_part(rows, False) if self.has_discrete else rows

    def discrete_part(self, rows: Tensor) -> Tensor:
        return self._select_part(rows, True)

    def replace_continuous(self, rows: Tensor, part: Tensor) -> Tensor:
        """Return ``rows`` with the continuous coordinates replaced by ``part``.

        The leading dimensions of the two are broadcast, so either may be a single row. If there are
        no discrete coordinates, the result is ``part`` itself.
        """
        return self._replace_part(rows, part, False) if self.has_discrete else part

    def replace_discrete(self, rows: Tensor, part: Tensor) -> Tensor:
        """Return ``rows`` with the discrete coordinates replaced by ``part``."""
        return self._replace_part(rows, part, True)

    @cached_property
    def _runs(self) -> list[tuple[bool, slice]]:
        """The maximal slices of coordinates of one kind, each with whether it is discrete."""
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

    def estimate_resolution(self, position: Tensor) -> Tensor:
        """Estimate the smallest change in each coordinate that its site's dtype can represent."""
        epsilons = [torch.finfo(latent.free_dtype).eps for latent in self.latents]
        return position.new_tensor(np.repeat(epsilons, self.free_sizes)) * position.abs()

    def find_sites_at(self, mask: Tensor) -> list[str]:
        """Return the names of the sites that have a coordinate at which ``mask`` is true."""
        pieces = zip(self.latents, mask.split(self.free_sizes), strict=True)
        return [latent.name for latent, piece in pieces if piece.any()]
