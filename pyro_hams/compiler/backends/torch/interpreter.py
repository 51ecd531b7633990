"""Run a trace on a batch with torch's own operations, on any device.

Each node's value is a contiguous ``(rows, size)`` tensor, which has only one row if it is the same
for the whole batch.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.backends.torch.batched_ops import BATCHED_OPS
from pyro_hams.compiler.ir.graph import Node, Trace, View, toposort
from pyro_hams.compiler.ir.loops import Loop
from pyro_hams.compiler.ir.values import POINTWISE, REDUCTIONS, read_view


class TorchInterpreter:
    """A trace that runs node by node, and frees each value after its last use."""

    def __init__(self, trace: Trace, steps: Sequence[Node] | None = None) -> None:
        """Prepare to run the trace. A subclass may leave only some ``steps`` to torch."""
        self.trace = trace
        nodes = toposort(trace.results)
        self._device = device = trace.inputs[0].node.graph.device
        self._steps = [node for node in nodes if node.args and node.op != "part"]
        own = self._steps if steps is None else steps
        read = {view.node for view in (*trace.results, *(a for node in own for a in node.args))}
        self._constants = {
            node: torch.as_tensor(node.detail, dtype=node.dtype, device=device).reshape(1, -1)
            for node in nodes
            if node.op == "constant" and node in read
        }
        self._indices = {
            node: self._compute_indices(node) for node in own if node.op in ("gather", "update")
        }
        self._bodies = {n: TorchInterpreter(n.detail.body) for n in nodes if n.op == "loop"}
        last_user = {arg.node: node for node in self._steps for arg in node.args}
        last_user |= {view.node: view.node for view in trace.results}
        self._dead_after = {
            node: {arg.node for arg in node.args if last_user[arg.node] is node}
            for node in self._steps
        }

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        """Return the trace's results for each row."""
        rows, known = len(inputs[0]), dict(self._constants)
        for view, tensor in zip(self.trace.inputs, inputs, strict=True):
            count = 1 if view.node.op == "shared" else rows
            known[view.node] = tensor.detach().reshape(count, view.size).contiguous()
        self._run_steps(known, rows)
        # The results are copied, since the caller may write to them, and a node may be a constant
        # or an input.
        return [
            known[view.node].expand(rows, -1).clone().reshape(rows, *view.shape)
            for view in self.trace.results
        ]

    def _run_steps(self, known: dict[Node, Tensor], rows: int) -> None:
        for node in self._steps:
            self._run_step(node, known)

    def _run_step(self, node: Node, known: dict[Node, Tensor]) -> None:
        found = self._run(node, known)
        for made, tensor in zip(
            node.parts or [node], found if node.parts else [found], strict=True
        ):
            known[made] = tensor.to(made.dtype).reshape(len(tensor), made.size).contiguous()
        for dead in self._dead_after[node]:
            del known[dead]

    def _compute_indices(self, node: Node) -> Tensor:
        """Return the flat indices that a gather or an update visits, before its dynamic offsets."""
        view = node.args[0] if node.op == "gather" else node.detail
        indices = torch.tensor(view.offset, device=self._device)
        for size, stride in zip(node.args[1].shape, view.strides, strict=True):
            indices = indices[..., None] + stride * torch.arange(size, device=self._device)
        return indices[None]

    def _run(self, node: Node, known: dict[Node, Tensor]) -> Any:
        def read(views: Sequence[View]) -> list[Tensor]:
            return [_read_view(known[view.node], view) for view in views]

        if node.op in ("gather", "update"):
            return _gather_or_scatter(
                node, known[node.args[0].node], self._indices[node], *read(node.args[1:])
            )
        args = read(node.args)
        if node.op in POINTWISE or node.op == "claim":
            return POINTWISE.get(node.op, POINTWISE["copy"])(*args)
        if node.op in REDUCTIONS:
            (result,) = args
            for dim in reversed([dim for dim, stride in enumerate(node.detail) if not stride]):
                result = getattr(result, node.op)(dim + 1)
            return result
        if node.op == "call":
            return node.detail(*args)
        if node.op == "loop":
            return _run_loop(node.detail, self._bodies[node], args)
        return (
            _run_callback(node, args)
            if node.op == "callback"
            else run_library_op_in_torch(node, *args)
        )


def _read_view(rows: Tensor, view: View) -> Tensor:
    """Return a view's entries for each row.

    This reshapes where it can, since Inductor fuses a tensor that is only reshaped, but stores one
    that is read by strides.
    """
    if view.node.size == 1:
        return rows.view(len(rows), *[1] * len(view.shape)).expand(-1, *view.shape)
    return rows.view(len(rows), *view.shape) if view.is_whole else read_view(rows, view)


