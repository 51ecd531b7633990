"""The loop over steps on a GPU, where Inductor fuses one step of all chains, with its noise.

The step is recorded as an FX graph and compiled. On CUDA its reparameterization runs as kernels of
our own (``compiler/backends/triton``), and a few steps at a time are replayed as a CUDA graph. The
loop of ``python.py`` takes those steps, and reads the guards once for each block of them. Only a
run on a GPU imports this module.
"""

import logging
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.caching import RecentCache
from pyro_hams.compiler import CompilationFailed, summarize_error
from pyro_hams.compiler.context import fuse_small_nodes
from pyro_hams.errors import raise_if_interruption
from pyro_hams.mcmc.loops.cuda_graph import CapturedSteps
from pyro_hams.mcmc.loops.python import (
    StepRecord,
    StepResult,
    count_steps_per_block,
    get_chains,
    run_steps,
    step_with_deferred_guards,
)
from pyro_hams.mcmc.noise import advance_counters, make_noise, make_pair_offsets
from pyro_hams.mcmc.tuning import KernelSpec
from pyro_hams.target.backend import find_fusion_obstacle

_OPTIONS = {
    "compile_threads": 1,  # A pool of compilers cannot start inside a daemon worker.
    "comprehensive_padding": False,  # The graph interpreter's views need contiguous rows.
}
_COMPILED: RecentCache[Callable] = RecentCache(32)  # A run needs an entry for each kind of step.
_NOISE_ROUNDING = 1e-3  # A GPU's float32 logarithm and cosine err by far less than this.
# A graph of more steps would save little more of Python's time, and a round of warm-up is this
# short.
_STEPS_PER_GRAPH = 8


@dataclass
class Meter:
    """This holds what ``pyro-hams-check-gpu`` reports of the loops made while it is set."""

    compile_seconds: float = 0.0
    take_step: Callable[[], Any] | None = None  # This takes one step of the last loop, uncaptured.


METER = ContextVar[Meter | None]("meter", default=None)


class FusedLoop:
    """A loop over steps that Inductor has compiled, with the interface of ``NativeLoop``.

    The loop itself stays in Python, since a compiled one would wait for the GPU to test its
    counter.
    """

    def __init__(
        self, spec: KernelSpec, target: Any, tuned: Any, state: Any, counters: Tensor
    ) -> None:
        if obstacle := find_fusion_obstacle(target.traced):
            raise CompilationFailed(obstacle)
        self._spec, self._target = spec, target
        chains, given = get_chains(state), (tuned, state, counters)
        # The offsets are computed outside the graph. Inductor would treat their arithmetic as that
        # of indices, which must not overflow.
        offsets = make_pair_offsets(spec.noises, chains.position)

        def step(*tensors: Tensor) -> list[Tensor]:
            tuned, before, counters = _unflatten(given, iter(tensors))
            noise = make_noise(
                counters, spec.noises, chains.position, chains.potential.dtype, offsets
            )
            *results, guards = step_with_deferred_guards(spec.bind(target, *tuned), before, noise)
            holds = [torch.cat([*guards]).all()[None]] if guards else []
            return _flatten(
                (
                    advance_counters(counters),
                    torch.stack([noise.uniform, noise.jitter, noise.length]),
                    results,
                    holds,
                )
            )

        began = time.perf_counter()
        try:
            examples = [tensor.clone() for tensor in _flatten(given)]  # No two may be aliases.
            with _silence_compiler(), fuse_small_nodes(_choose_small_node_backend(counters.device)):
                expected = step(*examples)  # It also puts the traces' constants on the device.
                self._code = _compile(step, examples)
                found = self._code(*examples)
        except Exception as error:
            raise_if_interruption(error)
            raise CompilationFailed(f"compiling raised {summarize_error(error)}") from error
        # The stepper checks a proposal, which does not reveal the noise that decides on it. So that
        # noise is checked here.
        is_close = torch.allclose(found[1], expected[1], rtol=0, atol=_NOISE_ROUNDING)
        if not (is_close and torch.equal(found[0], expected[0])):
            raise CompilationFailed("the compiled noise disagrees with torch's")
        if meter := METER.get():
            meter.compile_seconds += time.perf_counter() - began
            meter.take_step = partial(self._code, *examples)
        self._num_tuned, self._captured = len(_flatten(tuned)), None
        self._graph_length = min(_STEPS_PER_GRAPH, count_steps_per_block(chains.position))
        if is_cuda(counters.device):
            steps = partial(self._take_steps, self._graph_length)
            self._captured = CapturedSteps(steps, len(counters), target.model.note_slowdown)

    def __call__(
        self, tuned: Any, state: Any, counters: Tensor, rows: int, thin: int
    ) -> tuple[Any, StepRecord]:
        spec, target = self._spec, self._target
        step, fused = spec.bind(target, *tuned), partial(self._run_block, _flatten(tuned))
        return run_steps(
            step, spec.noises, target.model.count_evaluations, state, counters, rows, thin, fused
        )

    def _run_block(
        self, tuned: list[Tensor], state: Any, counters: Tensor, length: int
    ) -> Iterator[StepResult]:
        """Take ``length`` compiled steps, and yield their results with the guards unread."""
        carried = _flatten((state, counters))
        while length:
            if self._captured and length >= self._graph_length:
                steps = self._captured([*tuned, *carried])
            else:
                steps = self._take_steps(length, [*tuned, *carried])
            for _, _, *results in steps:
                remaining = iter(results)
                state = _unflatten(state, remaining)
                yield StepResult(state, next(remaining), next(remaining), [*remaining])
            carried, length = _flatten((state, steps[-1][0])), length - len(steps)

    def _take_steps(self, count: int, inputs: Sequence[Tensor]) -> list[list[Tensor]]:
        """Return the results of each step. The inputs are the tuned tensors, state and counters."""
        tuned, carried, steps = inputs[: self._num_tuned], inputs[self._num_tuned :], []
        for _ in range(count):
            steps.append([*self._code(*tuned, *carried)])
            counters, _, *results = steps[-1]
            carried = [*results[: len(carried) - 1], counters]
        return steps


