"""Whether a trace depends on the signs of eigenvectors, which each build of LAPACK may choose.

Where it does, only torch's own routine gives the function's values. A change of sign is exact, so
a trace that does not depend on it gives the very same bits.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_hams.compiler.graph import Graph, Node, Trace, needed_by
from pyro_hams.compiler.interpreter import Interpreted
from pyro_hams.compiler.rewriting import new_input, rebuilt, trace_between
from pyro_hams.compiler.values import Value

_NUDGE = 0.01  # To a second point, since a zero in the first could hide the dependence


def depends_on_signs(trace: Trace, example: Sequence[Tensor]) -> bool:
    """Also true if the results are not finite at or near the example, so that nothing is known."""
    nodes = set(needed_by(trace.results))
    problems = [node for node in nodes if node.op == "eigh"]
    if not any(node.parts[0] in nodes for node in problems):
        return False
    count, is_known = sum(node.parts[1].size for node in problems), False
    run, numbers = Interpreted(_with_signs(trace, count)), torch.arange(count).to(example[0].device)
    # Each vector is turned over once with all the others, and once apart from any other.
    turns = [numbers >= 0, *(numbers >> bit & 1 == 1 for bit in range(count.bit_length()))]
    for point in (example, [_nudged(tensor) for tensor in example]):
        rows = [tensor[None] for tensor in point]
        expected = run(*rows, (numbers < 0)[None])
        is_known |= all(result.isfinite().all() for result in expected)
        for turned in turns:
            for found, wanted in zip(run(*rows, turned[None]), expected, strict=True):
                if not ((found == wanted) | (found.isnan() & wanted.isnan())).all():
                    return True
    return not is_known


def _with_signs(trace: Trace, count: int) -> Trace:
    """One more input says which eigenvectors to turn over."""
    graph = Graph(trace.inputs[0].node.graph.device)
    given = {view.node: new_input(graph, view.size, view.dtype) for view in trace.inputs}
    flags, starts = new_input(graph, count, torch.bool), [0]

    def turned(node: Node) -> Value | None:
        if node.op != "eigh":
            return None
        vectors = Value(node.parts[0], node.args[0].shape)
        starts.append(starts[-1] + node.parts[1].size)
        own = flags.slice(0, *starts[-2:]).reshape((*vectors.shape[:2], 1))
        return own.where(-vectors, vectors)

    results = rebuilt(trace.results, graph, given, simpler=turned)
    return trace_between([*given.values(), flags], results)


def _nudged(tensor: Tensor) -> Tensor:
    if not tensor.is_floating_point():
        return tensor
    steps = torch.arange(1, tensor.numel() + 1, device=tensor.device).view(tensor.shape)
    return tensor + _NUDGE * steps.to(tensor.dtype).sin()
