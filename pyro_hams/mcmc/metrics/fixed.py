"""Preconditioners that the user supplies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.mcmc.metrics.banded import factor_banded
from pyro_hams.mcmc.metrics.linalg import place_like, to_host
from pyro_hams.mcmc.metrics.linear_maps import Dense, Diagonal, Preconditioner, Triangular


@dataclass(frozen=True, eq=False)
class FixedPreconditioner:
    """A preconditioner that warm-up leaves alone. Build one with a ``from_`` method.

    Its coordinates are the unconstrained ones: the latent sites in order of name, each
    flattened. Matrices may be tensors, arrays or lists.
    """

    _map: Preconditioner
    dim: int
    # ``tuned_settings`` stores here the reparameterization in whose coordinates ``_map`` acts.
    # Pickles hold this attribute by its name.
    _whitening: Any = None
    # A user's own numbers refer to Pyro's unconstrained coordinates. See ``Conventions``.
    _pyro_coordinates: bool = True
    # ``tuned_settings`` stores here the tuning of the run's sweeps, if it took any.
    _sweep: Any = None

    @classmethod
    def from_covariance(cls, covariance: Any) -> "FixedPreconditioner":
        """Use a guess at the posterior covariance: a matrix, or the vector of its diagonal."""
        values = _check_matrix("covariance", covariance)
        if values.dim() == 1:
            return cls(Diagonal(values.sqrt()), len(values))
        return cls(Dense(_cholesky("covariance", values)), len(values))

    @classmethod
    def from_precision(cls, precision: Any) -> "FixedPreconditioner":
        """Use a guess at the posterior precision: a matrix, or the vector of its diagonal."""
        values = _check_matrix("precision", precision)
        if values.dim() == 1:
            return cls(Diagonal(values.rsqrt()), len(values))
        return cls(Triangular(_cholesky("precision", values)), len(values))

    @classmethod
    def from_banded_precision(cls, diagonals: Any) -> "FixedPreconditioner":
        """Use a banded precision: its main diagonal, then each diagonal below that.

        Diagonal k has ``dim - k`` entries, or is padded at its end as in SciPy's lower form.
        """
        rows = [_as_host_tensor(diagonal) for diagonal in diagonals]
        dim = rows[0].numel() if rows else 0
        shapes_fit = all(row.shape in [(dim,), (dim - k,)] for k, row in enumerate(rows))
        if not shapes_fit or not 0 < len(rows) <= dim:
            raise ValueError(
                "diagonals must be a list of vectors, the main diagonal first and each later one "
                f"an entry shorter; got shapes {[tuple(row.shape) for row in rows]}"
            )
        bands = torch.stack(
            [torch.nn.functional.pad(row[: dim - k], (0, k)) for k, row in enumerate(rows)]
        )
        none, order = bands[:0], torch.arange(dim, device="cpu")
        try:
            return cls(factor_banded(bands, none, none, bands.new_ones(dim), order, 0.0), dim)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise ValueError("diagonals must be finite and positive definite") from error

    def _place_like(self, position: Tensor) -> Preconditioner:
        """Check the dimension, and return the map with the device and dtype of ``position``."""
        if self.dim != position.shape[-1]:
            raise ValueError(
                f"preconditioner has dimension {self.dim}, but the model has "
                f"{position.shape[-1]} unconstrained coordinates; build it for the latent "
                "sites in order of name, each flattened"
            )
        return place_like(self._map, position)


def _as_host_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return to_host(values).clone()
    return torch.from_numpy(np.array(values, dtype=np.float64))


def _check_matrix(name: str, values: Any) -> Tensor:
    """Convert a square matrix or its diagonal to a tensor, or raise if it is not valid."""
    tensor = _as_host_tensor(values)
    if tensor.dim() not in (1, 2) or len(set(tensor.shape)) != 1 or not tensor.numel():
        raise ValueError(
            f"{name} must be a square matrix or the vector of its diagonal; "
            f"got shape {tuple(tensor.shape)}"
        )
    diagonal = tensor if tensor.dim() == 1 else tensor.diagonal()
    if not (tensor.isfinite().all() and (diagonal > 0).all()):
        raise ValueError(f"{name} must be finite, with a positive diagonal")
    return tensor


def _cholesky(name: str, matrix: Tensor) -> Tensor:
    size = matrix.diagonal().sqrt()
    lower, failed = torch.linalg.cholesky_ex(matrix)
    tolerance = tolerances.SYMMETRY * size * size[:, None]
    if failed or ((matrix - matrix.T).abs() > tolerance).any():
        raise ValueError(f"{name} must be symmetric and positive definite")
    return lower.contiguous()
