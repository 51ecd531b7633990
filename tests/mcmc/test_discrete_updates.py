"""Each update keeps the posterior exactly, on spaces that are small enough to list.

Every log density here is a whole number, up to a constant. So the decisions change only where an
accept threshold passes a whole number, and the transition matrix is a finite sum over the code's
own runs.
"""

from itertools import product
from math import exp

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target
from pyro import poutine

from pyro_hams.mcmc.discrete.updates import (
    Proposal,
    SweepResult,
    adapt_proposal_scale,
    init_proposal_scale,
    metropolis_sweep,
    order_groups,
    propose,
)
from pyro_hams.target import gibbs_blocks

LARGEST_RISE = 5


def field():
    lit = pyro.sample("z", dist.Bernoulli(logits=torch.tensor([1.0, 0, -1, 0])).to_event(1))
    pyro.factor("smooth", -lit.diff().abs().sum())


def tied():
    switches = pyro.sample("z", dist.Bernoulli(logits=torch.tensor([1.0, 0, -1])).to_event(1))
    pyro.factor("total", -(switches.sum() - 1).abs())


def labels():
    logits = torch.tensor([[0.0, 2, 1], [1, 0, 0], [0, 0, 1]])
    label = pyro.sample("z", dist.Categorical(logits=logits).to_event(1))
    pyro.factor("alike", (label[1:] == label[:-1]).double().sum())


def counts():
    count = pyro.sample("z", dist.Geometric(torch.full((2,), 1 - exp(-1))).to_event(1))
    pyro.factor("ceiling", torch.where(count > torch.tensor([2, 3]), -torch.inf, 0.0))


# For each model, these are each entry's number of values, the jumps to try, and the number of
# groups.
SPACES = {
    field: ([2] * 4, [0, 1], 2),
    tied: ([2] * 3, [0, 1], 3),
    labels: ([3] * 3, [0, 1, -1], 2),
    counts: ([3, 4], [0, 1, -1, 2, -2], 1),
}


def list_combinations(*choices):
    return torch.tensor(list(product(*choices)), dtype=torch.float64)


def posterior(model, states):
    def log_density(state):
        given = poutine.condition(model, {"z": state.long() if model is labels else state})
        return poutine.trace(given).get_trace().log_prob_sum()

    return torch.stack([*map(log_density, states)]).softmax(0)


def transition_matrix(target, states, jumps):
    blocks, count, size = target.gibbs_blocks, *states.shape
    edges = (-torch.arange(LARGEST_RISE + 1.0)).exp()
    masses = edges - torch.cat([edges[1:], torch.zeros(1)])
    cells, orders = list_combinations(*[range(LARGEST_RISE + 1)] * size), 2 * blocks.num_groups
    start, cell = torch.cartesian_prod(torch.arange(count), torch.arange(len(cells))).T
    position, weight = states[start], masses[cells.long()].prod(1)[cell]

    def terms_at(at):
        return (
            blocks.merge_terms(blocks.terms(at)[0]) if blocks.terms else target.energy(at)[:, None]
        )

    matrix, terms = torch.zeros(count, count), terms_at(position)
    for order, jump in product(range(orders), list_combinations(*[jumps] * size)):
        values = torch.where(
            blocks.periods > 0, (position + jump) % blocks.periods, position + jump
        )
        groups = order_groups(blocks, torch.full((len(start),), (order + 0.5) / orders))
        proposal = Proposal(values, cells[cell] + 0.5)
        after = metropolis_sweep(blocks, terms_at, position, terms, proposal, groups)
        torch.testing.assert_close(after.terms, terms_at(after.position))
        digits = 10.0 ** torch.arange(size - 1, -1, -1)
        end = torch.searchsorted(states @ digits, after.position @ digits)
        assert torch.equal(states[end], after.position)
        matrix.index_put_((start, end), weight, accumulate=True)
    return matrix / (orders * len(jumps) ** size)


@pytest.mark.quick_one_in(4)
@pytest.mark.parametrize("groups_per_step", [1, 8])
@pytest.mark.parametrize("with_terms", [True, False])
@pytest.mark.parametrize("model", SPACES, ids=lambda model: model.__name__)
def test_a_step_is_reversible_and_reaches_every_state(
    model, with_terms, groups_per_step, monkeypatch
):
    monkeypatch.setattr(gibbs_blocks, "_GROUPS_PER_STEP", groups_per_step)
    sizes, jumps, groups = SPACES[model]
    target, _ = prepare_target(model, traced=True)
    if not with_terms:
        monkeypatch.setattr(target.model, "_find_energy_graph", lambda: None)
    assert target.gibbs_blocks.num_groups == (groups if with_terms else len(sizes))
    states = list_combinations(*map(range, sizes))
    matrix, truth = transition_matrix(target, states, jumps), posterior(model, states)
    flow = truth[:, None] * matrix
    torch.testing.assert_close(flow, flow.T, rtol=0, atol=1e-13)
    torch.testing.assert_close(truth @ matrix, truth, rtol=0, atol=1e-13)
    torch.testing.assert_close(matrix.matrix_power(4096)[0], truth, rtol=0, atol=1e-8)


def every_kind():
    pyro.sample("a", dist.Bernoulli(torch.tensor([0.5])).to_event(1))
    pyro.sample("b", dist.Categorical(torch.ones(1, 7)).to_event(1))
    pyro.sample("c", dist.Categorical(torch.ones(1, 300)).to_event(1))
    pyro.sample("d", dist.Poisson(1e4))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_noise_of_the_other_sign_undoes_a_proposal(dtype):
    torch.set_default_dtype(dtype)
    target, start = prepare_target(every_kind)
    values, normal = start.expand(20_000, -1), torch.randn(2, 20_000, 4)
    scales = init_proposal_scale(target.gibbs_blocks, values)
    there = propose(target.gibbs_blocks, values, scales, normal)
    back = propose(
        target.gibbs_blocks, there.values, scales, normal * torch.tensor([[[-1]], [[1]]])
    )
    assert torch.equal(back.values, values) and torch.equal(
        back.accept_threshold, there.accept_threshold
    )
    for entry, count in enumerate([2, 7, 300]):
        assert there.values[:, entry].unique().tolist() == list(range(count))
    # The accept threshold is exponential, whatever the length of the jump.
    is_far = (there.values - values)[:, 3].abs() > 100
    for accept_threshold in (there.accept_threshold[is_far, 3], there.accept_threshold[~is_far, 3]):
        assert (
            abs((-accept_threshold).exp().mean() - 0.5) < 4.5 / (12 * len(accept_threshold)) ** 0.5
        )


def test_proposal_scales_follow_acceptance_only_at_a_positive_rate():
    target, start = prepare_target(every_kind)
    values, is_accepted = start.expand(2, -1), torch.tensor([[True] * 4, [False] * 4])
    scales = init_proposal_scale(target.gibbs_blocks, values)
    outcome = SweepResult(values, values, torch.ones_like(is_accepted), is_accepted)
    assert torch.equal(
        adapt_proposal_scale(target.gibbs_blocks, scales, outcome, torch.tensor(0.0)), scales
    )
    longer, shorter = adapt_proposal_scale(target.gibbs_blocks, scales, outcome, torch.tensor(0.1))[
        :, 3
    ]
    assert longer > scales[0, 3] > shorter
