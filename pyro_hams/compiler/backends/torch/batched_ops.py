"""These are the library operations that torch can run on a batch without rearranging it.

Each function takes the node and its arguments, and returns one tensor for each of the node's parts.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pyro_hams.compiler.backends.torch.sparse_cholesky import run_sparse_routine
from pyro_hams.compiler.ir.graph import Node

_SCANS: dict[str, Callable[[Tensor], Tensor]] = {
    "add": lambda rows: rows.cumsum(-1),
    "mul": lambda rows: rows.cumprod(-1),
    "maximum": lambda rows: rows.cummax(-1).values,
    "minimum": lambda rows: rows.cummin(-1).values,
    "logaddexp": lambda rows: rows.logcumsumexp(-1),
}


def _append_scratch(node: Node, *results: Tensor) -> list[Tensor]:
    """Pad the results with zeros for the parts that only native code uses, as scratch space."""
    unused = node.parts[len(results) :]
    return [*results, *(results[0].new_zeros((1, part.size), dtype=part.dtype) for part in unused)]


def _cholesky_adjoint(node: Node, factor: Tensor, cotangent: Tensor) -> list[Tensor]:
    """Solve ``tril(A L) = tril(cotangent)`` for a symmetric ``A``, by two triangular solves."""
    inner = (factor.tril().mT @ cotangent.tril()).tril()
    half = torch.linalg.solve_triangular(factor.mT, inner + inner.tril(-1).mT, upper=True)
    return [torch.linalg.solve_triangular(factor, half, upper=False, left=False)]


def _eigh(node: Node, a: Tensor) -> list[Tensor]:
    """Return the eigenvectors as rows, the eigenvalues, and a code that is 1 if torch fails."""
    info = a.new_zeros(a.shape[:-2], dtype=torch.int32)
    try:
        values, vectors = torch.linalg.eigh(a) if node.detail else (torch.linalg.eigvalsh(a), a)
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        values, vectors, info = a[..., 0], a, info + 1
    return _append_scratch(node, vectors.mT, values, info)


def _matrix_exp(node: Node, a: Tensor) -> list[Tensor]:
    """Return the exponential, or NaN for a matrix whose norm is not finite.

    Torch takes its number of squarings from the norm, and might never finish with such a matrix.
    """
    is_finite = a.abs().sum((-2, -1), keepdim=True).isfinite()
    return _append_scratch(node, a.where(is_finite, 0).matrix_exp().where(is_finite, torch.nan))


def _sort(node: Node, rows: Tensor) -> list[Tensor]:
    return _append_scratch(node, rows.argsort(dim=-1, descending=node.detail, stable=True))


def _sparse_cholesky(node: Node, *args: Tensor) -> list[Tensor]:
    """Run a sparse routine. Its last two arguments are tables that only native code reads."""
    return _append_scratch(node, run_sparse_routine(node.detail, *args[:-2]))


BATCHED_OPS: dict[str, Callable[..., Sequence[Tensor]]] = {
    "scan": lambda node, rows: [_SCANS[node.detail](rows)],
    "cholesky_adjoint": _cholesky_adjoint,
    "eigh": _eigh,
    "matrix_exp": _matrix_exp,
    "sort": _sort,
    "sparse_cholesky": _sparse_cholesky,
}
