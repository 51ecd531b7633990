"""Run warm-up's schedule on a group's state, and make the warm-up draws that a driver expects.

The schedule chooses its own number of steps. The user's ``warmup_steps`` draws are handed out in
proportion to the fraction of the schedule that is done.
"""

import torch
from torch import Tensor

from pyro_hams.adaptation import schedule
from pyro_hams.adaptation.schedule import WarmupResult
from pyro_hams.adaptation.state import Context
from pyro_hams.mcmc.stepper import ChainState
from pyro_hams.run.draws import Draws, make_warmup_draws
from pyro_hams.run.job import Job
from pyro_hams.run.run_facts import select_monitored_coordinates
from pyro_hams.run.state import State

# A round's random stream is one more than the count of steps before it, which never gets this far.
_INITIALIZATION_STREAM = 2**62


def begin_warmup(job: Job, context: Context, state: State, starts: Tensor) -> State:
    """Initialize the chains from ``starts``, which are in the model's unconstrained coordinates.

    Chains that have already moved, as in a run that is tuned anew, begin where they are.
    """
    coordinates, steps = context.coordinates, state.chain_state.steps
    if steps:
        moved = coordinates.convert(state.chain_state.chains.position, state.reparam, None)
        starts = torch.cat([moved, starts[len(moved) :]])
    fixed_reparam = context.settings.get_fixed_reparam(coordinates.base.layout, starts)
    progress, adaptation = schedule.begin(
        context, fixed_reparam, starts, job.num_chains, job.make_generator(_INITIALIZATION_STREAM)
    )
    state = state._replace(adaptation=adaptation, warmup=progress, has_adapted=True)
    # The count of steps selects the noise, so it goes on, or the chains would reuse their noise.
    return state.replace_chain_state(ChainState(adaptation.chain_state.chains, steps))


def advance_warmup(
    job: Job, context: Context, state: State, enough_steps: int
) -> tuple[State, Draws | None]:
    """Run about ``enough_steps`` of the schedule, and return any warm-up draws that are now due."""
    assert state.warmup is not None
    target = context.coordinates.target(state.reparam)
    result, adaptation, rounds = schedule.run_rounds(
        context,
        state.warmup,
        state.adaptation,
        enough_steps,
        lambda steps: job.make_generator(1 + steps),
    )
    if isinstance(result, WarmupResult):
        after = state._replace(
            adaptation=adaptation,
            warmup=None,
            draws=job.warmup_steps,
            steps_per_draw=result.steps_per_draw,
            monitored_coordinates=select_monitored_coordinates(target.layout, result.slowest),
            cut_short=result.cut_short,
        )
    else:
        due = int(schedule.estimate_fraction_done(result) * job.warmup_steps)
        # The last draw is held back, since it tells the driver that warm-up is over.
        draws = max(min(due, job.warmup_steps - 1), state.draws)
        after = state._replace(adaptation=adaptation, warmup=result, draws=draws)
    if count := after.draws - state.draws:
        # The progress bar reads the acceptance rate, for which the last round is enough.
        rounds = rounds if job.reads_warmup_draws else rounds[-1:]
        return after, make_warmup_draws(target, job.settings, rounds, count)
    return after, None
