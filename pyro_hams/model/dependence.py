"""Which entries of some tensors a result depends on, whatever their values.

A tape holds the operations that descend from the *seeds*. Going back along it gives each entry a
*reach*: a count of its paths to the result. The answer errs only towards dependence, since an
operation that is not known here ties all its inputs to all its outputs. Reach belongs to storage,
so views need no rules, and a write through one is seen by all the others.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_hams.trees import leaves, map_leaves, map_tensors, tensors

Paths = Literal["all", "smooth", "stepped"]
"""Any; those with no jump; or those with no wall, each jump counting for its number of steps."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SIGNS = _names("sign sgn heaviside")
_ROUNDINGS = _names("floor ceil round trunc floor_divide")
_SHAPE_ONLY = _names(
    "empty_like zeros_like ones_like full_like rand_like randn_like new_empty new_zeros new_ones "
    "new_full new_empty_strided zero"
)
_ENTRYWISE = _names(
    "_to_copy copy fill floor_divide softplus log_sigmoid_forward mvlgamma masked_fill hardtanh "
    "leaky_relu elu gelu binary_cross_entropy_with_logits"
)
# Each output entry is a sum of entries of these arguments, chosen by the other arguments.
_MOVES = {
    **dict.fromkeys(_names("cat stack index index_select gather take embedding repeat"), (0,)),
    **dict.fromkeys(_names("roll flip tril triu diag_embed masked_select constant_pad_nd"), (0,)),
    **dict.fromkeys(_names("sum mean cumsum trace"), (0,)),
    **dict.fromkeys(_names("index_put masked_scatter"), (0, 2)),
    **dict.fromkeys(_names("index_add index_copy scatter scatter_add"), (0, 3)),
}
_PRODUCTS = _names("mm bmm mv dot addmm addmv baddbmm")
_ALONG_DIMS = _names(
    "_softmax _log_softmax logsumexp logcumsumexp cumprod prod amax amin max min all any sort var "
    "std linalg_vector_norm"
)
_READS = _names("tolist numpy array dlpack")

_MANY = 1000.0  # The steps that rounding counts for, and the most paths that are counted
_WALL = 1e6  # A constant of this size in an arm of torch.where stands for infinity.


class _Place(NamedTuple):
    """A tensor as it was when an operation met it."""

    tensor: Tensor
    storage: Any
    view: tuple  # Its shape, strides and offset
    varies: bool
    version: int

    @property
    def shape(self) -> torch.Size:
        return self.view[0]

    def constant(self) -> Tensor | None:
        """Its values, unless they vary with the seeds or have been overwritten since."""
        is_known = not self.varies and self.version == _version(self.tensor)
        return self.tensor.detach().to_dense().cpu() if is_known else None


class _Leaf:
    """Keeps a place whole in a nest of arguments."""

    def __init__(self, place: _Place) -> None:
        self.place = place


class _Entry(NamedTuple):
    name: str
    op: Any
    args: tuple
    kwargs: dict
    outputs: list[_Place]

    @property
    def inputs(self) -> list[_Place]:
        found = leaves((self.args, self.kwargs))
        return [leaf.place for leaf in found if isinstance(leaf, _Leaf) and leaf.place.varies]