def is_cuda(device: torch.device) -> bool:
    return device.type == "cuda"


def _choose_small_node_backend(device: torch.device) -> Any:
    """Return the runner of our own kernels, unless their atomic additions would be unwelcome."""
    if not is_cuda(device) or torch.are_deterministic_algorithms_enabled():
        return None
    from pyro_hams.compiler.backends.triton.runner import TritonRunner

    return TritonRunner


def _compile(function: Callable, examples: Sequence[Tensor]) -> Callable[..., list[Tensor]]:
    """Compile a function, or reuse the code of one that differs only in its constants.

    Each new data set makes such a function.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    module = make_fx(function)(*examples)
    constants = _lift_constants(module)
    arguments = [*constants, *examples]
    layouts = [(t.shape, t.stride(), t.storage_offset(), t.dtype, t.device) for t in arguments]
    # The deterministic mode is part of the key. Inductor reads it as it compiles, and in that mode
    # leaves scatter-adds to torch.
    key = module.code, *layouts, torch.are_deterministic_algorithms_enabled()
    return partial(
        _COMPILED.get(key, partial(_compile_with_inductor, module, arguments)), *constants
    )


def _lift_constants(module: Any) -> list[Tensor]:
    """Make the graph take its constants before its own arguments, and return them."""
    graph = module.graph
    first, arguments, constants = next(iter(graph.nodes)), {}, list[Tensor]()
    for node in graph.find_nodes(op="get_attr"):
        if node.target not in arguments:
            with graph.inserting_before(first):
                arguments[node.target] = graph.placeholder(f"constant_{len(constants)}")
            constants.append(getattr(module, node.target))
            delattr(module, node.target)  # The cache must not keep the user's data alive.
        node.replace_all_uses_with(arguments[node.target])
        graph.erase_node(node)
    module.recompile()
    return constants


def _compile_with_inductor(module: Any, arguments: list[Any]) -> Callable:
    import torch._inductor

    return torch._inductor.compile(module, arguments, options=choose_options())


def choose_options() -> dict[str, Any]:
    """Return the options for Inductor."""
    import torch._inductor

    # ``set_deterministic_debug_mode`` does not pass the mode on to Inductor's tuning of kernels.
    options = {**_OPTIONS, "deterministic": torch.are_deterministic_algorithms_enabled()}
    # Inductor refuses an option that it does not know, and torch 2.9 lacks "deterministic".
    return {key: options[key] for key in options.keys() & torch._inductor.list_options()}


def _flatten(tree: Any) -> list[Tensor]:
    return [tensor.contiguous() for tensor in trees.tensors(tree)]


def _unflatten(tree: Any, tensors: Iterator[Tensor]) -> Any:
    """Return a tree of the same structure, whose tensors are the next ones of the iterator."""
    return trees.map_tensors(lambda _: next(tensors), tree)


@contextmanager
def _silence_compiler() -> Iterator[None]:
    """Silence the compiler's logs and warnings, and protect the CPU's global random generator."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.no_grad():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)
