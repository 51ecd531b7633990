"""Rewrite a recorded graph so that it can be batched and compiled, and does less work."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx

from pyro_hams.fusion import padded
from pyro_hams.model.recording import record

aten = torch.ops.aten

_LONG = 64  # Along a shorter dimension, a mask costs less than one more buffer.
_FILLS = {
    aten.zeros_like.default: 0,
    aten.new_zeros.default: 0,
    aten.empty_like.default: 0,
    aten.new_empty.default: 0,
    aten.new_empty_strided.default: 0,
    aten.ones_like.default: 1,
    aten.new_ones.default: 1,
}


class Untraceable(Exception):
    """The model cannot be replaced by a graph. The message says why."""


def simplify(graph: fx.Graph, inputs: Sequence[Tensor]) -> fx.Graph:
    """Return a pure graph with the same inputs, whose first output is the energy."""
    if any(_mutates(node) for node in graph.nodes):
        writable = [tensor.clone() for tensor in inputs]
        functional = torch.func.functionalize(lambda *xs: _Replay(graph).run(*xs))
        graph = record(functional, *writable).graph
        if any(_mutates(node) for node in graph.nodes):
            raise Untraceable("the model changes a tensor that outlives the call")
    graph = record(_Simplifier(graph).run, *inputs).graph
    varying = dependents(graph)
    for node in varying:
        _refuse_value_dependence(node, varying)
    _remove_unused(graph)
    if any(torch.Tag.nondeterministic_seeded in _tags(node) for node in graph.nodes):
        raise Untraceable("the density uses random numbers")
    return graph


def dependents(graph: fx.Graph) -> set[fx.Node]:
    """The nodes that depend on the first input, the position."""
    found = {next(iter(graph.nodes))}
    for node in graph.nodes:
        if not found.isdisjoint(node.all_input_nodes):
            found.add(node)
    return found


def _tags(node: fx.Node) -> Sequence[torch.Tag]:
    return getattr(node.target, "tags", ())


def _mutates(node: fx.Node) -> bool:
    schema = getattr(node.target, "_schema", None)
    return schema is not None and schema.is_mutable


def _remove_unused(graph: fx.Graph) -> None:
    for node in reversed(graph.nodes):
        if node.op == "call_function" and not node.users:
            graph.erase_node(node)


def _refuse_value_dependence(node: fx.Node, varying: set[fx.Node]) -> None:
    if torch.Tag.data_dependent_output in _tags(node):
        raise Untraceable("Python reads a latent value (a branch, .item(), .tolist() or .numpy())")
    if torch.Tag.dynamic_output_shape in _tags(node) and node.target is not aten.index.Tensor:
        raise Untraceable("a tensor's shape depends on a latent value (as in x[x > 0])")


class _Replay(fx.Interpreter):
    def __init__(self, graph: fx.Graph) -> None:
        super().__init__(torch.nn.Module(), graph=graph)
        self.extra_traceback = False

    def call_function(self, op: Any, args: Any, kwargs: Any) -> Any:
        if op in (aten.detach.default, aten.alias.default):
            return args[0]
        if op in (aten.view.default, aten._unsafe_view.default):
            return args[0].reshape(args[1])  # Rewrites may change strides.
        return op(*args, **kwargs)


class _Simplifier(_Replay):
    """Runs a pure graph through cheaper operations, to be recorded again."""

    def __init__(self, graph: fx.Graph) -> None:
        super().__init__(graph)
        self._failures: list[Tensor] = []

    def run_node(self, node: fx.Node) -> Any:
        if node.target in (aten.as_strided.default, aten.as_strided_scatter.default):
            args, _ = self.fetch_args_kwargs_from_env(node)
            return _without_strides(node.all_input_nodes[0].meta["strides"], *args)
        return super().run_node(node)

    def call_function(self, op: Any, args: Any, kwargs: Any) -> Any:
        if op is operator.getitem:
            return op(*args)
        if op is aten._linalg_check_errors.default:
            return self._failures.append((args[0] != 0).any())
        if op is aten._is_all_true.default:
            # Only validation uses this, which stays on in distributions built outside the model.
            self._failures.append(~args[0].all())
            return torch.ones((), dtype=torch.bool, device=args[0].device)
        if op is aten.log_sigmoid_backward.default:
            return args[0] * torch.sigmoid(-args[1])  # Its own batching rule prints warnings.
        if op in _FILLS or op in (aten.full_like.default, aten.new_full.default):
            # These use only the dtype and shape of their argument, so they are constants.
            example = op(*args, **kwargs)
            fill = _FILLS.get(op, args[-1])
            scalar = torch.full((), fill, dtype=example.dtype, device=example.device)
            return scalar.expand(example.shape)
        if op is aten.copy.default:
            return args[1].to(args[0].dtype).expand(args[0].shape)
        if op is aten.slice_scatter.default:
            return _slice_scatter(*args, **kwargs)
        if op is aten.select_backward.default and args[1][args[2]] >= _LONG:
            gradient, sizes, dim, index = args
            index %= sizes[dim]
            return padded(gradient.unsqueeze(dim), dim, index, sizes[dim] - index - 1)
        if op is aten.slice_backward.default and args[1][args[2]] >= _LONG and args[5] == 1:
            gradient, sizes, dim, *bounds = args
            start = slice(*bounds).indices(sizes[dim])[0]
            return padded(gradient, dim, start, sizes[dim] - start - gradient.shape[dim])
        if op is aten.masked_select.default:
            source, mask = torch.broadcast_tensors(*args)
            op, args = aten.index.Tensor, (source, [mask])
        if op is aten.index_put.default and _fills_by_mask(*args):
            source, (mask,), value = args[:3]
            return torch.where(mask[(..., *[None] * (source.dim() - mask.dim()))], value, source)
        if op in (aten.index.Tensor, aten.index_put.default):
            args = (args[0], _integer_indices(args[1]), *args[2:])
        if torch.Tag.pointwise in op.tags or op is aten._to_copy.default:
            return _before_broadcast(op, args, kwargs)
        return super().call_function(op, args, kwargs)

    def output(self, target: Any, args: Any, kwargs: Any) -> Any:
        energy, *rest = args[0]
        for failed in self._failures:
            energy = torch.where(failed, torch.nan, energy)
        return energy, *rest


def _without_strides(recorded: tuple[tuple[int, ...], int], base: Tensor, *args: Any) -> Tensor:
    """Read or write through indices, since the rewrites change how tensors lie in memory.

    Autograd uses strided views wherever a model changes a slice in place.
    """
    strides, start = recorded
    source, view = (args[0], args[1:]) if isinstance(args[0], Tensor) else (None, args)
    order = sorted(range(base.dim()), key=lambda dim: -strides[dim])
    stored = base.permute(order)
    as_recorded = torch.empty_strided(base.shape, strides, device="meta").permute(order)
    if start or not as_recorded.is_contiguous():
        raise Untraceable("the model takes a strided view of part of a tensor")
    index = torch.arange(base.numel(), device=base.device).as_strided(*view).contiguous()
    if source is None:
        return stored.reshape(-1)[index]
    written = stored.reshape(-1).index_put((index,), source).reshape(stored.shape)
    return written.permute([order.index(dim) for dim in range(base.dim())])


def _slice_scatter(
    base: Tensor,
    source: Tensor,
    dim: int = 0,
    start: int | None = None,
    end: int | None = None,
    step: int = 1,
) -> Tensor:
    """The rule that batches this operation cannot count from the end, as in ``x[1:-1] = y``."""
    return base.slice_scatter(source, dim, *slice(start, end, step).indices(base.shape[dim]))


def _fills_by_mask(source: Tensor, indices: list, value: Tensor, accumulate: bool = False) -> bool:
    """Whether this is ``source[mask] = number``, whose shapes do not depend on the mask."""
    one_mask = len(indices) == 1 and indices[0].dtype == torch.bool
    return one_mask and not value.dim() and not accumulate


def _integer_indices(indices: Sequence[Tensor | None]) -> list[Tensor | None]:
    """Turn masks into positions, which are then found once instead of at every step."""
    result: list[Tensor | None] = []
    for index in indices:
        is_mask = index is not None and index.dtype == torch.bool
        result.extend(index.nonzero().unbind(1) if is_mask else [index])  # type: ignore[union-attr]
    return result


def _before_broadcast(op: Any, args: Any, kwargs: Any) -> Any:
    """Apply an elementwise operation once to each distinct entry.

    Distributions broadcast their parameters first, and would then take the ``lgamma`` of one
    number for each of a thousand observations.
    """
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    if op is aten.clone.default or any(t.layout != torch.strided for t in tensors):
        return op(*args, **kwargs)
    result = op(*(_distinct(arg) if isinstance(arg, Tensor) else arg for arg in args), **kwargs)
    shape = torch.broadcast_shapes(*(tensor.shape for tensor in tensors))
    if not isinstance(result, Tensor):
        return op(*args, **kwargs)
    return result if result.shape == shape else result.expand(shape)


def _distinct(tensor: Tensor) -> Tensor:
    for dim, (size, stride) in enumerate(zip(tensor.shape, tensor.stride(), strict=True)):
        if size > 1 and stride == 0:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor
