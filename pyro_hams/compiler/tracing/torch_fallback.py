"""Operations with no rule, put off until the graph runs, when they call back into torch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler.context import users_line
from pyro_hams.compiler.ir.graph import Untraceable
from pyro_hams.compiler.ir.library_ops import callback
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.tracing.storages import Memory


class Call(NamedTuple):
    """Python work put off until the graph runs: ``run`` takes the tensors of ``values``."""

    run: Callable[[Sequence[Tensor]], Any]
    values: list[Value]


class Deferred:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._sparse: dict[int, tuple[Tensor, Call]] = {}  # Each tensor keeps its id in use.

    def varies(self, tensor: Tensor) -> bool:
        """Whether it depends on the inputs."""
        return self._memory.varies(tensor) or id(tensor) in self._sparse

    def put_off(self, function: Callable, args: Any, kwargs: Any, written: Sequence = ()) -> Call:
        """Describe a call. With ``written`` tensors, its result is those and then its own."""
        values: list[Value] = []

        def plan(leaf: Any) -> Callable[[Sequence[Tensor]], Any]:
            first = len(values)
            if not isinstance(leaf, Tensor):
                return lambda _: leaf
            if id(leaf) in self._sparse:
                inner = self._sparse[id(leaf)][1]
                values.extend(inner.values)
                return lambda given: inner.run(given[first : first + len(inner.values)])
            if not self.varies(leaf):
                return partial(lambda kept, _: kept, leaf.detach().clone())
            values.append(self._memory.read(leaf))
            flags = leaf.is_conj(), leaf.is_neg()
            return lambda given: _with_lazy_signs(given[first], *flags)

        plans = trees.map_leaves(plan, (args, kwargs))
        is_written = [any(leaf is w for w in written) for leaf in trees.leaves((args, kwargs))]

        def run(given: Sequence[Tensor]) -> Any:
            flags, changed = iter(is_written), []

            def fetch(each: Callable) -> Any:
                if not next(flags):
                    return each(given)
                changed.append(each(given).clone())
                return changed[-1]

            filled = trees.map_leaves(fetch, plans)
            result = function(*filled[0], **filled[1])
            return (changed, result) if changed else result

        return Call(run, values)

    def call_back(self, call: Call, result: Any) -> list[Value | None]:
        """A value for each leaf of the result. Sparse ones are made again at each use."""
        leaves = trees.leaves(result)
        examples = {i: _as_tensor(leaf) for i, leaf in enumerate(leaves) if leaf is not None}
        for i in [i for i, example in examples.items() if example.layout != torch.strided]:
            pick = partial(lambda i, given: trees.leaves(call.run(given))[i], i)
            self._sparse[id(leaves[i])] = examples.pop(i), Call(pick, call.values)
        if leaves and not examples and any(leaf is not None for leaf in leaves):
            return [None] * len(leaves)
        places = list(examples)

        def run(*given: Tensor) -> list[Tensor]:
            found = trees.leaves(call.run(given))
            return [_as_tensor(found[i]) for i in places]

        graph = call.values[0].node.graph
        graph.guarded_at = graph.guarded_at or users_line()
        shapes = [(tuple(example.shape), example.dtype) for example in examples.values()]
        values = dict(zip(places, callback(run, call.values, shapes), strict=True))
        for i, value in values.items():
            if not isinstance(leaves[i], Tensor):
                if not isinstance(leaves[i], int):
                    raise Untraceable("Python reads a real number that depends on a latent value")
                graph.guards.append(value.eq(leaves[i]))
        return [
            values.get(i) if isinstance(leaf, Tensor) else None for i, leaf in enumerate(leaves)
        ]


def _as_tensor(leaf: Any) -> Tensor:
    return leaf if isinstance(leaf, Tensor) else torch.tensor(leaf, device="cpu")


def _with_lazy_signs(tensor: Tensor, conjugate: bool, negate: bool) -> Tensor:
    tensor = tensor.conj() if conjugate else tensor
    return -tensor if negate else tensor
