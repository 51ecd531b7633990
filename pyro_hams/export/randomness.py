"""Intercept torch's random operations, so that they can be drawn for many rows or replayed.

``RandomInterceptor`` turns each random operation into a ``Request``, and asks a callback for the
result. ``batches.py`` uses it to record draws as nodes of a graph, and to rerun a row with the same
draws.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler.tracing.dispatch_mode import DispatchMode
from pyro_hams.compiler.tracing.op_schema import bind_arguments, describe_operation
from pyro_hams.model.distribution_utils import broadcast_shapes

_aten = torch.ops.aten
# Each of these factory functions is equivalent to filling an empty tensor with the operation beside
# it.
_FILLER_BY_FACTORY = {"rand": _aten.uniform_.default, "randn": _aten.normal_.default}
# These take parameters as their first arguments, and treat leading dimensions as a batch.
_BY_PARAMETER = ("bernoulli", "binomial", "poisson", "_standard_gamma", "_sample_dirichlet")


class Request(NamedTuple):
    """A request describes a random operation without its tensor arguments.

    ``shape`` and ``dtype`` are those of the result for one row.
    """

    op: Any
    options: dict[str, Any]
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device

    def draw(self, rows: int, parameters: Sequence[Tensor]) -> Tensor:
        """Draw ``rows`` results. Each parameter has a leading dimension of ``rows``, or of one."""
        shape, given = (rows, *self.shape), [p.expand(rows, *p.shape[1:]) for p in parameters]
        if not given:
            given = [torch.empty(shape, dtype=self.dtype, device=self.device)]
        elif self.op is _aten.multinomial.default:  # It takes one batch dimension only.
            given = [given[0].flatten(0, -2)]
        return self.op(*(p.contiguous() for p in given), **self.options).reshape(shape)


class RandomInterceptor(DispatchMode):
    """This dispatch mode has ``serve`` make each random draw. Unknown operations run as usual."""

    def __init__(self, serve: Callable[[Request, Sequence[Tensor]], Tensor]) -> None:
        super().__init__()
        self._serve = serve

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        about, kwargs = describe_operation(op), kwargs or {}
        if not about.may_be_random or "out" in kwargs:
            return op(*args, **kwargs)
        given = bind_arguments(op, args, kwargs)
        tensors = trees.tensors(given)
        options = {name: item for name, item in given.items() if not isinstance(item, Tensor)}
        source = {"generator": given.get("generator")}
        if about.written and len(tensors) == 1:
            return args[0].copy_(self._request_like(args[0], op, options))
        if filler := _FILLER_BY_FACTORY.get(about.name.removesuffix("_like")):
            empty = torch.empty_like if tensors else torch.empty
            placement = {key: item for key, item in kwargs.items() if key != "generator"}
            return self._request_like(empty(args[0], **placement), filler, source)
        if about.name == "normal" and tensors:
            mean, std = given["mean"], given["std"]
            return mean + std * self._request_like(mean + std, _aten.normal_.default, source)
        if about.name in _BY_PARAMETER and not about.written and options == source:
            shape = broadcast_shapes(*(tensor.shape for tensor in tensors))
            parameters = [tensor.expand(shape) for tensor in tensors]
            return self._request_like(parameters[0], op, options, parameters)
        if about.name == "multinomial":
            like = args[0].new_empty((*args[0].shape[:-1], given["num_samples"]), dtype=torch.int64)
            return self._request_like(like, op, options, tensors)
        return op(*args, **kwargs)

    def _request_like(
        self, like: Tensor, op: Any, options: dict[str, Any], parameters: Sequence[Tensor] = ()
    ) -> Tensor:
        """Request a draw with the shape, dtype and device of ``like``."""
        return self._serve(Request(op, options, like.shape, like.dtype, like.device), parameters)
