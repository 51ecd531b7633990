"""The moves of a latent multinomial are exact, and mix whichever of its classes are empty."""

import shutil
from itertools import product
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target
from pyro import poutine
from running import assert_moments, by_chain, report, run
from scipy import stats

from pyro_hams import HAMS, VectorizedMCMC
from pyro_hams.mcmc.discrete.updates import metropolis_sweep, order_groups, propose

pytestmark = pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")


def splits(total, classes):
    return [each for each in product(range(total + 1), repeat=classes) if sum(each) == total]


def one_multinomial():
    z = pyro.sample("z", dist.Multinomial(4, logits=torch.tensor([0.5, -torch.inf, 0.0, -1.0])))
    pyro.factor("first", 0.4 * z[0])


def linked_rows():
    """The first and last rows are in the same groups, and each class has a term of its own."""
    fn = dist.DirichletMultinomial(torch.tensor([1.0, 2.0, 0.7]), torch.tensor([2.0, 1.0, 2.0]))
    z = pyro.sample("z", fn.to_event(1))
    pyro.factor("neighbours", -(z[1:] - z[:-1]).abs() * torch.tensor([0.8, -0.3, 0.2]))


def latent_total():
    total = pyro.sample("n", dist.Binomial(3, torch.tensor([0.6])).to_event(1))
    pyro.sample("z", dist.DirichletMultinomial(torch.tensor([1.0, 2.0, 0.7]), total[0]))


# For each model, these are the values of the sites in every state, and the number of groups.
SPACES = {
    one_multinomial: ([{"z": z} for z in splits(4, 4)], 3),
    linked_rows: ([{"z": z} for z in product(splits(2, 3), splits(1, 3), splits(2, 3))], 4),
    latent_total: ([{"n": [n], "z": z} for n in range(4) for z in splits(n, 3)], 3),
}


def list_posterior(model):
    """Return the position and the probability of each state, computed by Pyro alone."""
    positions, logs = [], []
    for state in SPACES[model][0]:
        given = {name: torch.tensor(value).double() for name, value in state.items()}
        logs.append(poutine.trace(poutine.condition(model, given)).get_trace().log_prob_sum())
        positions.append(
            torch.cat([given.get("n", torch.zeros(0)), given["z"][..., :-1].flatten()])
        )
    return torch.stack(positions), torch.stack(logs).softmax(0)


@pytest.mark.parametrize("model", SPACES, ids=lambda model: model.__name__)
def test_a_step_keeps_the_posterior_and_is_reversible(model):
    blocks = prepare_target(model, traced=True)[0].gibbs_blocks
    (states, truth), chains = list_posterior(model), 10**5
    assert blocks.num_groups == SPACES[model][1]
    start = truth.multinomial(chains, replacement=True)
    position = states[start]

    def terms_at(at):
        return blocks.merge_terms(blocks.terms(at)[0])

    scales = torch.linspace(0.3, 2.0, states.shape[1]).expand_as(position)
    proposal = propose(blocks, position, scales, torch.randn(2, *position.shape))
    groups = order_groups(blocks, torch.rand(chains))
    after = metropolis_sweep(blocks, terms_at, position, terms_at(position), proposal, groups)
    torch.testing.assert_close(after.terms, terms_at(after.position))
    digits = 10.0 ** torch.arange(states.shape[1])
    codes, order = (states @ digits).sort()
    end = order[torch.searchsorted(codes, after.position @ digits)]
    assert torch.equal(states[end], after.position) and (end != start).double().mean() > 0.3

    flow = torch.zeros(len(states), len(states)).index_put((start, end), torch.ones(()), True)
    assert not flow[:, truth == 0].any()
    assert stats.chisquare(flow.sum(0)[truth > 0], chains * truth[truth > 0]).pvalue > 1e-4
    # This is Bowker's test of symmetry.
    pairs = (flow + flow.T).triu(1) > 0
    imbalance = ((flow - flow.T).square() / (flow + flow.T))[pairs].sum()
    assert stats.chi2.sf(imbalance, int(pairs.sum())) > 1e-4