def _gather_or_scatter(node: Node, base: Tensor, indices: Tensor, *args: Tensor) -> Tensor:
    has_offsets = node.op == "gather" or len(args) == 2
    indices = (indices + args[-1] if has_offsets else indices).reshape(-1, args[0][0].numel())
    rows = max(len(base), *map(len, args))
    base, indices = base.expand(rows, -1), indices.expand(rows, -1)
    if node.op == "gather":
        return base.gather(1, indices)
    source = args[0].reshape(len(args[0]), -1).expand(rows, -1)
    return (base.scatter_add if node.detail.adds else base.scatter)(1, indices, source)


def run_library_op_in_torch(node: Node, a: Tensor, *others: Tensor) -> Sequence[Tensor]:
    """Run a library operation on a batch, and return one tensor for each of the node's parts."""
    if node.op == "scan" and not a.is_cpu and torch.are_deterministic_algorithms_enabled():
        return [_scan_in_fixed_order(a, node.detail)]
    if node.op in BATCHED_OPS:
        return BATCHED_OPS[node.op](node, a, *others)
    match node.op:
        case "tables":
            return [node.detail.run_in_torch(a[:, 0], others[0][0, 0], others[1][0, 0])]
        case "cholesky":
            return torch.linalg.cholesky_ex(a)
        case "lu_factor":
            factors, pivots, info = torch.linalg.lu_factor_ex(a.mT)
            return factors.mT, pivots, info
        case "lu_solve":
            # Torch misreads the pivots of a batch whose last dimension has one entry.
            rows = max(map(len, (a, *others)))
            a, pivots, b = (t.expand(rows, *t.shape[1:]).flatten(0, 1) for t in (a, *others))
            solved = torch.linalg.lu_solve(a.mT, pivots[:, 0].clone(), b.mT, adjoint=node.detail)
            return [solved.mT.unflatten(0, (rows, -1))]
    # If all rows share the matrix, their vectors are stacked into one right-hand side, so that the
    # matrix is not copied for each row.
    (b,) = others
    vectors = b.transpose(0, 1).flatten(1, 2)[None] if len(a) == 1 else b
    if node.op == "product":
        result = vectors @ a.mT
    else:
        upper, unit = node.detail
        result = torch.linalg.solve_triangular(a, vectors.mT, upper=upper, unitriangular=unit).mT
    return [result[0].unflatten(1, (len(b), -1)).transpose(0, 1) if len(a) == 1 else result]


def _scan_in_fixed_order(rows: Tensor, op: str) -> Tensor:
    """Return running totals along the last dimension, by Hillis and Steele's scan.

    This combines the terms in a fixed order. A GPU's own scan groups them as its threads happen to
    finish, and Inductor's does so even in deterministic mode.
    """
    for distance in (2**k for k in range((rows.shape[-1] - 1).bit_length())):
        combined = getattr(torch, op)(rows[..., distance:], rows[..., :-distance])
        rows = torch.cat([rows[..., :distance], combined], -1)
    return rows


def _run_loop(loop: Loop, body: TorchInterpreter, args: Sequence[Tensor]) -> list[Tensor]:
    """Run a "loop" node on a batch, one step at a time."""
    rows, count, by_step = max(map(len, args)), loop.num_carries, {}
    args = [
        arg.expand(rows, *arg.shape[1:]).reshape(rows, loop.length if is_sequence else 1, -1)
        for arg, is_sequence in zip(args, loop.is_sequence, strict=True)
    ]
    carries = args[:count]
    for step in range(loop.length)[:: -1 if loop.is_reversed else 1]:
        results = body(*carries, *(arg[:, step % arg.shape[1]] for arg in args[count:]))
        carries, by_step[step] = results[:count], results[count:]
    columns = zip(*(by_step[step] for step in range(loop.length)), strict=True)
    return [*carries, *(torch.stack(column, 1) for column in columns)]


def _run_callback(node: Node, args: Sequence[Tensor]) -> list[Tensor]:
    """Call a "callback" node's Python function once for each row."""
    rows = max(map(len, args))
    results = [args[0].new_empty((rows, part.size), dtype=part.dtype) for part in node.parts]
    for row in range(rows):
        given = [arg[row % len(arg)].clone() for arg in args]
        node.detail(given, [result[row] for result in results])
    return results
