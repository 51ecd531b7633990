"""One step of all chains, with its noise, fused by Inductor. Only a GPU run imports this."""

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
from pyro_hams.compiler import CompilationFailed, summary_of
from pyro_hams.errors import raise_if_interruption
from pyro_hams.mcmc.loops.python import Record, Taken, chains_of, run_steps, unguarded
from pyro_hams.mcmc.noise import advanced, noise_of, pair_offsets
from pyro_hams.mcmc.tuning import KernelSpec
from pyro_hams.target.backend import obstacle_to_fusing

_OPTIONS = {
    "compile_threads": 1,  # A pool of compilers cannot start inside a daemon worker.
    "comprehensive_padding": False,  # The interpreter's views count on contiguous rows.
}
_COMPILED: RecentCache[Callable] = RecentCache(32)  # A run needs one for each kind of step.
_NOISE_ROUNDING = 1e-3  # A GPU's float32 logarithm and cosine are good to far less than this.


class FusedLoop:
    """Has the interface of ``NativeLoop``.

    The loop stays in Python, since a compiled one would wait for the GPU to test its counter.
    """

    def __init__(
        self, move: KernelSpec, target: Any, tuned: Any, state: Any, counters: Tensor
    ) -> None:
        if obstacle := obstacle_to_fusing(target.traced):
            raise CompilationFailed(obstacle)
        self._move, self._target = move, target
        chains, given = chains_of(state), (tuned, state, counters)
        # Made out of Inductor's sight. It would take them for indices, which must not overflow.
        offsets = pair_offsets(move.noises, chains.position)

        def step(*tensors: Tensor) -> list[Tensor]:
            tuned, before, counters = _filled(given, iter(tensors))
            noise = noise_of(
                counters, move.noises, chains.position, chains.potential.dtype, offsets
            )
            *results, guards = unguarded(partial(move.step, target, *tuned), before, noise)
            holds = [torch.cat([*guards]).all()[None]] if guards else []
            return _flat((advanced(counters), torch.stack(noise[1:]), results, holds))

        try:
            examples = [tensor.clone() for tensor in _flat(given)]  # So that none are aliases
            with _quietly():
                expected = step(*examples)  # It also puts the traces' constants on the device.
                self._code = _fused(step, examples)
                found = self._code(*examples)
        except Exception as error:
            raise_if_interruption(error)
            raise CompilationFailed(f"compiling raised {summary_of(error)}") from error
        # The stepper checks a proposal, which does not show the noise that decides on it.
        is_close = torch.allclose(found[1], expected[1], rtol=0, atol=_NOISE_ROUNDING)
        if not (is_close and torch.equal(found[0], expected[0])):
            raise CompilationFailed("the compiled noise disagrees with torch's")

    def __call__(
        self, tuned: Any, state: Any, counters: Tensor, rows: int, thin: int
    ) -> tuple[Any, Record]:
        move, target = self._move, self._target
        step, fused = partial(move.step, target, *tuned), partial(self._block, _flat(tuned))
        return run_steps(step, move.noises, target.count, state, counters, rows, thin, fused)

    def _block(
        self, tuned: list[Tensor], state: Any, counters: Tensor, length: int
    ) -> Iterator[Taken]:
        for _ in range(length):
            counters, _, *results = self._code(*tuned, *_flat((state, counters)))
            remaining = iter(results)
            state = _filled(state, remaining)
            yield Taken(state, next(remaining), next(remaining), [*remaining])


def _fused(function: Callable, examples: Sequence[Tensor]) -> Callable[..., list[Tensor]]:
    """Compile it, unless a function that differs only in its constants was compiled before.

    Each refit of a whitening makes such a function, and so does each new set of data.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    module = make_fx(function)(*examples)
    constants = _constants_as_arguments(module)
    arguments = [*constants, *examples]
    layouts = [(t.shape, t.stride(), t.storage_offset(), t.dtype, t.device) for t in arguments]
    # Inductor reads the mode as it compiles, and then leaves scattered sums to torch.
    key = module.code, *layouts, torch.are_deterministic_algorithms_enabled()
    return partial(_COMPILED.get(key, partial(_by_inductor, module, arguments)), *constants)


def _constants_as_arguments(module: Any) -> list[Tensor]:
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


def _by_inductor(module: Any, arguments: list[Any]) -> Callable:
    import torch._inductor

    # ``set_deterministic_debug_mode`` does not pass the mode on to Inductor's tuning of kernels.
    options = {**_OPTIONS, "deterministic": torch.are_deterministic_algorithms_enabled()}
    # Inductor refuses an option that it lacks, as torch 2.9 lacks that one.
    known = options.keys() & torch._inductor.list_options()
    return torch._inductor.compile(module, arguments, options={key: options[key] for key in known})


def _flat(tree: Any) -> list[Tensor]:
    return [tensor.contiguous() for tensor in trees.tensors(tree)]


def _filled(tree: Any, tensors: Iterator[Tensor]) -> Any:
    return trees.map_tensors(lambda _: next(tensors), tree)


@contextmanager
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
