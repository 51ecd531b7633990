"""Advance a batch of chains by any number of steps, on the target's back end.

``Stepper`` picks one of the loops in ``loops/``. It compiles a loop once for each kind of step, and
uses it only if it takes the same step as the uncompiled code.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams import tolerances, trees
from pyro_hams.compiler import CompilationFailed
from pyro_hams.mcmc.discrete.step import ContinuousPartMap, MixedState
from pyro_hams.mcmc.discrete.updates import init_proposal_scale
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.dynamics.step import Chains, LinearMap, Trajectory, init_trajectory
from pyro_hams.mcmc.dynamics.sweep import init_sweep_state
from pyro_hams.mcmc.loops.llvm import NativeLoop
from pyro_hams.mcmc.loops.python import StepRecord, get_chains, run_steps
from pyro_hams.mcmc.metrics.linear_maps import strip_indicator_scaling
from pyro_hams.mcmc.noise import advance_counters, make_counters
from pyro_hams.mcmc.tuning import (
    KernelSpec,
    Tuning,
    make_controls,
    make_kernel_spec,
    make_sweep_controls,
)
from pyro_hams.target.target import Target
from pyro_hams.threads import use_torch_threads

Loop = Callable[[Any, Any, Tensor, int, int], tuple[Any, StepRecord]]
"""A loop takes the tuned tensors, a state, its counters, ``rows`` and ``thin``.