class Tape:
    """Mark seeds inside ``recording``, and then ask for their ``reach``."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []
        self._varying: set[Any] = set()
        self.is_read = False
        """Whether Python saw a value, and so may take other branches at other values."""

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Raises ``ImportError`` if this version of torch has no way to follow operations."""
        from pyro_hams.compiler.modes import WatchingMode

        note = self._note

        class Operations(WatchingMode):
            def __torch_dispatch__(
                self, op: Any, types: Any, args: Any = (), kwargs: Any = None
            ) -> Any:
                result = op(*args, **(kwargs or {}))
                note(op, args, kwargs or {}, result)
                return result

        with _Reads(), Operations():
            yield

    def seed(self, name: str, value: Tensor) -> Tensor:
        """A copy of ``value``, whose uses make up the reach of ``name``."""
        value = value.clone()
        self._varying.add(_storage(value))
        self._entries.append(_Entry(name, None, (), {}, [self._place(value)]))
        return value

    def has_steps(self) -> bool:
        return any(_steps(entry, output) for entry in self._entries for output in entry.outputs)

    def reach(self, results: Sequence[Tensor], paths: Paths, reads: bool) -> dict[str, Tensor]:
        """For each seed, its entries' paths to ``results``, and to Python if ``reads``."""
        ledger, found = _Ledger(), {}
        for place in map(self._place, results):
            ledger.add(place, torch.ones((), device="cpu"))
        for entry in reversed(self._entries):
            if entry.op is None:
                found[entry.name] = ledger.at(entry.outputs[0]).clone()
            elif not entry.outputs:
                for place in entry.inputs if reads and paths != "smooth" else ():
                    ledger.add(place, torch.ones((), device="cpu"))
            else:
                taken = [(output, ledger.take(output)) for output in entry.outputs]
                for output, reach in taken:
                    if reach is not None:
                        for place, share in _back(entry, output, reach, paths):
                            ledger.add(place, share)
        return found

    def _place(self, tensor: Tensor) -> _Place:
        storage = _storage(tensor)
        view: tuple = tensor.shape, (0,) * tensor.dim(), 0
        if tensor.layout == torch.strided:
            view = tensor.shape, tensor.stride(), tensor.storage_offset()
        return _Place(tensor, storage, view, storage in self._varying, _version(tensor))

    def _note(self, op: Any, args: tuple, kwargs: dict, result: Any) -> None:
        inputs, outputs = set(map(_storage, tensors((args, kwargs)))), tensors(result)
        if self._varying.isdisjoint(inputs) or torch.Tag.inplace_view in op.tags:
            return
        name = op.overloadpacket.__name__
        writes, name = name.endswith("_") or "out" in kwargs, name.removesuffix("_")
        if not writes and (
            name in _SHAPE_ONLY or (outputs and inputs >= {*map(_storage, outputs)})
        ):
            return
        nest = map_tensors(lambda tensor: _Leaf(self._place(tensor)), (args, kwargs))
        entry = _Entry(name, op, *nest, [self._place(output) for output in outputs])
        self._varying.update(map(_storage, outputs))
        self._entries.append(entry)
        # Python can also see the length of a selection.
        sized = torch.Tag.dynamic_output_shape in op.tags and _has_varying_mask(entry)
        if sized and outputs:
            self._entries.append(entry._replace(outputs=[]))
        self.is_read |= sized or not outputs


def _has_varying_mask(entry: _Entry) -> bool:
    is_mask = (place.tensor.dtype == torch.bool for place in entry.inputs)
    return entry.name not in _MOVES or any(is_mask)


