"""Run a function once, and build the graph of what it computes from its inputs.

Whatever does not depend on the inputs is done by torch there and then, and enters as a constant.
Where Python reads a value that does, the graph keeps the outcome as a guard.
"""

import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler.analysis.eigenvector_signs import depends_on_signs
from pyro_hams.compiler.context import ACTIVE, summary_of, users_line
from pyro_hams.compiler.ir.graph import Graph, Node, Trace, Untraceable, View, toposort
from pyro_hams.compiler.ir.library_ops import routine
from pyro_hams.compiler.ir.values import PLAIN, Value
from pyro_hams.compiler.lowering import BY_LAYOUT, RULES, TAKING_SPARSE, NoRule
from pyro_hams.compiler.lowering.sparse_matmul import SparseMatrix, is_sparse_matrix
from pyro_hams.compiler.tracing import custom_functions as custom
from pyro_hams.compiler.tracing.dispatch_mode import WatchingMode
from pyro_hams.compiler.tracing.dynamic_index import CopiedRows
from pyro_hams.compiler.tracing.graph_breaks import ExitsToPython
from pyro_hams.compiler.tracing.op_schema import (
    Operation,
    about_operation,
    arguments_of,
    draws_random_numbers,
)
from pyro_hams.compiler.tracing.storages import Memory
from pyro_hams.compiler.tracing.torch_fallback import Deferred
from pyro_hams.compiler.tracing.untraced_reads import place_of
from pyro_hams.errors import raise_if_interruption


def record(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    shared: Sequence[Tensor] = (),
) -> Trace:
    """Trace ``function(*inputs, *shared)``, or raise ``Untraceable``. Its errors pass through."""
    opaque: list[type] = []
    copies_rows, rules = True, RULES
    while True:
        recorder = Recorder(inputs[0].device, rules)
        copies = [
            t.detach().clone(memory_format=torch.contiguous_format) for t in (*inputs, *shared)
        ]
        values = [recorder.new_input(t, i >= len(inputs)) for i, t in enumerate(copies)]
        with (
            ACTIVE.set_to(recorder),
            _without_dynamo(),
            custom.as_callbacks(opaque, recorder),
            ExitsToPython(recorder, copies_rows),
            recorder,
        ):
            # A conjugate is a flag on a view, which the storage does not show.
            outputs = [out.resolve_conj().resolve_neg() for out in function(*copies)]
        recorder.rows.note(outputs)
        if recorder.rows.is_exposed:
            copies_rows = False
        elif recorder.culprit is not None and recorder.culprit not in opaque:
            opaque.append(recorder.culprit)
        elif depends_on_signs(trace := recorder.finish(values, outputs)):
            rules = {name: rule for name, rule in RULES.items() if name != "_linalg_eigh"}
        else:
            return trace


def _without_dynamo() -> AbstractContextManager:
    """Have what the user compiled with ``torch.compile`` run plainly, where it can be watched."""
    return (
        torch.compiler.set_stance("force_eager")
        if "torch._dynamo" in sys.modules
        else nullcontext()
    )


