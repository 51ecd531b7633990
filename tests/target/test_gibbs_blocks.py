"""Entries are grouped as finely as the model allows, and the terms add up to the energy."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target

Y = torch.arange(12.0, dtype=torch.float64) % 3


def grid(term):
    def model():
        weight = pyro.sample("weight", dist.LogNormal(0.0, 1.0))
        lit = pyro.sample("lit", dist.Bernoulli(torch.full((3, 4), 0.4)).to_event(2))
        pyro.factor("term", term(lit, weight))

    return model


def edges(lit):
    return (lit[1:] * lit[:-1]).sum() + (lit[:, 1:] * lit[:, :-1]).sum()


def ponds():
    seen = pyro.sample("seen", dist.Beta(2.0, 2.0))
    animals = pyro.sample("animals", dist.Poisson(torch.full((12,), 4.0)).to_event(1))
    pyro.sample("y", dist.Binomial(animals, seen).to_event(1), obs=Y)


def ponds_of_two_kinds():
    fraction = pyro.sample("share", dist.Beta(2.0, 2.0))
    with pyro.plate("ponds", 12):
        is_rich = pyro.sample("is_rich", dist.Bernoulli(fraction))
        animals = pyro.sample("animals", dist.Poisson(2 + 5 * is_rich))
        pyro.sample("y", dist.Binomial(animals, fraction), obs=Y)


def ponds_below_one_count():
    season = pyro.sample("season", dist.Poisson(3.0))
    with pyro.plate("ponds", 12):
        pyro.sample("animals", dist.Poisson(1 + season))


def labels_that_index():
    means = pyro.sample("means", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    label = pyro.sample("label", dist.Categorical(torch.ones(12, 3)).to_event(1))
    pyro.sample("y", dist.Normal(means[label], 1.0).to_event(1), obs=Y)


def chain_in_a_loop():
    count = torch.tensor(3.0)
    for t in range(8):
        count = pyro.sample(f"count_{t}", dist.Poisson(1 + count))


GROUPS = {
    "apart": (grid(lambda lit, w: (w * lit).sin().sum()), 1),
    "neighbours, with a learnt weight": (grid(lambda lit, w: w * edges(lit)), 2),
    "neighbours, divided and negated": (grid(lambda lit, w: -(edges(lit) - w) / (1 + w)), 2),
    "neighbours in a mean": (grid(lambda lit, w: lit.diff().abs().mean()), 2),
    "a count of matches": (grid(lambda lit, w: w * (2 * (lit[1:] == lit[:-1]).sum() - 1)), 2),
    "a rounded sum": (grid(lambda lit, w: w * (0.4 * edges(lit)).long()), 12),
    "the same sum twice": (grid(lambda lit, w: edges(lit) + w * edges(lit)), 2),
    "rows": (grid(lambda lit, w: lit.sum(1).square().sum()), 4),
    "a constraint in each row": (
        grid(lambda lit, w: torch.where((lit.sum(1) > 3).any(), -torch.inf, w)),
        4,
    ),
    "a function of the sum": (grid(lambda lit, w: edges(lit).square() / 50), 12),
    "a weight that is an indicator": (grid(lambda lit, w: lit[0, 0] * edges(lit)), 12),
    "counts in an event": (ponds, 1),
    "counts beside a marginalized site": (ponds_of_two_kinds, 1),
    "counts below a count": (ponds_below_one_count, 2),
    "labels that index": (labels_that_index, 1),
    "a chain in a loop": (chain_in_a_loop, 2),
}


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("name", GROUPS)
def test_a_move_changes_the_energy_by_the_terms_of_its_entry(name, traced):
    model, groups = GROUPS[name]
    target, start = prepare_target(model, traced=traced)
    blocks, layout = target.gibbs_blocks, target.layout
    assert blocks.num_groups == groups
    values = layout.discrete_part(start)
    moved = values + torch.eye(len(values))
    moved = layout.replace_discrete(
        start, torch.where(blocks.periods > 0, moved % blocks.periods, moved)
    )
    rises = target.model.python.energy(moved) - target.model.python.energy(start[None])
    changes = blocks.terms(moved)[0] - blocks.terms(start[None])[0]
    torch.testing.assert_close(changes.sum(1), rises.nan_to_num(torch.inf, torch.inf))
    for entry, change in enumerate(changes if blocks.term_to_entry is not None else ()):
        assert (blocks.term_to_entry[int(blocks.groups[entry])][change != 0] == entry).all()


def test_a_branch_in_python_leaves_only_the_whole_energy():
    target, _ = prepare_target(grid(lambda lit, w: edges(lit) if lit[0, 0] > 0 else w), traced=True)
    assert target.gibbs_blocks.terms is None and target.gibbs_blocks.num_groups == 12
