"""Fuse a traced potential with the step, and compile the loop over steps with Inductor."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from pyro_hams.caching import RecentCache
from pyro_hams.dynamics.schemes import Form
from pyro_hams.dynamics.step import Chains
from pyro_hams.engine.loop import Block, Span, recorded_step, run_span
from pyro_hams.fusion import StoringCostlyResults
from pyro_hams.model.program import TracedPotential
from pyro_hams.model.recording import layout_of
from pyro_hams.model.target import summary_of

Loop = Callable[[Chains, Span, list[Tensor]], Chains]
"""Runs a span, given ``inputs_of`` its block."""

_LOOPS: RecentCache[Loop] = RecentCache(32)
_OPTIONS = {
    "compile_threads": 1,  # A pool of compilers cannot start inside a daemon worker.
    "size_asserts": False,  # The cache key holds every shape and stride.
    "cpp.enable_loop_tail_vec": False,  # On short rows, masked vectors cost 3 times as much.
}
_ELEMENTS_PER_THREAD, _CHEAP_ELEMENTS_PER_THREAD = 2**12, 2**16


class CompilationFailed(Exception):
    """The message says why, in words for the user."""


def inputs_of(traced: TracedPotential, block: Block) -> list[Tensor]:
    return [leaf for leaf in tree_leaves((traced.constants, block)) if isinstance(leaf, Tensor)]


def compiled_loop(
    form: Form, traced: TracedPotential, block: Block, chains: Chains, announce: Callable[[], None]
) -> Loop:
    """Return the loop from memory, or call ``announce`` and compile it."""
    leaves, structure = tree_flatten((traced.constants, block, chains))
    layouts = tuple(layout_of(leaf) if isinstance(leaf, Tensor) else leaf for leaf in leaves)
    key = form, traced.program, structure, layouts, torch.get_num_threads()

    def build() -> Loop:
        announce()
        # On a GPU the loop's test would wait for the device at every step.
        on_cpu = chains.position.device.type == "cpu"
        for compiler in (_compile_loop, _compile_step) if on_cpu else (_compile_step,):
            try:
                with _quietly():
                    loop = compiler(form, traced, block, chains)
                    _check(loop, form, traced, block, chains)
                return loop
            except Exception as error:
                failure = error
        raise CompilationFailed(_explain(failure)) from failure

    return _LOOPS.get(key, build)


def _step_function(form: Form, traced: TracedPotential, block: Block) -> Callable[..., tuple]:
    """One step as a function of tensors alone. It keeps no reference to the data."""
    leaves, structure = tree_flatten((traced.constants, block))
    fixed = {i: leaf for i, leaf in enumerate(leaves) if not isinstance(leaf, Tensor)}
    program = traced.program

    def step(index: Tensor, *tensors: Tensor) -> tuple:
        chains = Chains(*tensors[: len(Chains._fields)])
        span, *rest = tensors[len(chains) :]
        remaining = iter(rest)
        constants, block = tree_unflatten(
            [fixed[i] if i in fixed else next(remaining) for i in range(structure.num_leaves)],
            structure,
        )
        row = (index + span[2]) // span[3]
        potential = TracedPotential(program, constants)
        with StoringCostlyResults():
            after = recorded_step(form, potential, block, chains, index[None], row[None])
        return index + 1, *(tensor.contiguous() for tensor in after)

    return step


def _compile_loop(form: Form, traced: TracedPotential, block: Block, chains: Chains) -> Loop:
    from torch._higher_order_ops.while_loop import while_loop_op

    step = _step_function(form, traced, block)
    carried = len(chains)
    examples = [*chains, torch.zeros(4, dtype=torch.int64, device="cpu"), *inputs_of(traced, block)]
    mutated = range(len(examples) + 1 - len(block.record), len(examples) + 1)

    def loop(*tensors: Tensor) -> tuple:
        return while_loop_op(
            lambda index, *rest: index < rest[carried][1],
            step,
            (tensors[carried][0].clone(), *tensors[:carried]),  # type: ignore[arg-type]
            tensors[carried:],
            mutated_arg_indices=",".join(map(str, mutated)),
        )[1:]

    compiled = _inductor(loop, examples, _options(traced, chains, cpp_wrapper=True))
    return lambda chains, span, inputs: Chains(
        *compiled(*chains, torch.tensor(span, device="cpu"), *inputs)
    )


def _compile_step(form: Form, traced: TracedPotential, block: Block, chains: Chains) -> Loop:
    example = chains.position.new_zeros(4, dtype=torch.int64)
    examples = [example[0].clone(), *chains, example, *inputs_of(traced, block)]
    options = _options(traced, chains, cpp_wrapper=False)
    compiled = _inductor(_step_function(form, traced, block), examples, options)

    def loop(chains: Chains, span: Span, inputs: list[Tensor]) -> Chains:
        bounds = chains.position.new_tensor(span, dtype=torch.int64)
        state = (bounds[0].clone(), *chains)
        for _ in range(span.start, span.stop):
            state = compiled(*state, bounds, *inputs)
        return Chains(*state[1:])

    return loop


def _options(traced: TracedPotential, chains: Chains, cpp_wrapper: bool) -> dict[str, Any]:
    # If the model is too small to share out, only the preconditioner's products could be, and
    # threads would wait for each other longer than those take.
    elements = len(chains.position) * traced.program.largest_tensor
    shared_out = elements >= _ELEMENTS_PER_THREAD * torch.get_num_threads()
    chunk = _ELEMENTS_PER_THREAD if shared_out else _CHEAP_ELEMENTS_PER_THREAD
    return {**_OPTIONS, "cpp.min_chunk_size": chunk, "cpp_wrapper": cpp_wrapper}


def _inductor(function: Callable, examples: Sequence[Tensor], options: dict[str, Any]) -> Callable:
    import torch._inductor
    from torch._subclasses import FakeTensorMode
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.fx.experimental.symbolic_shapes import ShapeEnv

    # Fresh tensors, so that views of the same data do not count as aliases.
    with FakeTensorMode(shape_env=ShapeEnv(), static_shapes=True):
        fakes = [
            torch.empty_strided(t.shape, t.stride(), dtype=t.dtype, device=t.device)
            for t in examples
        ]
    graph = make_fx(function, tracing_mode="fake")(*fakes)
    return torch._inductor.compile(graph, fakes, options=options)  # type: ignore[arg-type]


def _check(loop: Loop, form: Form, traced: TracedPotential, block: Block, chains: Chains) -> None:
    """Compare a compiled step with the same step run operation by operation."""
    scratch = block._replace(record=tree_map_only(Tensor, torch.empty_like, block.record))
    span, record = Span(start=0, stop=1, offset=0, thin=1), scratch.record
    expected = run_span(form, traced, scratch, chains, span)
    delta, accepted = record.delta[0].clone(), record.accepted[0].clone()
    found = loop(chains, span, inputs_of(traced, scratch))

    # Float32 arithmetic inside a float64 model rounds differently once it is fused.
    tolerance = 1e-3 if chains.position.dtype == torch.float64 else 0.05
    slack = tolerance * (1 + delta.abs()) + 1e-6 * chains.potential.abs()
    same = (record.delta[0] - delta).abs() <= slack
    for field in ("position", "momentum", "force"):
        before, wanted = getattr(chains, field), getattr(expected, field)
        error = (getattr(found, field) - wanted).norm(dim=-1)
        allowed = tolerance * (wanted - before).norm(dim=-1) + 1e-6 * wanted.norm(dim=-1)
        same &= (error <= allowed) | (record.accepted[0] != accepted)
    same |= ~(delta.abs() < 100) & ~(record.delta[0].abs() < 50)
    if not (same.all() and torch.equal(found.position, record.position[0])):
        raise CompilationFailed("the compiled step disagrees with the traced one")


def _explain(error: Exception) -> str:
    if isinstance(error, CompilationFailed):
        return str(error)
    if "InvalidCxxCompiler" in f"{type(error).__name__} {error}":
        return "no C++ compiler was found (install g++ or clang, or set CXX)"
    return f"compiling raised {summary_of(error)}"


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hide the compiler's notes to its developers, and keep it off the global generator."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.no_grad():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)
