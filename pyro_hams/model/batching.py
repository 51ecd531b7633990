"""Run a graph for one position on a batch of them, without copying shared matrices.

Given a matrix that all chains share, ``vmap`` repeats it for each chain. Here the chains
become extra columns of the other operand instead.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx

aten = torch.ops.aten
Columnwise = Callable[[Tensor, Tensor], Tensor]


class _OnColumns(torch.autograd.Function):
    """``operation(matrix, columns)``, for an operation that treats each column alone."""

    @staticmethod
    def forward(operation: Columnwise, matrix: Tensor, columns: Tensor) -> Tensor:
        return operation(matrix, columns)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """The graph already holds the gradient, so there is no backward pass."""

    @staticmethod
    def vmap(
        info: Any, in_dims: Any, operation: Columnwise, matrix: Tensor, columns: Tensor
    ) -> tuple[Tensor, int]:
        folded = columns.movedim(in_dims[2], -2).flatten(-2)
        result = operation(matrix, folded).unflatten(-1, (info.batch_size, -1))
        return result, result.dim() - 2


def _product(matrix: Tensor, columns: Tensor) -> Tensor:
    # BLAS is far quicker with the few columns as rows on the left.
    return (columns.mT.contiguous() @ matrix.mT).mT


def shared_times(matrix: Tensor, other: Tensor) -> Tensor:
    return _OnColumns.apply(_product, matrix, other)


def times_shared(other: Tensor, matrix: Tensor) -> Tensor:
    return shared_times(matrix.mT, other.mT).mT


def shared_times_vector(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.mm(vector.contiguous()[None], matrix.T)[0]  # In this form vmap stacks the rows.


def shared_triangular_solve(
    matrix: Tensor, other: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    if not left:
        options = {"upper": not upper, "unitriangular": unitriangular}
        return shared_triangular_solve(matrix.mT, other.mT, **options).mT

    def solve(matrix: Tensor, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(
            matrix, columns, upper=upper, unitriangular=unitriangular
        )

    return _OnColumns.apply(solve, matrix, other)


def shared_cholesky_solve(other: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    halfway = shared_triangular_solve(lower, other, upper=False)
    return shared_triangular_solve(lower.mT, halfway, upper=True)


# For each operation, and which of its first two arguments vary by chain: its replacement.
_REPLACEMENTS: dict[tuple[Any, bool, bool], Callable[..., Tensor]] = {
    (aten.mv.default, False, True): shared_times_vector,
    (aten.mm.default, False, True): shared_times,
    (aten.bmm.default, False, True): shared_times,
    (aten.bmm.default, True, False): times_shared,
    (aten.linalg_solve_triangular.default, False, True): shared_triangular_solve,
    (aten.cholesky_solve.default, True, False): shared_cholesky_solve,
}


def share_matrices(graph: fx.Graph, varying: set[fx.Node]) -> None:
    """Replace, in place, the operations in which only the vectors differ between chains."""
    for node in graph.nodes:
        if node.op == "call_function" and len(node.args) >= 2:
            varies = (isinstance(arg, fx.Node) and arg in varying for arg in node.args[:2])
            node.target = _REPLACEMENTS.get((node.target, *varies), node.target)  # type: ignore[arg-type]
