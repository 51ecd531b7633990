"""Advance a batch of chains by any number of steps, on the target's path."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler import CompilationFailed, Function
from pyro_hams.mcmc.discrete.step import MixedState, OnContinuous
from pyro_hams.mcmc.discrete.updates import first_jumps
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.dynamics.step import Chains, LinearMap, Potential, Trajectory, init_trajectory
from pyro_hams.mcmc.loops.llvm import NativeLoop
from pyro_hams.mcmc.loops.python import Record, chains_of, run_steps
from pyro_hams.mcmc.metrics.linear_maps import without_switches
from pyro_hams.mcmc.noise import advanced, counters_at
from pyro_hams.mcmc.tuning import KernelSpec, Tuning, controls_for, make_kernel_spec
from pyro_hams.model.layout import Layout
from pyro_hams.target.backend import Backend
from pyro_hams.target.gibbs_blocks import GibbsBlocks
from pyro_hams.threads import with_torchs_threads

Loop = Callable[[Any, Any, Tensor, int, int], tuple[Any, Record]]
"""Takes a preconditioner with the controls, a state, its counters, ``rows`` and ``thin``."""
_CHECKS_OF_DISCRETE = 3  # Among many decisions, rounding alone now and then turns one.


class Steppable(Potential, Protocol):
    """A ``Target``, or a change of variables in front of one."""

    @property
    def path(self) -> Backend: ...
    @property
    def traced(self) -> Function | None: ...
    @property
    def is_native(self) -> bool: ...
    @property
    def density(self) -> Any: ...
    @property
    def layout(self) -> Layout: ...
    @property
    def gibbs_blocks(self) -> GibbsBlocks: ...
    def count(self, evaluations: int) -> None: ...
    def fall_back(self, path: Backend) -> None: ...


class ChainState(NamedTuple):
    """Chains, and the number of steps behind them, which selects their next noise."""

    chains: Chains
    steps: int
    trajectory: Trajectory | None = None  # Dropping it between two steps does no harm.
    proposal_scale: Tensor | None = None  # Of discrete entries. None stands for a first guess.

    def at(self, chains: Chains) -> "ChainState":
        return self._replace(chains=chains, trajectory=None)


class Stepper:
    """Holds only caches: the result of ``run`` depends on its arguments and the seed alone."""

    def __init__(self, target: Steppable, seed: int) -> None:
        self.target = target
        self._seed = seed
        self._loops: dict[tuple, Loop] = {}

    def run(
        self,
        scheme: Scheme,
        tuning: Tuning,
        chain_state: ChainState,
        rows: int,
        thin: int = 1,
        *,
        metropolis: bool = True,
        jump_rate: float = 0.0,
        holds_continuous: bool = False,
    ) -> tuple[ChainState, Record]:
        """Take ``rows * thin`` steps, and record the chains after every ``thin``."""
        chains, position = chain_state.chains, chain_state.chains.position
        controls, layout = controls_for(scheme, tuning, metropolis, chains), self.target.layout
        counters = counters_at(self._seed, chain_state.steps, len(position), position.device)
        move = make_kernel_spec(scheme, tuning, metropolis)
        trajectory = (
            (chain_state.trajectory or init_trajectory(chains)) if move.in_trajectories else None
        )
        state: Any = (chains, trajectory) if trajectory else chains
        if layout.has_discrete:
            moves_continuous = bool(layout.continuous.dim) and not holds_continuous
            move = move._replace(moves_continuous=moves_continuous, moves_discrete=True)
            controls = controls._replace(jump_rate=chains.potential.new_tensor(jump_rate))
            gibbs_blocks, proposal_scale = (
                self.target.gibbs_blocks,
                chain_state.proposal_scale,
            )  # The scan is made here, outside any trace.
            if proposal_scale is None:
                proposal_scale = first_jumps(gibbs_blocks, layout.discrete_part(position))
            state = MixedState(chains, trajectory, proposal_scale)
        after, record = self._run(
            move, (tuning.preconditioner, controls), state, counters, rows, thin
        )
        others = () if isinstance(after, Chains) else after[1:]
        return ChainState(chains_of(after), chain_state.steps + rows * thin, *others), record

    def _run(
        self, move: KernelSpec, tuned: Any, state: Any, counters: Tensor, rows: int, thin: int
    ) -> tuple[Any, Record]:
        if self.target.path.name == "compiled":
            try:
                result = self._loop(move, tuned, state, counters)(
                    tuned, state, counters, rows, thin
                )
                if self.target.is_native:
                    self.target.count(result[1].energy_error.numel())
                return result
            except CompilationFailed as failure:
                self.target.fall_back(Backend("traced", str(failure)))
        with with_torchs_threads():
            return self._in_python(move, tuned, state, counters, rows, thin)

    def _in_python(self, move: KernelSpec, tuned: Any, *rest: Any) -> tuple[Any, Record]:
        step = partial(move.step, self.target, *tuned)
        return run_steps(step, move.noises, self.target.count, *rest)

    def _loop(self, move: KernelSpec, tuned: Any, state: Any, counters: Tensor) -> Loop:
        shapes = trees.map_tensors(lambda t: (t.shape, t.dtype), tuned)
        # Code serves only the branches that are known so far. Native code serves any chains.
        branches = self.target.traced and len(self.target.traced.traces)
        kinds = move, type(without_switches(tuned[0])), shapes
        key = *kinds, branches, self.target.is_native or -len(counters)
        if key not in self._loops:
            kind: Any = NativeLoop
            if not self.target.is_native:
                from pyro_hams.mcmc.loops.inductor import FusedLoop as kind
            loop, chains = kind(move, self.target, tuned, state, counters), chains_of(state)
            if move.in_trajectories:  # One of a single step shows all that the code does.
                zeros = torch.zeros_like(chains.potential)
                trajectory = init_trajectory(chains)._replace(
                    energy_error=zeros, steps_left=zeros + 1
                )
                state = (
                    state._replace(trajectory=trajectory)
                    if move.moves_discrete
                    else (chains, trajectory)
                )
            turns = range(_CHECKS_OF_DISCRETE if move.moves_discrete else 1)
            checks = ((tuned, state, advanced(counters, turn), 1, 1) for turn in turns)
            if not any(_same_step(chains, loop(*c), self._in_python(move, *c)) for c in checks):
                raise CompilationFailed("the compiled step disagrees with the traced one")
            self._loops[key] = loop
        return self._loops[key]


def _same_step(before: Chains, *results: tuple[Any, Record]) -> bool:
    (found, record), (expected, truth) = ((chains_of(state), each) for state, each in results)
    energy_error = truth.energy_error[0]
    # Float32 arithmetic inside a float64 model rounds differently once it is fused.
    tolerance = 1e-3 if before.position.dtype == torch.float64 else 0.05
    rounding = 1e-6  # About eight of float32's steps
    slack = tolerance * (1 + energy_error.abs()) + rounding * before.potential.abs()
    same = (record.energy_error[0] - energy_error).abs() <= slack
    for field in ("position", "momentum", "whitened_grad"):
        start, wanted = getattr(before, field), getattr(expected, field)
        error = (getattr(found, field) - wanted).norm(dim=-1)
        allowed = tolerance * (wanted - start).norm(dim=-1) + rounding * wanted.norm(dim=-1)
        same &= (error <= allowed) | (record.accepted[0] != truth.accepted[0])
    both_diverge = ~(energy_error.abs() < 100) & ~(record.energy_error[0].abs() < 50)
    return bool((same | both_diverge).all()) and torch.equal(found.position, record.position[0])


def chains_at(
    target: Steppable, linear: LinearMap, position: Tensor, momentum: Tensor, uniform: Tensor
) -> Chains:
    potential, gradient = target(position)
    whitened_grad = OnContinuous(linear, target.layout, position).transpose(gradient)
    return Chains(position, momentum, potential, gradient, whitened_grad, uniform.to(potential))
