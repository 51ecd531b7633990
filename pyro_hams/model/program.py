"""A model's energy, gradient and latent values as graphs that run without Pyro."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor, fx

from pyro_hams.caching import RecentCache
from pyro_hams.model.batching import share_matrices
from pyro_hams.model.density import Density, differentiate
from pyro_hams.model.recording import Recording, record
from pyro_hams.model.simplify import Untraceable, dependents, simplify

_PROGRAMS: RecentCache["Program"] = RecentCache(32)
_MATRIX_OPERATIONS = ("mm", "mv", "solve", "cholesky")


@dataclass(frozen=True, eq=False)
class Program:
    """The graphs of a model. They hold no data, so one program serves any data of one shape.

    ``prepare`` does the work that depends on the data alone. Each other graph takes a
    position and the constants that ``prepare`` returns.
    """

    prepare: fx.GraphModule
    gradient: fx.GraphModule
    energy: fx.GraphModule
    values: fx.GraphModule
    num_operations: int
    largest_tensor: int
    work: int
    """Roughly the arithmetic in one gradient, in multiplications."""


@dataclass(frozen=True, eq=False)
class TracedPotential:
    """A program with its data. If it cannot be ``batched``, it runs chain by chain."""

    program: Program
    constants: tuple[Tensor, ...]
    batched: bool = True

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient = self._run(self.program.gradient, positions)
        return energy, gradient

    def energy(self, positions: Tensor) -> Tensor:
        return self._run(self.program.energy, positions)[0]

    def values(self, positions: Tensor) -> Tensor:
        return self._run(self.program.values, positions)[0]

    def _run(self, graph: fx.GraphModule, positions: Tensor) -> Sequence[Tensor]:
        def at(position: Tensor) -> Sequence[Tensor]:
            return graph.forward(position, *self.constants)

        if len(positions) == 1:
            return [output[None] for output in at(positions[0])]
        if self.batched:
            return torch.vmap(at)(positions)
        return [torch.stack(outputs) for outputs in zip(*map(at, positions), strict=True)]


def trace(density: Density, position: Tensor) -> TracedPotential:
    """Trace the density at a point where it is finite, or raise ``Untraceable``."""
    recording = record(partial(differentiate, density), position)
    if any(type(tensor) not in (Tensor, torch.nn.Parameter) for tensor in recording.captured):
        raise Untraceable("the model uses a subclass of Tensor")
    data = [tensor.detach() for tensor in recording.captured]
    program = _PROGRAMS.get(recording.signature, lambda: _build(recording, [position, *data]))
    return TracedPotential(program, tuple(program.prepare.forward(*data)))


def batched_function(
    function: Callable[[Tensor], Sequence[Tensor]], example: Tensor
) -> tuple[Callable[[Tensor], Sequence[Tensor]], int]:
    """Trace a function of one vector, whose first output is a real number.

    Return its form for a batch of rows, and the size of its largest tensor for one row.
    """
    recording = record(function, example)
    data = [tensor.detach() for tensor in recording.captured]
    graph = simplify(recording.graph, [example, *data])
    varying = dependents(graph)
    share_matrices(graph, varying)
    module = fx.GraphModule(torch.nn.Module(), graph)
    largest = max(node.meta.get("size", 1) for node in varying)
    return torch.vmap(lambda row: module.forward(row, *data)), largest


def _build(recording: Recording, inputs: list[Tensor]) -> Program:
    graph = simplify(recording.graph, inputs)
    position, *data = [node for node in graph.nodes if node.op == "placeholder"]
    energy, gradient, values = cast(tuple, graph.output_node().args[0])
    varying = dependents(graph)
    constants = [n for n in graph.nodes if n not in varying and not varying.isdisjoint(n.users)]
    steps = [n for n in graph.nodes if n in varying and n.op == "call_function"]
    sizes = [node.meta.get("size", 0) for node in steps if not _is_view(node)]
    work = sum(sizes) + sum(_matrix_work(node) for node in steps)
    share_matrices(graph, varying)
    part = partial(_subgraph, graph, [position, *constants])
    return Program(
        prepare=_subgraph(graph, data, constants),
        gradient=part([energy, gradient]),
        energy=part([energy]),
        values=part([values]),
        num_operations=len(sizes),
        largest_tensor=max(sizes, default=1),
        work=work,
    )


def _is_view(node: fx.Node) -> bool:
    return getattr(node.target, "is_view", True)


def _matrix_work(node: fx.Node) -> int:
    if not any(word in str(node.target) for word in _MATRIX_OPERATIONS):
        return 0
    return max(source.meta.get("size", 0) for source in node.all_input_nodes)


def _subgraph(graph: fx.Graph, inputs: Sequence[fx.Node], outputs: Sequence) -> fx.GraphModule:
    """The part of ``graph`` that computes ``outputs`` from ``inputs``."""
    part = fx.Graph()
    copies = {node: part.placeholder(f"input_{i}") for i, node in enumerate(inputs)}
    needed = set(outputs)
    for node in reversed(graph.nodes):
        if node in needed and node not in copies:
            needed.update(node.all_input_nodes)
    lookup: Callable[[fx.Node], fx.Node] = copies.__getitem__
    for node in graph.nodes:
        if node in needed and node not in copies:
            copies[node] = part.node_copy(node, lookup)
    part.output(tuple(copies[node] for node in outputs))
    return fx.GraphModule(torch.nn.Module(), part)
