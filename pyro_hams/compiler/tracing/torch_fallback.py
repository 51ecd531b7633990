"""The fallback for an operation that has no lowering rule: a callback into torch at run time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler.context import UNKNOWN_LINE, find_user_line
from pyro_hams.compiler.ir.graph import Untraceable
from pyro_hams.compiler.ir.library_ops import callback
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.tracing.storages import StorageMap


class DeferredCall(NamedTuple):
    """A Python call to make when the graph runs. ``run`` takes a tensor for each of ``values``."""

    run: Callable[[Sequence[Tensor]], Any]
    values: list[Value]


class TorchFallback:
    """Builds the callback nodes of one recording.

    The graph holds only dense arrays. A sparse result is therefore kept as the call that made it,
    and each callback that uses it makes that call again.
    """

    def __init__(self, memory: StorageMap) -> None:
        self._memory = memory
        # A sparse result is found by its ``id``. Holding the tensor stops that id being reused.
        self._sparse: dict[int, tuple[Tensor, DeferredCall]] = {}

    def depends_on_inputs(self, tensor: Tensor) -> bool:
        """Return whether the tensor, dense or sparse, depends on the inputs."""
        return self._memory.depends_on_inputs(tensor) or id(tensor) in self._sparse

    def defer_call(
        self, function: Callable, args: Any, kwargs: Any, written: Sequence = ()
    ) -> DeferredCall:
        """Capture a call, with copies of its constant tensors and graph values for the others.

        If the call writes to the tensors in ``written``, the deferred call works on copies of them,
        and returns the pair of those copies and its own result.
        """
        values: list[Value] = []

        def make_getter(leaf: Any) -> Callable[[Sequence[Tensor]], Any]:
            first = len(values)
            if not isinstance(leaf, Tensor):
                return lambda _: leaf
            if id(leaf) in self._sparse:
                inner = self._sparse[id(leaf)][1]
                values.extend(inner.values)
                return lambda given: inner.run(given[first : first + len(inner.values)])
            if not self.depends_on_inputs(leaf):
                return partial(lambda kept, _: kept, leaf.detach().clone())
            values.append(self._memory.read(leaf))
            flags = leaf.is_conj(), leaf.is_neg()
            return lambda given: _apply_lazy_signs(given[first], *flags)

        getters = trees.map_leaves(make_getter, (args, kwargs))
        is_written = [any(leaf is w for w in written) for leaf in trees.leaves((args, kwargs))]

        def run(given: Sequence[Tensor]) -> Any:
            flags, changed = iter(is_written), []

            def fetch(each: Callable) -> Any:
                if not next(flags):
                    return each(given)
                changed.append(each(given).clone())
                return changed[-1]

            filled = trees.map_leaves(fetch, getters)
            result = function(*filled[0], **filled[1])
            return (changed, result) if changed else result

        return DeferredCall(run, values)

    def emit_callback(self, call: DeferredCall, result: Any) -> list[Value | None]:
        """Add the call to the graph, and return a value for each leaf of its example ``result``.

        A leaf that is not a dense tensor gets None. A Python integer or Boolean also gets a guard.
        """
        leaves = trees.leaves(result)
        examples = {i: _as_tensor(leaf) for i, leaf in enumerate(leaves) if leaf is not None}
        for i in [i for i, example in examples.items() if example.layout != torch.strided]:
            pick = partial(lambda i, given: trees.leaves(call.run(given))[i], i)
            self._sparse[id(leaves[i])] = examples.pop(i), DeferredCall(pick, call.values)
        if leaves and not examples and any(leaf is not None for leaf in leaves):
            return [None] * len(leaves)
        places = list(examples)

        def run(*given: Tensor) -> list[Tensor]:
            found = trees.leaves(call.run(given))
            return [_as_tensor(found[i]) for i in places]

        graph = call.values[0].node.graph
        line = find_user_line()
        graph.guarded_at = graph.guarded_at or line
        # A backward pass runs none of the user's lines, so the first callback's stands in.
        line = graph.guarded_at if line == UNKNOWN_LINE else line
        shapes = [(tuple(example.shape), example.dtype) for example in examples.values()]
        values = dict(zip(places, callback(run, call.values, shapes, line), strict=True))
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


def _apply_lazy_signs(tensor: Tensor, conjugate: bool, negate: bool) -> Tensor:
    """Apply the conjugation and negation that torch kept as flags, outside the storage."""
    tensor = tensor.conj() if conjugate else tensor
    return -tensor if negate else tensor