class _Reads(TorchFunctionMode):
    """Shows the tape where values pass to Python without a tensor operation."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        if func is Tensor.__int__:
            args[0].detach().long().item()
        is_list = name in ("tensor", "as_tensor") and args and isinstance(args[0], list | tuple)
        for tensor in tensors(args[0]) if name in _READS or is_list else ():
            tensor.detach().sum().item()
        return func(*args, **(kwargs or {}))


class _Ledger:
    """The reach of each element of each storage."""

    def __init__(self) -> None:
        self._cells: dict[Any, Tensor] = {}

    def at(self, place: _Place) -> Tensor:
        return self._storage(place).as_strided(*place.view)

    def take(self, place: _Place) -> Tensor | None:
        """The reach of an output. What its memory held before has none through it."""
        if place.storage not in self._cells:
            return None
        reach = self.at(place).clamp(max=_MANY)
        self.at(place).zero_()
        return reach if reach.any() else None

    def add(self, place: _Place, reach: Tensor) -> None:
        if not place.varies:
            return
        cells = self._storage(place)
        if place.tensor.layout == torch.strided and place.tensor.is_contiguous():
            cells.as_strided(*place.view).add_(reach)
        else:  # Several entries may share one element.
            index = torch.arange(len(cells), device="cpu").as_strided(*place.view)
            cells.index_add_(0, index.reshape(-1), reach.expand(place.shape).reshape(-1).to(cells))

    def _storage(self, place: _Place) -> Tensor:
        if place.storage not in self._cells:
            memory, width = place.storage
            size = 1 if isinstance(memory, int) else memory.nbytes() // width
            self._cells[place.storage] = torch.zeros(size, dtype=torch.float32, device="cpu")
        return self._cells[place.storage]


def _back(
    entry: _Entry, output: _Place, reach: Tensor, paths: Paths
) -> Iterator[tuple[_Place, Tensor]]:
    """Share the reach of an output among the inputs."""
    if steps := _steps(entry, output):
        if paths == "smooth":
            return
        reach = reach.clamp(max=1) * steps
    if entry.name in _SHAPE_ONLY or (paths == "stepped" and _is_wall(entry)):
        return
    if entry.name in _ENTRYWISE or _is_pointwise(entry):
        yield from _back_entrywise(entry, reach)
    elif (shares := _back_linear(entry, reach)) is not None:
        yield from shares
    elif entry.name in _ALONG_DIMS and (kept := _along_dims(entry, reach)) is not None:
        yield entry.inputs[0], kept
    else:
        yield from ((place, reach.sum()) for place in entry.inputs)


def _back_entrywise(entry: _Entry, reach: Tensor) -> Iterator[tuple[_Place, Tensor]]:
    """A constant factor of zero, or a constant condition, cuts a path."""
    gates: dict[int, Any] = {0: False} if entry.name in ("copy", "fill") else {}
    if entry.name == "mul":
        known = {1 - i: _constant(arg) for i, arg in enumerate(entry.args)}
        gates = {i: value != 0 for i, value in known.items() if value is not None}
    elif entry.name == "where" and (mask := _constant(entry.args[0])) is not None:
        gates = {1: mask, 2: ~mask}
    elif entry.name == "masked_fill" and (mask := _constant(entry.args[1])) is not None:
        gates = {0: ~mask, 2: mask}
    for index, arg in enumerate((*entry.args, *entry.kwargs.values())):
        if isinstance(arg, _Leaf) and arg.place.varies:
            share = reach * gates[index] if index in gates else reach
            fits = len(arg.place.shape) <= share.dim()
            yield arg.place, share.sum_to_size(arg.place.shape) if fits else share.sum()


def _back_linear(entry: _Entry, reach: Tensor) -> list[tuple[_Place, Tensor]] | None:
    """Autograd knows where moves and products take each entry, given the pattern of constants."""
    if entry.name not in _PRODUCTS and entry.name not in _MOVES:
        return None
    data = _MOVES.get(entry.name, range(len(entry.args)))
    standing: list[tuple[_Place, Tensor]] = []

    def stand_in(leaf: Any) -> Any:
        if not isinstance(leaf, _Leaf):
            return leaf
        if entry.name in _PRODUCTS and (value := leaf.place.constant()) is not None:
            return (value != 0).float()
        ones = torch.ones(leaf.place.shape, dtype=torch.float32, device="cpu", requires_grad=True)
        standing.append((leaf.place, ones))
        return ones

    chooser = [leaves(arg) for i, arg in enumerate(entry.args) if i not in data]
    is_known = all(x is None or _constant(x) is not None for x in leaves(chooser))
    if not is_known or "reduce" in entry.kwargs or "out" in entry.kwargs:
        return None
    args = [map_leaves(stand_in if i in data else _constant, a) for i, a in enumerate(entry.args)]
    if entry.name == "index_put":
        args[3:] = [args[3:] == [True]]
    operation: Callable = getattr(torch.ops.aten, entry.name)
    with torch.enable_grad():
        total = (operation(*args) * reach).sum()
    shares = torch.autograd.grad(total, [ones for _, ones in standing], allow_unused=True)
    pairs = zip(standing, shares, strict=True)
    return [(place, share) for (place, _), share in pairs if share is not None]


def _along_dims(entry: _Entry, reach: Tensor) -> Tensor | None:
    """An operation along some dimensions ties only the entries that share the others."""
    names = [argument.name for argument in entry.op._schema.arguments]
    dims = (dict(zip(names, entry.args, strict=False)) | entry.kwargs).get("dim")
    shape = entry.inputs[0].shape
    if dims is None or dims == [] or not shape or len(entry.inputs) > 1:
        return None
    dims = [dim % len(shape) for dim in leaves(dims)]
    if reach.dim() == len(shape):
        return reach.sum(dims, keepdim=True)
    return reach.reshape([1 if dim in dims else size for dim, size in enumerate(shape)])


def _steps(entry: _Entry, output: _Place) -> float:
    """How many jumps an operation puts into a path: none, one or many."""
    if entry.op is None or not any(place.tensor.is_floating_point() for place in entry.inputs):
        return 0
    if entry.name in _SIGNS or output.tensor.dtype == torch.bool:
        return 1
    is_whole = not (output.tensor.is_floating_point() or output.tensor.is_complex())
    is_whole &= not entry.name.lstrip("_").startswith("linalg")  # Their status codes
    return _MANY * bool(is_whole or entry.name in _ROUNDINGS or entry.kwargs.get("rounding_mode"))


def _is_wall(entry: _Entry) -> bool:
    """Whether comparisons that come through here bound a region, and make no staircase."""
    if entry.name in ("where", "masked_fill"):
        arms = [torch.as_tensor(x) for x in map(_constant, entry.args[1:]) if x is not None]
        return any(arm.is_floating_point() and (arm.abs() >= _WALL).any() for arm in arms)
    return entry.name in ("all", "any", "_is_all_true", "_is_any_true")


def _is_pointwise(entry: _Entry) -> bool:
    packet = getattr(torch.ops.aten, entry.name, None)
    twin = getattr(packet, entry.op._overloadname, entry.op)  # The one that is not in place
    return torch.Tag.pointwise in (*entry.op.tags, *twin.tags)


def _constant(arg: Any) -> Any:
    return arg.place.constant() if isinstance(arg, _Leaf) else arg


def _storage(tensor: Tensor) -> tuple[Any, int]:
    """A sparse tensor counts as one element."""
    memory = tensor.untyped_storage() if tensor.layout == torch.strided else id(tensor)
    return memory, tensor.element_size()


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version
