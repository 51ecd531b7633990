"""Advance a batch of chains by any number of steps, on the fastest path that is right."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from pyro_hams.dynamics.schemes import Form, Scheme
from pyro_hams.dynamics.step import Chains, Noise
from pyro_hams.engine.compiling import CompilationFailed, Loop, compiled_loop, inputs_of
from pyro_hams.engine.loop import Block, Record, Span, empty_record, run_span
from pyro_hams.engine.noise import block_length, noise_block
from pyro_hams.engine.tuning import Tuning, controls_for
from pyro_hams.model.target import Target, summary_of
from pyro_hams.preconditioners.maps import Preconditioner

# Compiling takes about as long as 15,000 traced steps on small tensors. A short graph is
# compiled sooner: it is over in seconds, and every later run gains.
_STEPS_THAT_PAY, _STEPS_THAT_PAY_IF_SHORT = 15_000, 4000
_SHORT_GRAPH = 400
_ELEMENTS_WORTH_A_STEP = 50_000  # On larger tensors, a traced step counts as several.
_LONGEST_GRAPH = 5000


class Walk(NamedTuple):
    """Chains, and the number of steps behind them, which selects their next noise."""

    chains: Chains
    steps: int


class Path(NamedTuple):
    """How steps run ("compiled", "traced" or "python"), and why on no faster path."""

    name: str
    reason: str


class Stepper:
    """Holds only caches: the result of ``run`` depends on its arguments and the seed alone.

    Whether to compile is decided by the graph and by counts of steps, never by a clock, since
    compiled code rounds differently and a seed must fix the draws.
    """

    def __init__(
        self, target: Target, seed: int, jit_compile: bool | None, expected_steps: int
    ) -> None:
        self.target = target
        self.on_compile: Callable[[], None] = lambda: None
        self.why_not_compiled = ""
        self.expected_steps = expected_steps
        self._seed = seed
        self._jit_compile = jit_compile
        self._noise: tuple[Any, Noise] | None = None
        self._record: Record | None = None
        self._loop: tuple[Form, Preconditioner, Loop] | None = None

    def path(self, walk: Walk) -> Path:
        traced = self.target.traced
        if traced is None:
            return Path("python", self.target.why_python)
        if self.why_not_compiled:
            return Path("traced", self.why_not_compiled)
        if not traced.batched and len(walk.chains.position) > 1:
            return Path("traced", "the model's graph cannot be batched, so chains run in turn")
        operations = traced.program.num_operations
        if operations > _LONGEST_GRAPH:
            return Path("traced", f"a graph of {operations} operations is too long to compile")
        length = block_length(walk.chains.position)
        steps = max(self.expected_steps, walk.steps // length * length)
        elements = len(walk.chains.position) * traced.program.largest_tensor
        steps *= max(1, elements // _ELEMENTS_WORTH_A_STEP)
        worthwhile = _STEPS_THAT_PAY if operations > _SHORT_GRAPH else _STEPS_THAT_PAY_IF_SHORT
        if self._jit_compile is None and steps < worthwhile:
            return Path("traced", "the run is too short for compiling to pay")
        return Path("compiled", "")

    def run(
        self,
        scheme: Scheme,
        tuning: Tuning,
        walk: Walk,
        rows: int,
        thin: int = 1,
        *,
        metropolis: bool = True,
        may_compile: bool = True,
    ) -> tuple[Walk, Record]:
        """Take ``rows * thin`` steps, and record the chains after every ``thin``."""
        chains, first = Chains(*(t.contiguous() for t in walk.chains)), walk.steps
        length, total = block_length(chains.position), rows * thin
        controls = controls_for(scheme, tuning, metropolis, chains)
        result = empty_record(chains, rows, total)
        if self._record is None:
            self._record = empty_record(chains, length, length)
        done = 0
        while done < total:
            index, start = divmod(first + done, length)
            count = min(length - start, total - done)
            span = Span(start, start + count, done % thin - start, thin)
            noise = self._noise_of(index, scheme.form.noises, chains)
            block = Block(tuning.preconditioner, controls, noise, self._record)
            chains = self._run_span(
                scheme.form, block, Walk(chains, first + done), span, may_compile
            )
            first_row, last_row = done // thin, (done + count) // thin
            if last_row > first_row:
                for kept, written in zip(result[:4], self._record[:4], strict=True):
                    kept[first_row:last_row] = written[: last_row - first_row]
            for kept, written in zip(result[4:], self._record[4:], strict=True):
                kept[done : done + count] = written[start : start + count]
            done += count
        return Walk(chains, first + total), result

    def _noise_of(self, index: int, noises: int, chains: Chains) -> Noise:
        if self._noise is None or self._noise[0] != (index, noises):
            block = noise_block(self._seed, index, noises, chains.position, chains.potential.dtype)
            self._noise = (index, noises), block
        return self._noise[1]

    def _run_span(
        self, form: Form, block: Block, walk: Walk, span: Span, may_compile: bool
    ) -> Chains:
        traced = self.target.traced
        if traced and may_compile and self.path(walk).name == "compiled":
            try:
                cached = self._loop
                if not cached or cached[0] != form or cached[1] is not block.preconditioner:
                    loop = compiled_loop(form, traced, block, walk.chains, self.on_compile)
                    cached = self._loop = form, block.preconditioner, loop
                return cached[2](walk.chains, span, inputs_of(traced, block))
            except CompilationFailed as failure:
                self.why_not_compiled = str(failure)
            except RuntimeError as error:
                self.why_not_compiled = f"the compiled code raised {summary_of(error)}"
        return run_span(form, self.target, block, walk.chains, span)


def chains_at(
    target: Target,
    preconditioner: Preconditioner,
    position: Tensor,
    momentum: Tensor,
    uniform: Tensor,
) -> Chains:
    potential, gradient = target(position)
    force = preconditioner.transpose(gradient)
    return Chains(position, momentum, potential, gradient, force, uniform.to(potential))
