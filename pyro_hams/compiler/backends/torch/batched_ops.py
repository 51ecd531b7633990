"""Routines that torch runs on a batch just as it is. Each returns one tensor for each part."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import Node

_SCANS: dict[str, Callable[[Tensor], Tensor]] = {
    "add": lambda rows: rows.cumsum(-1),
    "mul": lambda rows: rows.cumprod(-1),
    "maximum": lambda rows: rows.cummax(-1).values,
    "minimum": lambda rows: rows.cummin(-1).values,
    "logaddexp": lambda rows: rows.logcumsumexp(-1),
}


def _with_scratch(node: Node, *results: Tensor) -> list[Tensor]:
    unused = node.parts[len(results) :]
    return [*results, *(results[0].new_zeros((1, part.size), dtype=part.dtype) for part in unused)]


def _cholesky_adjoint(node: Node, factor: Tensor, given: Tensor) -> list[Tensor]:
    inner = (factor.tril().mT @ given.tril()).tril()
    half = torch.linalg.solve_triangular(factor.mT, inner + inner.tril(-1).mT, upper=True)
    return [torch.linalg.solve_triangular(factor, half, upper=False, left=False)]


def _eigh(node: Node, a: Tensor) -> list[Tensor]:
    info = a.new_zeros(a.shape[:-2], dtype=torch.int32)
    try:
        values, vectors = torch.linalg.eigh(a) if node.detail else (torch.linalg.eigvalsh(a), a)
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        values, vectors, info = a[..., 0], a, info + 1
    return _with_scratch(node, vectors.mT, values, info)


def _matrix_exp(node: Node, a: Tensor) -> list[Tensor]:
    """Torch counts its squarings from the norm, and may never finish if that is not finite."""
    is_finite = a.abs().sum((-2, -1), keepdim=True).isfinite()
    return _with_scratch(node, a.where(is_finite, 0).matrix_exp().where(is_finite, torch.nan))


def _sort(node: Node, rows: Tensor) -> list[Tensor]:
    return _with_scratch(node, rows.argsort(dim=-1, descending=node.detail, stable=True))


IN_TORCH: dict[str, Callable[..., Sequence[Tensor]]] = {
    "scan": lambda node, rows: [_SCANS[node.detail](rows)],
    "cholesky_adjoint": _cholesky_adjoint,
    "eigh": _eigh,
    "matrix_exp": _matrix_exp,
    "sort": _sort,
}