class Recorder(WatchingMode):
    """Never raises into the function, which might catch the error. It keeps it for the end."""

    def __init__(self, device: torch.device, rules: Mapping[str, Callable]) -> None:
        super().__init__()
        self._rules = rules
        self.graph = Graph(device)
        self.memory = Memory(self.graph)
        self.deferred = Deferred(self.memory)
        self.rows = CopiedRows()
        self.paused = False
        self.is_busy = False  # Whether the calls of torch that are made now are its own
        self.seen: set[Hashable] = set()  # The places that operations have lately read
        self.reader = ""  # The function that is running, if it has a name in a report of a read
        self.culprit: type | None = None  # A custom function that left torch
        self._failure = self._formatted_at = ""
        self._formalities: set[Node] = set()  # Guards that a total operation did not fail

    def new_input(self, tensor: Tensor, is_shared: bool) -> Value:
        node = Node(
            self.graph, "shared" if is_shared else "input", (), tensor.numel(), tensor.dtype
        )
        value = Value(node, tuple(tensor.shape))
        self.memory.create(tensor, value)
        return value

    def finish(self, inputs: Sequence[Value], outputs: Sequence[Tensor]) -> Trace:
        if self._failure:
            raise Untraceable(self._failure)
        values = [self.memory.read(output) for output in outputs]
        if self._formatted_at and not all(value.is_constant for value in values):
            raise Untraceable(f"Python turns a latent value into text, at {self._formatted_at}")
        holds = inputs[0].full(True, (), torch.bool)
        for guard in self._needed_guards(values):
            holds = holds & guard
        kept = [v.copy() if not v.is_whole or not v.node.args else v for v in (*values, holds)]
        trace = Trace(
            tuple(inputs),
            tuple(kept[:-1]),
            None if holds.number else kept[-1],
            self.graph.guarded_at,
        )
        self.graph.close()
        self.paused = True  # A number that the function kept may still refer to this recorder.
        for node in toposort(trace.results):
            if node.op == "random":
                raise Untraceable(f"the result uses random numbers, drawn at {node.detail}")
        return trace

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.paused or self._failure:
            return op(*args, **kwargs)
        self.is_busy = True
        try:
            return self._recorded(op, types, args, kwargs)
        finally:
            self.is_busy = False

    def _recorded(self, op: Any, types: Any, args: Any, kwargs: Any) -> Any:
        about = about_operation(op)
        targets = [args[i] if i < len(args) else kwargs.get(name) for i, name in about.written]
        targets = trees.tensors(targets)
        try:
            if any(kind is not Tensor and kind is not torch.nn.Parameter for kind in types):
                raise Untraceable("a subclass of Tensor is used")
            given = trees.tensors((args, kwargs))
            self.rows.note(given, targets)
            if not about.is_view:
                self.seen.update(map(place_of, given))
            varies = not about.is_blind and any(map(self.deferred.varies, given))
            note = self._prepare(op, about, args, kwargs, given, targets) if varies else None
        except Exception as error:
            varies, note = False, None
            self.fail(error)
        try:
            result = op(*args, **kwargs)
        except Exception:
            if varies:
                self._raised(about, args)
            raise
        try:
            if draws_random_numbers(op, args, kwargs):
                self._note_random([*targets, *trees.tensors(result)])
            elif note:
                note(result)
                for target in filter(_is_open_to_numpy, targets):
                    self.pin(target)
            else:
                for target in targets:
                    self.memory.forget_copies(target)
        except Exception as error:
            self.fail(error)
        return result

    def fail(self, error: Exception) -> None:
        raise_if_interruption(error)
        if not self._failure:
            cause = str(error) if isinstance(error, Untraceable) else f"{summary_of(error)}"
            self._failure, self.culprit = f"{cause}, at {users_line()}", custom.running_function()

    def pin(self, tensor: Tensor) -> None:
        """Python reads this tensor, so the trace holds only while its value stays the same."""
        self.rows.note([tensor])
        if not self.follows(tensor):
            return
        if tensor.is_floating_point() or tensor.is_complex() or tensor.layout != torch.strided:
            reader = self.reader or ".item(), float(), a list, or NumPy's memory"
            reason = f"Python reads a real number ({reader}) that depends on a latent value"
            return self.fail(Untraceable(reason))
        with self.pausing():
            self._guard(self.memory.read(tensor).eq(self.memory.read(tensor.clone())).all())

    def follows(self, tensor: Tensor) -> bool:
        """Whether what is done to this tensor now will enter the graph."""
        return not (self.paused or self._failure) and self.deferred.varies(tensor)

    def as_text(self, tensor: Tensor) -> Any:
        """Python formats this tensor. That is harmless on the way to an error, whose results are
        the same at every point."""
        with custom.patched(self, is_busy=True):
            if self.follows(tensor):
                self._formatted_at = users_line()
        return self.pausing()

    def pausing(self) -> Any:
        return custom.patched(self, paused=True)

    def call(self, callee: Any, args: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        """Note that another compiled function made ``results``."""
        values = [self.memory.read(arg) for arg in args]
        values = [v if v.is_dense and v.node.args else v.copy() for v in values]
        parts = routine("call", values, [(tuple(r.shape), r.dtype) for r in results], callee)
        for result, part in zip(results, parts, strict=True):
            self.memory.create(result, part)

    def _needed_guards(self, outputs: Sequence[Value]) -> list[View]:
        """All but those that would keep alive an operation which nothing uses."""
        guards = list({guard.key: guard for guard in self.graph.guards}.values())
        if not self._formalities:
            return guards
        real = [guard for guard in guards if guard.node not in self._formalities]
        used = set(toposort([*outputs, *real]))
        return [g for g in guards if g.node in used or g.node.args[0].node in used]

    def _guard(self, holds: Value) -> None:
        self.graph.guards.append(holds)
        self.graph.guarded_at = users_line()

    def _prepare(
        self, op: Any, about: Operation, args: Any, kwargs: Any, given: list, targets: list
    ) -> Callable[[Any], None] | None:
        """Read the arguments before they can change. Return what to do with the result."""
        if about.name == "_local_scalar_dense":
            return lambda _: self.pin(args[0])
        if about.name == "_linalg_check_errors":
            return lambda _: self._guard(self.memory.read(args[0]).eq(0).all())
        is_plain = all(self._is_plain(tensor, about) for tensor in given)
        if about.name == "equal" and is_plain and len({(t.shape, t.dtype) for t in given}) == 1:
            first, second = map(self.memory.read, given)
            return lambda are_equal: self._guard(first.eq(second).all().eq(are_equal))
        if about.is_view and all(tensor.layout == torch.strided for tensor in given):
            return partial(self._note_view, op, args, kwargs)
        if any(target.layout != torch.strided for target in targets) and about.name != "_coalesced":
            raise Untraceable("a sparse tensor is changed in place")
        targets = [target for target in targets if target.layout == torch.strided]
        bases = [self.memory.before_change(target) for target in targets]
        rule = self._rules.get(about.name) if is_plain and len(targets) <= 1 else None
        options = {name: value for name, value in kwargs.items() if name != "out"}
        if about.name in BY_LAYOUT:
            options["is_contiguous"] = args[0].is_contiguous()
        lowered = trees.map_tensors(self._lowered, (args, options)) if rule else None
        # What is about to be overwritten must be copied now, in case there is no rule for it.
        early = self.deferred.put_off(op, args, kwargs, targets) if targets and not rule else None
        originals = {
            id(t): t.detach().clone() for t in targets if rule and not self.deferred.varies(t)
        }

        def note(result: Any) -> None:
            outputs = targets or trees.leaves(result)
            try:
                if not rule or not lowered or any(_needs_torch(out) for out in outputs):
                    raise NoRule
                values = trees.leaves(rule(result, *lowered[0], **lowered[1]))
                shapes = [None if out is None else tuple(out.shape) for out in outputs]
                if [value and value.shape for value in values] != shapes:
                    raise NoRule
            except Exception as error:
                raise_if_interruption(error)
                # A case that the rule does not cover costs only its own time.
                before = trees.map_tensors(
                    lambda t: originals.get(id(t), t), (args, kwargs, targets)
                )
                call = early or self.deferred.put_off(op, *before)
                values = self.deferred.call_back(call, (targets, result) if targets else result)
                outputs = [*targets, *trees.leaves(result)]
                self._note_promises(op, args, kwargs, values)
            for i, (out, value) in enumerate(zip(outputs, values, strict=True)):
                if i < len(targets):
                    self.memory.change(out, bases[i], value.to(out.dtype))
                elif value is not None and not any(out is target for target in targets):
                    self.memory.create(out, value.to(out.dtype))

        return note

    def _is_plain(self, tensor: Tensor, about: Operation) -> bool:
        """Whether the operation's rule can take it."""
        if tensor.layout != torch.strided:
            is_data = is_sparse_matrix(tensor) and not self.deferred.varies(tensor)
            return is_data and about.name in TAKING_SPARSE
        is_real = not (tensor.is_neg() or tensor.is_complex())
        return is_real and (tensor.dtype in PLAIN or not self.deferred.varies(tensor))

    def _lowered(self, tensor: Tensor) -> Value | SparseMatrix:
        is_dense = tensor.layout == torch.strided
        return self.memory.read(tensor) if is_dense else SparseMatrix.of(tensor, self.graph)

    def _note_promises(self, op: Any, args: Any, kwargs: Any, values: list[Value | None]) -> None:
        """What is certain about the results of an operation that calls back into torch."""
        about, last = about_operation(op), values[-1] if values else None
        if last is None:
            return
        # Arithmetic on integers may fail, as a division by zero does.
        has_integers = not all(t.is_floating_point() for t in trees.tensors((args, kwargs)))
        if about.is_total and (about.is_ordering or not has_integers):
            self._formalities.add(last.node.args[0].node.parts[-1])
        if about.is_ordering and len(values) == 2 and args[0].dim():
            self.graph.bounds[last.node] = (
                0,
                args[0].shape[arguments_of(op, args, kwargs)["dim"]] - 1,
            )

    def _note_view(self, op: Any, args: Any, kwargs: Any, result: Any) -> None:
        if isinstance(result, Tensor) and result.dtype != args[0].dtype:
            (value,) = self.deferred.call_back(self.deferred.put_off(op, args, kwargs), result)
            assert value is not None
            self.memory.create(result, value)

    def _note_random(self, tensors: Sequence[Tensor]) -> None:
        for tensor in tensors:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            node = Node(self.graph, "random", (), size, tensor.dtype, users_line())
            self.memory.change(
                tensor.detach().as_strided((size,), (1,), 0), None, Value(node, (size,))
            )

    def _raised(self, about: Operation, args: Any) -> None:
        if about.name == "_linalg_check_errors":
            self._guard(~self.memory.read(args[0]).eq(0).all())
        else:
            self.fail(Untraceable(f"{about.name} raises an error that Python handles"))


def _is_open_to_numpy(tensor: Tensor) -> bool:
    """Whether an array may share its memory. Torch cannot resize such a storage."""
    return tensor.layout == torch.strided and not tensor.untyped_storage().resizable()


def _needs_torch(out: Any) -> bool:
    if not isinstance(out, Tensor):
        return out is not None  # A backward operation gives None for what nobody asked of it.
    return out.dtype not in PLAIN or out.layout != torch.strided
