"""Run a function once, and build the graph of what it computes from its inputs.

A ``TorchDispatchMode`` intercepts every ATen operation, including those of the backward pass. Torch
runs the operation as usual, and the recorder then adds it to the graph, by its lowering rule or
else as a callback into torch. A tensor that does not depend on the inputs enters the graph as a
constant.

When Python reads an integer or a Boolean that does depend on the inputs, as an ``if`` does, the
graph gets a guard: a condition that the value is the same again. The trace is valid only where all
its guards hold. Reading a real number makes the function untraceable, since that guard would almost
never hold.
"""

import sys
from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from math import inf
from operator import and_
from typing import Any

import torch
from torch import Tensor
from torch._C import DisableTorchFunction

from pyro_hams import trees
from pyro_hams.compiler.analysis.eigenvector_signs import depends_on_signs
from pyro_hams.compiler.context import ACTIVE, find_user_line, summarize_error
from pyro_hams.compiler.ir.graph import Graph, Node, Trace, Untraceable, View, toposort
from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.values import COMPUTE_DTYPES, Value
from pyro_hams.compiler.lowering import BY_LAYOUT, RULES, TAKING_SPARSE, NoRule
from pyro_hams.compiler.lowering.sparse_matmul import SparseMatrix, is_sparse_matrix
from pyro_hams.compiler.tracing.custom_functions import (
    find_running_function,
    patch_attributes,
    treat_as_callbacks,
)
from pyro_hams.compiler.tracing.dispatch_mode import DispatchMode
from pyro_hams.compiler.tracing.dynamic_index import CopiedRows
from pyro_hams.compiler.tracing.graph_breaks import GraphBreakMode
from pyro_hams.compiler.tracing.op_schema import (
    OperationSchema,
    bind_arguments,
    describe_operation,
    draws_random_numbers,
)
from pyro_hams.compiler.tracing.padded_rows import PaddedRows
from pyro_hams.compiler.tracing.storages import StorageMap
from pyro_hams.compiler.tracing.torch_fallback import TorchFallback
from pyro_hams.compiler.tracing.untraced_reads import get_storage_key
from pyro_hams.errors import raise_if_interruption


def record(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    shared: Sequence[Tensor] = (),
) -> Trace:
    """Trace ``function(*inputs, *shared)``, or raise ``Untraceable``. Its errors pass through.

    The function is recorded again, more cautiously, if an optimistic assumption proves wrong:

    - Rows are no longer copied, if a copy of ``table[k]`` behaved differently from a view.
    - Masked rows are no longer padded, if the function may depend on their number.
    - A custom autograd function becomes one callback, if tracing failed inside it.
    - Torch computes the eigenvectors, if the result may depend on their signs.
    """
    opaque_functions: list[type] = []
    may_copy_rows, may_pad_rows, rules = True, True, RULES
    while True:
        recorder = Recorder(inputs[0].device, rules)
        copies = [
            t.detach().clone(memory_format=torch.contiguous_format) for t in (*inputs, *shared)
        ]
        values = [recorder.new_input(t, i >= len(inputs)) for i, t in enumerate(copies)]
        with (
            ACTIVE.set_to(recorder),
            _disable_dynamo(),
            treat_as_callbacks(opaque_functions, recorder),
            GraphBreakMode(recorder, may_copy_rows, may_pad_rows and not opaque_functions),
            recorder,
        ):
            outputs = _run_function(function, copies, recorder.padded_rows)
        recorder.copied_rows.record_access(outputs)
        failed_function = recorder.failed_function
        if recorder.padded_rows.is_unsound or recorder.padded_rows.find(outputs):
            may_pad_rows = False
        elif recorder.copied_rows.differs_from_view:
            may_copy_rows = False
        elif failed_function is not None and failed_function not in opaque_functions:
            opaque_functions.append(failed_function)
        elif depends_on_signs(trace := recorder.finish(values, outputs)):
            rules = {name: rule for name, rule in RULES.items() if name != "_linalg_eigh"}
        else:
            return trace