def with_empty_classes(empty, tiny):
    weights = torch.tensor([3.0, 1.0, 2.0, 1.0, 4.0, 2.0])
    return weights.index_fill(0, torch.tensor(empty), tiny)


def every_rotation():
    return torch.stack([with_empty_classes([0, 1, 2], 1e-9).roll(shift) for shift in range(6)])


SPARSE = {
    "first": lambda: dist.Multinomial(30, with_empty_classes([0], 1e-9)),
    "middle": lambda: dist.Multinomial(30, with_empty_classes([2, 3], 0.0)),
    "last": lambda: dist.Multinomial(30, logits=with_empty_classes([5], 0.0).log()),
    "batch": lambda: dist.Multinomial(30, every_rotation()),
    "dirichlet": lambda: dist.DirichletMultinomial(with_empty_classes([0, 5], 1e-9), 30),
    "dirichlet with zeros": lambda: dist.DirichletMultinomial(with_empty_classes([5], 0.0), 9),
    "two of many": lambda: dist.Multinomial(10_000, torch.eye(40)[[3, 20]].sum(0)),
    "rare last": lambda: dist.Multinomial(10_000, torch.tensor([1.0, 1.0, 1e-4])),
    "one trial": lambda: dist.Multinomial(1, with_empty_classes([5], 0.0)),
    "two classes": lambda: dist.Multinomial(3, torch.tensor([0.8, 0.2])),
}
QUICK = [("batch", torch.float32), ("dirichlet", torch.float64), ("two of many", torch.float64)]


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        pytest.param(*each, marks=[pytest.mark.slow] * (each not in QUICK))
        for each in product(SPARSE, [torch.float64, torch.float32])
    ],
)
def test_any_class_may_be_empty(kind, dtype):
    torch.set_default_dtype(dtype)
    with pyro.validation_enabled(False):
        fn = SPARSE[kind]()
    mcmc = run(HAMS(lambda: pyro.sample("z", fn)), draws=500)
    assert report(mcmc, "execution path")["name"] == "compiled"
    assert_moments(by_chain(mcmc)["z"], fn.mean, fn.variance.sqrt() * (fn.mean > 1e-6), 200)


def test_a_start_is_repaired_with_no_help_from_the_last_class():
    seen, logits = torch.tensor([0.0, 28.0, 0.0, 0.0]), torch.tensor([0.0, -3.0, 0.0, -torch.inf])

    def model():
        z = pyro.sample("z", dist.Multinomial(30, logits=logits))
        pyro.sample("seen", dist.Binomial(z, 0.9).to_event(1), obs=seen)

    start = prepare_target(model, traced=True)[1]
    assert start[1] >= 28 and start.sum() == 30


def split_votes():
    pyro.sample("votes", dist.Multinomial(20, torch.tensor([[0.2, 0.3, 0.5], [0.6, 0.1, 0.3]])))
    pyro.sample("x", dist.Normal(0.0, 1.0))


def test_a_stored_run_whose_moves_all_used_the_last_class_resumes(tmp_path):
    """The checkpoint is of version 3, and has 20 draws."""
    folder = shutil.copytree(Path(__file__).parent / "stored-multinomial", tmp_path / "run")

    def sample(draws):
        mcmc = VectorizedMCMC(
            HAMS(split_votes), draws, 100, num_chains=2, seed=0, checkpoint=folder
        )
        mcmc.run()
        return by_chain(mcmc)["votes"]

    stored, resumed = sample(20), sample(600)
    assert stored[0, -1].tolist() == [[3, 5, 12], [9, 4, 7]] and torch.equal(
        resumed[:, :20], stored
    )
    probs = torch.tensor([[0.2, 0.3, 0.5], [0.6, 0.1, 0.3]])
    assert_moments(resumed, 20 * probs, (20 * probs * (1 - probs)).sqrt())
