"""Sites that a loop makes are scored together, and get the densities that they have alone."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import density_of, prepare_target
from pyro import poutine

from pyro_hams.model import stacking
from pyro_hams.model.density import differentiate, evaluation_mode
from pyro_hams.model.sites import iter_scored_sites

DAYS = 20
FAMILIES = {
    "Normal": lambda x: dist.Normal(x, 1.5),
    "StudentT": lambda x: dist.StudentT(3 + x.exp(), x, 1.0),
    "Cauchy": lambda x: dist.Cauchy(x, 2.0),
    "Laplace": lambda x: dist.Laplace(x, 2.0),
    "Exponential": lambda x: dist.Exponential(x.exp()),
    "Gamma": lambda x: dist.Gamma(2.0, x.exp()),
    "Poisson": lambda x: dist.Poisson(x.exp()),
    "Bernoulli": lambda x: dist.Bernoulli((60 * x).sigmoid()),
    "Binomial": lambda x: dist.Binomial(5, logits=x),
    "NegativeBinomial": lambda x: dist.NegativeBinomial(3.0, x.sigmoid()),
    "Categorical": lambda x: dist.Categorical(torch.stack([x, -x, 40 * x], -1).softmax(-1)),
    "Independent": lambda x: dist.Normal(x[..., None].expand(*x.shape, 2), 1.0).to_event(1),
}


def make_model(family, has_states):
    data = FAMILIES[family](torch.zeros(DAYS, 3)).sample()
    is_seen = torch.rand(DAYS, 3) < 0.7

    def model():
        levels = pyro.sample("levels", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        moves = pyro.sample("moves", dist.Dirichlet(torch.ones(2, 2)).to_event(1))
        state, walk = torch.tensor(0), torch.tensor(0.0)
        subjects = pyro.plate("subjects", 3)
        for day in pyro.markov(range(DAYS)):
            walk = pyro.sample(f"walk_{day}", dist.Normal(walk, 0.5))
            with subjects, poutine.mask(mask=is_seen[day]):
                if has_states:
                    state = pyro.sample(f"state_{day}", dist.Categorical(moves[state]))
                with poutine.scale(scale=2.0):
                    pyro.sample(f"y_{day}", FAMILIES[family](levels[state] + walk), obs=data[day])

    return model


def test_every_family_is_tested():
    assert {family.__name__ for family in stacking._FAMILIES} == FAMILIES.keys()


@pytest.mark.quick_one_in(3)
@pytest.mark.parametrize("has_states", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_stacking_changes_no_energy_gradient_or_term(family, has_states, monkeypatch):
    target, position = prepare_target(make_model(family, has_states), traced=True)
    density = target.density
    assert target.backend.name == "compiled" and bool(density.discrete) == has_states

    def evaluate():
        with evaluation_mode(gradient=False):
            terms = density.evaluate_with_terms(position)[2]
            groups = stacking.stack_alike_sites(iter_scored_sites(density.run(position)[0]))
        return len(groups), (differentiate(density, position), terms)

    few, stacked = evaluate()
    monkeypatch.setattr(stacking, "_FEWEST_SITES", 10 * DAYS)
    many, alone = evaluate()
    assert 3 * few < many
    torch.testing.assert_close(stacked, alone)


def test_one_invalid_parameter_in_a_loop_gives_zero_density():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        for day in range(DAYS):
            pyro.sample(f"y_{day}", dist.Normal(0.0, 3 + x * (day == 7)), obs=torch.tensor(0.0))

    density = density_of(model)
    energies = [differentiate(density, torch.tensor([x]))[0] for x in (-2.0, -4.0)]
    assert energies[0].isfinite() and energies[1] == torch.inf