The tuned tensors are the last three arguments of ``KernelSpec.bind``.
"""

# A compiled sweep, or a step with discrete updates, gets this many chances to match. It makes many
# accept decisions, and now and then rounding alone reverses one.
_REPEATED_CHECKS = 3


class ChainState(NamedTuple):
    """The chains, and the number of steps taken so far, which selects their next noise."""

    chains: Chains
    steps: int
    # This is the trajectory under way. It may be dropped between any two steps without bias.
    trajectory: Trajectory | None = None
    # Each discrete entry has a scale for its proposals. None stands for the initial guess.
    proposal_scale: Tensor | None = None
    hyperparameter_momentum: Tensor | None = None  # Only sweeps have this.

    def replace_chains(self, chains: Chains) -> "ChainState":
        """Return this state with other chains, and without the trajectory of the old ones."""
        return self._replace(chains=chains, trajectory=None)


class Stepper:
    """Takes steps on one target.

    It holds only caches: the result of ``run`` depends on its arguments and the seed alone.
    """

    def __init__(self, target: Target, seed: int) -> None:
        self.target = target
        self._seed = seed
        self._loops: dict[tuple, Loop | None] = {}

    def with_parameters(self, parameters: Tensor) -> "Stepper":
        """Return the stepper of a refitted target. The two share their compiled loops."""
        refitted = copy(self)
        refitted.target = self.target.with_parameters(parameters)
        return refitted

    def run(
        self,
        scheme: Scheme,
        tuning: Tuning,
        chain_state: ChainState,
        rows: int,
        thin: int = 1,
        *,
        metropolis: bool = True,
        jump_tuning_rate: float = 0.0,
        holds_continuous: bool = False,
    ) -> tuple[ChainState, StepRecord]:
        """Take ``rows * thin`` steps, and record the chains after every ``thin`` of them.

        Without ``metropolis``, every finite proposal is accepted. ``jump_tuning_rate`` is the rate
        at which the scales of the discrete proposals adapt. With ``holds_continuous``, a target
        with discrete coordinates updates only those.
        """
        chains, position = chain_state.chains, chain_state.chains.position
        counters = make_counters(self._seed, chain_state.steps, len(position), position.device)
        spec, steps = make_kernel_spec(scheme, tuning, metropolis), chain_state.steps + rows * thin
        maps = self.target.parameters, tuning.preconditioner
        if tuning.sweep:
            tuned = *maps, make_sweep_controls(scheme, tuning, chains)
            first = init_sweep_state(self.target, chains, chain_state.hyperparameter_momentum)
            last, record = self._run(spec, tuned, first, counters, rows, thin)
            return ChainState(last.chains, steps, None, None, last.hyperparameter_momentum), record
        controls, layout = make_controls(scheme, tuning, metropolis, chains), self.target.layout
        trajectory = (
            (chain_state.trajectory or init_trajectory(chains)) if spec.in_trajectories else None
        )
        state: Any = (chains, trajectory) if trajectory else chains
        if layout.has_discrete:
            moves_continuous = bool(layout.continuous.dim) and not holds_continuous
            spec = spec._replace(moves_continuous=moves_continuous, moves_discrete=True)
            controls = controls._replace(
                jump_tuning_rate=chains.potential.new_tensor(jump_tuning_rate)
            )
            # The first use of this property finds the blocks, which must happen outside any trace.
            gibbs_blocks = self.target.gibbs_blocks
            proposal_scale = chain_state.proposal_scale
            if proposal_scale is None:
                proposal_scale = init_proposal_scale(gibbs_blocks, layout.discrete_part(position))
            state = MixedState(chains, trajectory, proposal_scale)
        after, record = self._run(spec, (*maps, controls), state, counters, rows, thin)
        others = () if isinstance(after, Chains) else after[1:]
        return ChainState(get_chains(after), steps, *others), record

    def _run(
        self, spec: KernelSpec, tuned: Any, state: Any, counters: Tensor, rows: int, thin: int
    ) -> tuple[Any, StepRecord]:
        loop = self._get_loop(spec, tuned, state, counters)
        if loop is None:
            with use_torch_threads():
                return self._run_in_python(spec, tuned, state, counters, rows, thin)
        after, record = loop(tuned, state, counters, rows, thin)
        if self.target.is_native:
            self.target.model.count_evaluations(record.energy_error.numel())
        return after, record

    def _run_in_python(self, spec: KernelSpec, tuned: Any, *rest: Any) -> tuple[Any, StepRecord]:
        step = spec.bind(self.target, *tuned)
        return run_steps(step, spec.noises, self.target.model.count_evaluations, *rest)

    def _get_loop(self, spec: KernelSpec, tuned: Any, state: Any, counters: Tensor) -> Loop | None:
        """Return the compiled loop for this kind of step, or None if steps are not compiled."""
        traced = self.target.traced
        if traced is None or self.target.backend.name != "compiled":
            return None
        shapes = trees.map_tensors(lambda t: (t.shape, t.dtype), tuned)
        # Compiled code covers only the model's branches that have been traced so far. Native code
        # serves any number of chains, whereas Inductor's is specialized to one number.
        kinds = spec, type(strip_indicator_scaling(tuned[1])), shapes
        key = *kinds, len(traced.traces), traced.is_native or -len(counters)
        if key not in self._loops:
            compile_loop = partial(self._compile_loop, spec, tuned, state, counters)
            self._loops[key] = traced.fallback.try_compiling(compile_loop)
        return self._loops[key]

    def _compile_loop(self, spec: KernelSpec, tuned: Any, state: Any, counters: Tensor) -> Loop:
        """Compile the loop for this kind of step, and check it against the uncompiled step.

        Raise ``CompilationFailed`` if it cannot be compiled, or if the two disagree.
        """
        kind: Any = NativeLoop
        if not self.target.is_native:
            from pyro_hams.mcmc.loops.inductor import FusedLoop as kind
        loop, chains = kind(spec, self.target, tuned, state, counters), get_chains(state)
        # A trajectory of a single step exercises the proposal, the decision and the restart.
        if spec.in_trajectories:
            zeros = torch.zeros_like(chains.potential)
            trajectory = init_trajectory(chains)._replace(energy_error=zeros, steps_left=zeros + 1)
            state = (
                state._replace(trajectory=trajectory)
                if spec.moves_discrete
                else (chains, trajectory)
            )
        turns = range(_REPEATED_CHECKS if spec.moves_discrete or spec.field_steps else 1)
        checks = ((tuned, state, advance_counters(counters, turn), 1, 1) for turn in turns)
        if not any(_is_same_step(chains, loop(*c), self._run_in_python(spec, *c)) for c in checks):
            raise CompilationFailed("the compiled step disagrees with the traced one")
        return loop


def _is_same_step(before: Chains, *results: tuple[Any, StepRecord]) -> bool:
    """Return whether a compiled step and a reference step agree up to rounding.

    A chain's new state is not compared if the two decided differently, since rounding can reverse a
    decision. Nothing is compared for a step that diverged in both.
    """
    (found, record), (expected, reference) = ((get_chains(state), each) for state, each in results)
    energy_error = reference.energy_error
    tolerance = tolerances.STEP.select(before.position.dtype == torch.float64)
    rounding = tolerances.STATE_ROUNDING
    slack = tolerance * (1 + energy_error.abs()) + rounding * before.potential.abs()
    both_diverge = ~(energy_error.abs() < 100) & ~(record.energy_error.abs() < 50)
    same = (((record.energy_error - energy_error).abs() <= slack) | both_diverge).all(0)
    for field in ("position", "momentum", "whitened_grad"):
        start, wanted = getattr(before, field), getattr(expected, field)
        error = (getattr(found, field) - wanted).norm(dim=-1)
        allowed = tolerance * (wanted - start).norm(dim=-1) + rounding * wanted.norm(dim=-1)
        same &= (error <= allowed) | (record.accepted != reference.accepted).any(0)
    return bool((same | both_diverge.all(0)).all()) and torch.equal(
        found.position, record.position[0]
    )


def make_chains(
    target: Target, metric: LinearMap, position: Tensor, momentum: Tensor, uniform: Tensor
) -> Chains:
    """Return chains at these positions, with their energies and gradients evaluated."""
    potential, gradient = target(position)
    whitened_grad = ContinuousPartMap(metric, target.layout, position).transpose(gradient)
    return Chains(position, momentum, potential, gradient, whitened_grad, uniform.to(potential))