def _run_function(
    function: Callable[..., Sequence[Tensor]], args: Sequence[Tensor], padded_rows: PaddedRows
) -> list[Tensor]:
    """Return the function's results. An error after any padding is blamed on the padding."""
    try:
        # Torch keeps conjugation and negation as flags on a view, not in the storage.
        return [out.resolve_conj().resolve_neg() for out in function(*args)]
    except Exception as error:
        raise_if_interruption(error)
        if not padded_rows.selects_any:
            raise
        padded_rows.is_unsound = True
        return []


def _disable_dynamo() -> AbstractContextManager:
    """Make code under ``torch.compile`` run eagerly, so that its operations can be recorded."""
    return (
        torch.compiler.set_stance("force_eager")
        if "torch._dynamo" in sys.modules
        else nullcontext()
    )


class Recorder(DispatchMode):
    """The dispatch mode that builds the graph.

    It raises no error of its own into the traced function, which might catch it. ``fail`` stores
    the first failure, and ``finish`` raises it.
    """

    def __init__(self, device: torch.device, rules: Mapping[str, Callable]) -> None:
        super().__init__()
        self._rules = rules
        self.graph = Graph(device)
        self.memory = StorageMap(self.graph)
        self.fallback = TorchFallback(self.memory)
        self.copied_rows = CopiedRows()
        self.padded_rows = PaddedRows(self.memory.read)
        self.paused = False
        # This is true while the recorder itself calls torch, which ``GraphBreakMode`` ignores.
        self.is_busy = False
        # Operations add the storages that they read. ``GraphBreakMode`` clears it before a call.
        self.storages_read: set[Hashable] = set()
        # An error about a read quotes this advice on the running torch function, if there is any.
        self.reader = ""
        # This is the custom autograd function, if any, inside which tracing failed.
        self.failed_function: type | None = None
        self._failure = self._formatted_at = ""
        # These guards only check that a callback raised no error, for operations that cannot fail.
        self._error_guards: set[Node] = set()

    def new_input(self, tensor: Tensor, is_shared: bool) -> Value:
        """Make the tensor an input of the graph. A shared input is the same for all rows."""
        node = Node(
            self.graph, "shared" if is_shared else "input", (), tensor.numel(), tensor.dtype
        )
        value = Value(node, tuple(tensor.shape))
        self.memory.create(tensor, value)
        return value

    def finish(self, inputs: Sequence[Value], outputs: Sequence[Tensor]) -> Trace:
        """Return the trace with its guards combined into one, or raise ``Untraceable``."""
        if self._failure:
            raise Untraceable(self._failure)
        values = [self.memory.read(output) for output in outputs]
        if self._formatted_at and not all(value.is_constant for value in values):
            raise Untraceable(f"Python turns a latent value into text, at {self._formatted_at}")
        holds = inputs[0].full(True, (), torch.bool)
        for guard in (*self._select_guards(values), *self._guard_padding(values)):
            holds = holds & guard
        kept = [v.copy() if not v.is_whole or not v.node.args else v for v in (*values, holds)]
        trace = Trace(
            tuple(inputs),
            tuple(kept[:-1]),
            None if holds.number else kept[-1],
            self.graph.guarded_at,
        )
        self.graph.close()
        self.paused = True  # A ``WatchedNumber`` that the function kept may still call this.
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
            return self._record_operation(op, types, args, kwargs)
        finally:
            self.is_busy = False

    def _record_operation(self, op: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Run one operation in torch, and add it to the graph if it depends on the inputs."""
        schema = describe_operation(op)
        targets = [args[i] if i < len(args) else kwargs.get(name) for i, name in schema.written]
        targets = trees.tensors(targets) if targets else targets
        try:
            if any(kind is not Tensor and kind is not torch.nn.Parameter for kind in types):
                raise Untraceable("a subclass of Tensor is used")
            # ``GraphBreakMode`` is on during a backward pass. It would only pass on the recorder's
            # own looks at a tensor, of which there are dozens for each operation.
            with DisableTorchFunction():
                given = trees.tensors((args, kwargs))
                self.copied_rows.record_access(given, targets)
                if not schema.is_view:
                    self.storages_read.update(map(get_storage_key, given))
                is_traced = not schema.ignores_values and any(
                    map(self.fallback.depends_on_inputs, given)
                )
                record_result = (
                    self._prepare_operation(op, schema, args, kwargs, given, targets)
                    if is_traced
                    else None
                )
        except Exception as error:
            is_traced, record_result = False, None
            self.fail(error)
        try:
            result = op(*args, **kwargs)
        except Exception:
            if is_traced:
                self._record_error(schema, args)
            raise
        with DisableTorchFunction():
            self._finish_operation(op, args, kwargs, targets, result, record_result)
            if self.padded_rows.is_watching:
                self.padded_rows.check_operation(op, args, kwargs, result)
        return result

    def _finish_operation(
        self,
        op: Any,
        args: Any,
        kwargs: Any,
        targets: Sequence[Tensor],
        result: Any,
        record_result: Callable[[Any], None] | None,
    ) -> None:
        """Record the result of an operation that has run, and its writes to ``targets``."""
        try:
            if draws_random_numbers(op, args, kwargs):
                self._record_random([*targets, *trees.tensors(result)])
            elif record_result:
                record_result(result)
                for target in filter(_may_share_with_numpy, targets):
                    self.guard_on_value(target)
            else:
                for target in targets:
                    self.memory.forget_copies(target)
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        """Stop recording, and keep the first failure with the line of the user's code."""
        raise_if_interruption(error)
        if not self._failure:
            cause = str(error) if isinstance(error, Untraceable) else f"{summarize_error(error)}"
            self._failure = f"{cause}, at {find_user_line()}"
            self.failed_function = find_running_function()

    def guard_on_value(self, tensor: Tensor) -> None:
        """Guard on the value of a tensor that Python reads, or fail if it is a real number."""
        self.copied_rows.record_access([tensor])
        self.padded_rows.is_unsound |= bool(self.padded_rows.find(tensor))
        if not self.is_traced(tensor):
            return
        if tensor.is_floating_point() or tensor.is_complex() or tensor.layout != torch.strided:
            reader = self.reader or ".item(), float(), a list, or NumPy's memory"
            reason = f"Python reads a real number ({reader}) that depends on a latent value"
            return self.fail(Untraceable(reason))
        with self.pausing():
            self._add_guard(self.memory.read(tensor).eq(self.memory.read(tensor.clone())).all())

    def is_traced(self, tensor: Tensor) -> bool:
        """Return whether an operation on this tensor would now enter the graph."""
        return not (self.paused or self._failure) and self.fallback.depends_on_inputs(tensor)

    def allow_formatting(self, tensor: Tensor) -> Any:
        """Return a context in which Python may turn this tensor into text.

        Formatting is harmless if it only builds an error message, after which the function returns
        constants. ``finish`` refuses the trace if any output does depend on the inputs.
        """
        with patch_attributes(self, is_busy=True):
            if self.is_traced(tensor):
                self._formatted_at = find_user_line()
        return self.pausing()

    def pausing(self) -> Any:
        """Return a context in which operations run without being recorded."""
        return patch_attributes(self, paused=True)

    def call(
        self,
        callee: Any,
        args: Sequence[Tensor],
        results: Sequence[Tensor],
        shared: Container[int] = (),
    ) -> None:
        """Record that another compiled function computed ``results`` from ``args``.

        ``shared`` has the positions of the arguments that are the same for all rows.
        """
        values = [self.memory.read(arg) for arg in args]
        # Native code passes each argument by its address, which must be of the kind that the callee
        # expects: in the lane's workspace, or else shared by all lanes.
        values = [
            v
            if place in shared or (v.is_dense and v.node.op not in ("constant", "shared"))
            else v.copy()
            for place, v in enumerate(values)
        ]
        parts = add_routine("call", values, [(tuple(r.shape), r.dtype) for r in results], callee)
        for result, part in zip(results, parts, strict=True):
            self.memory.create(result, part)

    def _select_guards(self, outputs: Sequence[Value]) -> list[View]:
        """Return the distinct guards, less the error guards of callbacks that nothing uses.

        Such a guard would keep its callback in the graph, to check for an error that cannot occur.
        """
        guards = list({guard.key: guard for guard in self.graph.guards}.values())
        if not self._error_guards:
            return guards
        essential = [guard for guard in guards if guard.node not in self._error_guards]
        used = set(toposort([*outputs, *essential]))
        return [g for g in guards if g.node in used or g.node.args[0].node in used]

    def _guard_padding(self, outputs: Sequence[Value]) -> list[Value]:
        """Return the guards that padded rows need.

        An empty mask has no row to copy, so its padding may give a NaN, which a gradient of zero
        would pass on. The outputs are right wherever they are finite.
        """
        if not (selects_any := self.padded_rows.selects_any):
            return []
        finite = [(abs(v) < inf).all() for v in outputs if v.dtype.is_floating_point]
        is_safe = reduce(and_, selects_any) | reduce(and_, finite, selects_any[0].full(True))
        return [*self.padded_rows.guards, is_safe]

    def _add_guard(self, holds: Value) -> None:
        self.graph.guards.append(holds)
        self.graph.guarded_at = find_user_line()

    def _prepare_operation(
        self, op: Any, schema: OperationSchema, args: Any, kwargs: Any, given: list, targets: list
    ) -> Callable[[Any], None] | None:
        """Read the arguments before they can change, and return what records the result."""
        if schema.name == "_local_scalar_dense":
            return lambda _: self.guard_on_value(args[0])
        if schema.name == "_linalg_check_errors":
            return lambda _: self._add_guard(self.memory.read(args[0]).eq(0).all())
        can_lower = all(self._can_lower(tensor, schema) for tensor in given)
        if schema.name == "equal" and can_lower and len({(t.shape, t.dtype) for t in given}) == 1:
            first, second = map(self.memory.read, given)
            return lambda are_equal: self._add_guard(first.eq(second).all().eq(are_equal))
        if schema.is_view and all(tensor.layout == torch.strided for tensor in given):
            return partial(self._record_view, op, args, kwargs)
        if (
            any(target.layout != torch.strided for target in targets)
            and schema.name != "_coalesced"
        ):
            raise Untraceable("a sparse tensor is changed in place")
        targets = [target for target in targets if target.layout == torch.strided]
        return self._prepare_lowering(op, schema, args, kwargs, targets, can_lower)

    def _prepare_lowering(
        self,
        op: Any,
        schema: OperationSchema,
        args: Any,
        kwargs: Any,
        targets: list,
        can_lower: bool,
    ) -> Callable[[Any], None]:
        """Return a function that records the result by a lowering rule, or else as a callback."""
        bases = [self.memory.read_before_write(target) for target in targets]
        rule = self._rules.get(schema.name) if can_lower and len(targets) <= 1 else None
        options = {name: value for name, value in kwargs.items() if name != "out"}
        if schema.name in BY_LAYOUT:
            options["is_contiguous"] = args[0].is_contiguous()
        lowered = trees.map_tensors(self._lower_argument, (args, options)) if rule else None
        # A callback needs the arguments as they are now, before the operation overwrites them.
        early_call = (
            self.fallback.defer_call(op, args, kwargs, targets) if targets and not rule else None
        )
        originals = {
            id(t): t.detach().clone()
            for t in targets
            if rule and not self.fallback.depends_on_inputs(t)
        }

        def record_result(result: Any) -> None:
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
                # Only this operation falls back to torch. The rest of the graph is still compiled.
                before = trees.map_tensors(
                    lambda t: originals.get(id(t), t), (args, kwargs, targets)
                )
                call = early_call or self.fallback.defer_call(op, *before)
                values = self.fallback.emit_callback(call, (targets, result) if targets else result)
                outputs = [*targets, *trees.leaves(result)]
                self._record_guarantees(op, args, kwargs, values)
            for i, (out, value) in enumerate(zip(outputs, values, strict=True)):
                if i < len(targets):
                    self.memory.write(out, bases[i], value.to(out.dtype))
                elif value is not None and not any(out is target for target in targets):
                    self.memory.create(out, value.to(out.dtype))

        return record_result

    def _can_lower(self, tensor: Tensor, schema: OperationSchema) -> bool:
        """Return whether the operation's rule accepts this tensor's layout and dtype."""
        if tensor.layout != torch.strided:
            is_data = is_sparse_matrix(tensor) and not self.fallback.depends_on_inputs(tensor)
            return is_data and schema.name in TAKING_SPARSE
        is_real = not (tensor.is_neg() or tensor.is_complex())
        return is_real and (
            tensor.dtype in COMPUTE_DTYPES or not self.fallback.depends_on_inputs(tensor)
        )

    def _lower_argument(self, tensor: Tensor) -> Value | SparseMatrix:
        is_dense = tensor.layout == torch.strided
        return (
            self.memory.read(tensor) if is_dense else SparseMatrix.from_tensor(tensor, self.graph)
        )

    def _record_guarantees(
        self, op: Any, args: Any, kwargs: Any, values: list[Value | None]
    ) -> None:
        """Record what is known of a callback: that it cannot fail, and its indices' bounds."""
        schema, last = describe_operation(op), values[-1] if values else None
        if last is None:
            return
        # Arithmetic on integers may fail, as a division by zero does.
        has_integers = not all(t.is_floating_point() for t in trees.tensors((args, kwargs)))
        if schema.is_total and (schema.is_ordering or not has_integers):
            self._error_guards.add(last.node.args[0].node.parts[-1])
        if schema.is_ordering and len(values) == 2 and args[0].dim():
            self.graph.bounds[last.node] = (
                0,
                args[0].shape[bind_arguments(op, args, kwargs)["dim"]] - 1,
            )

    def _record_view(self, op: Any, args: Any, kwargs: Any, result: Any) -> None:
        """Record a view that changes the dtype. Any other view is found through its storage."""
        if isinstance(result, Tensor) and result.dtype != args[0].dtype:
            (value,) = self.fallback.emit_callback(
                self.fallback.defer_call(op, args, kwargs), result
            )
            assert value is not None
            self.memory.create(result, value)

    def _record_random(self, tensors: Sequence[Tensor]) -> None:
        """Mark these tensors' storages as random. ``finish`` refuses a result that uses them."""
        for tensor in tensors:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            node = Node(self.graph, "random", (), size, tensor.dtype, find_user_line())
            self.memory.write(
                tensor.detach().as_strided((size,), (1,), 0), None, Value(node, (size,))
            )

    def _record_error(self, schema: OperationSchema, args: Any) -> None:
        """Handle an error that torch raised, and that the traced function may catch.

        A failed factorization becomes a guard. Any other error makes the function untraceable.
        """
        if schema.name == "_linalg_check_errors":
            self._add_guard(~self.memory.read(args[0]).eq(0).all())
        else:
            self.fail(Untraceable(f"{schema.name} raises an error that Python handles"))


def _may_share_with_numpy(tensor: Tensor) -> bool:
    """Return whether NumPy may share the memory. Torch marks such a storage as not resizable."""
    return tensor.layout == torch.strided and not tensor.untyped_storage().resizable()


def _needs_torch(out: Any) -> bool:
    """Return whether this result is of a kind that no primitive can produce."""
    if not isinstance(out, Tensor):
        return out is not None  # A backward operation returns None for an unwanted gradient.
    return out.dtype not in COMPUTE_DTYPES or out.layout != torch.strided
