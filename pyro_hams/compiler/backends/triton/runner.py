"""Run a trace as a few Triton kernels, with torch's operations for the nodes between them.

A reparameterization is hundreds of small operations, and its factor has a level for each step of a
sequential elimination. A launch for each would take far longer than the arithmetic. So each run of
supported nodes becomes one kernel. That is a custom operator of torch's, which Inductor and CUDA
graphs treat as they would any other.
"""

from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.backends.triton import codegen
from pyro_hams.compiler.ir.graph import Node, Trace, toposort

# An operator's arguments cannot hold an object, so a kernel goes by the hash of its source.
SOURCES: dict[str, codegen.KernelSource] = {}


class TritonRunner(TorchInterpreter):
    """A ``TorchInterpreter`` in which one kernel takes the place of each run of supported nodes."""

    def __init__(self, trace: Trace) -> None:
        nodes = [node for node in toposort(trace.results) if node.args and node.op != "part"]
        runs = groupby(nodes, codegen.is_supported)
        self._runs = [(is_supported, [*run]) for is_supported, run in runs]
        by_torch = [node for is_supported, run in self._runs if not is_supported for node in run]
        super().__init__(trace, by_torch)
        self._kernels = {}
        for is_supported, run in self._runs:
            if is_supported:
                later = (arg for node in nodes[nodes.index(run[-1]) + 1 :] for arg in node.args)
                self._kernels[run[0]] = _Kernel(run, {v.node for v in (*later, *trace.results)})

    def _run_steps(self, known: dict[Node, Tensor], rows: int) -> None:
        for is_supported, run in self._runs:
            if is_supported:
                known |= self._kernels[run[0]](known, rows)
            for node in () if is_supported else run:
                self._run_step(node, known)


class _Kernel:
    """One kernel, which maps the values of earlier nodes to those that are ``needed`` later."""

    def __init__(self, nodes: Sequence[Node], needed: set[Node]) -> None:
        made = dict.fromkeys(map(codegen.get_result, nodes))
        read = dict.fromkeys(arg.node for node in nodes for arg in codegen.list_operands(node))
        self._inputs = [node for node in read if node not in made and node.op != "constant"]
        self._outputs = [node for node in made if node in needed]
        source, self._constants = codegen.write_kernel(nodes, self._inputs, self._outputs)
        self._name = sha256(repr(source).encode()).hexdigest()
        SOURCES[self._name] = source

    def __call__(self, known: dict[Node, Tensor], rows: int) -> dict[Node, Tensor]:
        inputs = [known[node] for node in self._inputs]
        results = run_kernel(self._name, self._constants, inputs, rows)
        return dict(zip(self._outputs, results, strict=True))


@torch.library.custom_op("pyro_hams::run_kernel", mutates_args=())
def run_kernel(name: str, constants: list[Tensor], inputs: list[Tensor], rows: int) -> list[Tensor]:
    """Launch a kernel with a block for each row. An input of one row serves them all."""
    source, inputs = SOURCES[name], [each.contiguous() for each in inputs]
    outputs, scratch = (
        _allocate(each, inputs[0], rows) for each in (source.outputs, source.scratch)
    )
    strides = [each.shape[1] if len(each) > 1 else 0 for each in inputs]
    arguments = *constants, *inputs, *outputs, *scratch, *strides
    # Triton launches on the current device. With one stage it moves no load to an earlier turn.
    with torch.cuda.device_of(inputs[0]):
        load_kernel(source.text)[rows,](*arguments, num_warps=source.warps, num_stages=1)
    return outputs


@run_kernel.register_fake
def _describe_outputs(
    name: str, constants: list[Tensor], inputs: list[Tensor], rows: int
) -> list[Tensor]:
    return _allocate(SOURCES[name].outputs, inputs[0], rows)


def _allocate(arrays: Sequence[codegen.Array], like: Tensor, rows: int) -> list[Tensor]:
    return [like.new_empty((rows, size), dtype=dtype) for dtype, size in arrays]


@cache
def load_kernel(text: str) -> Any:
    """Import a kernel's source. Triton reads it from a file, which Inductor's cache provides."""
    from torch._inductor.codecache import PyCodeCache

    return PyCodeCache.load(text).kernel
