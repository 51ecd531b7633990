"""Record the tensor operations of a function as an FX graph.

``make_fx`` does the same, but it is needed on every run to look up compiled code, and the
metadata that it builds makes it several times slower than a small model's whole warm-up can
afford. Recording also lets Python read the data, as ``int(counts.sum())`` does.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten


class Recording(NamedTuple):
    """A graph whose inputs are those given, then every other tensor that it met."""

    graph: fx.Graph
    captured: list[Tensor]
    signature: tuple
    """Equal for two recordings that differ only in the values of their inputs."""


def record(function: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Recording:
    recorder = _Recorder(inputs)
    with _ExitsToPython(), recorder:
        outputs = function(*inputs)
    recorder.graph.output(tuple(recorder.node_of(output) for output in outputs))
    layouts = tuple(layout_of(tensor) for tensor in (*inputs, *recorder.captured))
    signature = str(recorder.graph), layouts, tuple(recorder.dynamic_shapes)
    return Recording(recorder.graph, recorder.captured, signature)


def layout_of(tensor: Tensor) -> tuple:
    strides = tensor.stride() if tensor.layout == torch.strided else tensor.layout
    return tensor.shape, strides, tensor.dtype, tensor.device


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self.captured: list[Tensor] = []
        self.dynamic_shapes: list[torch.Size] = []
        # Holding each tensor keeps its id from being reused.
        self._nodes: dict[int, tuple[fx.Node, Tensor]] = {}
        self._last_input: fx.Node | None = None
        for tensor in inputs:
            self._add_input(tensor)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Guarding against Dynamo would import it, which takes seconds.

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        if op is aten.lift_fresh.default:
            # A literal, which the model may go on to change in place.
            node = self.graph.call_function(aten.clone.default, (self.node_of(result.clone()),))
        else:
            node = self.graph.call_function(
                op, *fx.node.map_aggregate((args, kwargs), self.node_of)
            )
        self._bind(result, node)
        if torch.Tag.dynamic_output_shape in op.tags and isinstance(result, Tensor):
            self.dynamic_shapes.append(result.shape)
        return result

    def node_of(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self._nodes:
            self._add_input(value)
            self.captured.append(value)
        return self._nodes[id(value)][0]

    def _add_input(self, tensor: Tensor) -> None:
        last = self._last_input
        with self.graph.inserting_after(last) if last else self.graph.inserting_before(None):
            self._last_input = self.graph.placeholder(f"input_{len(self._nodes)}")
        self._bind(tensor, self._last_input)

    def _bind(self, result: Any, node: fx.Node) -> None:
        if isinstance(result, Tensor):
            self._nodes[id(result)] = node, result
            node.meta["size"] = result.numel()
            if result.layout == torch.strided:
                node.meta["strides"] = result.stride(), result.storage_offset()
        elif isinstance(result, tuple | list):
            for index, item in enumerate(result):
                self._bind(item, self.graph.call_function(operator.getitem, (node, index)))


class _ExitsToPython(TorchFunctionMode):
    """Leaves a mark in the graph where values pass to Python without a tensor operation."""

    _EXITS = (Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in self._EXITS:
            args[0].detach().sum().item()
        elif func in (torch.tensor, torch.as_tensor) and args and isinstance(args[0], list | tuple):
            for leaf in tree_leaves(args[0]):
                if isinstance(leaf, Tensor):
                    leaf.detach().sum().item()
        return func(*args, **(kwargs or {}))
