"""The loop over steps on a GPU, where Inductor fuses one step of all chains, with its noise.

The step is captured as an FX graph and compiled. The loop of ``python.py`` then calls it, and reads
the guards once for each block of steps. Only a run on a GPU imports this module.
"""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.caching import RecentCache
from pyro_hams.compiler import CompilationFailed, summarize_error
from pyro_hams.errors import raise_if_interruption
from pyro_hams.mcmc.loops.python import (
    StepRecord,
    StepResult,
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

        try:
            examples = [tensor.clone() for tensor in _flatten(given)]  # No two may be aliases.
            with _silence_compiler():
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
        for _ in range(length):
            counters, _, *results = self._code(*tuned, *_flatten((state, counters)))
            remaining = iter(results)
            state = _unflatten(state, remaining)
            yield StepResult(state, next(remaining), next(remaining), [*remaining])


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

    # ``set_deterministic_debug_mode`` does not pass the mode on to Inductor's tuning of kernels.
    options = {**_OPTIONS, "deterministic": torch.are_deterministic_algorithms_enabled()}
    # Inductor refuses an option that it does not know, and torch 2.9 lacks "deterministic".
    known = options.keys() & torch._inductor.list_options()
    return torch._inductor.compile(module, arguments, options={key: options[key] for key in known})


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
