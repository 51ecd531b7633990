"""Chains that start in the posterior stay in it, under every kind of mixed step."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target
from mcmc.test_gpu_loop import as_on, by_inductor  # noqa: F401

from pyro_hams import ABOBA, HAMS
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.compiler import Function
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, IndicatorScaledMetric
from pyro_hams.mcmc.stepper import ChainState, Stepper, make_chains
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.target.backend import Backend

CHAINS = 20_000


def model():
    count = pyro.sample("count", dist.Poisson(2.0))
    is_on = pyro.sample("is_on", dist.Bernoulli(torch.full((3,), 0.3)).to_event(1))
    pyro.sample("x", dist.Normal(count * is_on / 2, 1 - 0.6 * is_on).to_event(1))


def exact_draws(chains):
    count, is_on = (
        torch.poisson(torch.full((chains, 1), 2.0)),
        torch.full((chains, 3), 0.3).bernoulli(),
    )
    x = count * is_on / 2 + (1 - 0.6 * is_on) * torch.randn(chains, 3)
    return torch.cat([count, is_on, x], 1)


def features(position):
    count, is_on, x = position.split([1, 3, 3], 1)
    error = (x - count * is_on / 2) / (1 - 0.6 * is_on)
    return torch.cat([position, position.square(), error.square(), error * is_on, count * x], 1)


def make_chain_state(target, metric, position):
    momentum, uniform = torch.randn(len(position), 3), 2 * torch.rand(len(position)) - 1
    # The initial guess at the proposal scales depends on the position, which would bias the first
    # steps.
    scales = torch.ones(len(position), 4)
    return ChainState(
        make_chains(target, metric, position, momentum, uniform), 0, proposal_scale=scales
    )


def assert_invariant(before, after):
    change = features(after) - features(before)
    assert (change.mean(0).abs() < 4.5 * change.std(0) / len(change) ** 0.5).all()
    assert ((after != before).double().mean(0) > 0.1).all()


def make_tuning(kind):
    plain = Diagonal(torch.full((3,), 0.7))
    scaled = IndicatorScaledMetric(
        Diagonal(torch.ones(3)), torch.tensor([1, 2, 0]), torch.full((3,), 0.4)
    )
    return Tuning(
        0.8,
        1.0,
        scaled if "ratios" in kind else plain,
        length=4 if "trajectories" in kind else 1,
        **(
            {"grad_norm_threshold": 4.0, "min_mean_level": -0.3, "uniform_drift": 0.1}
            if "levels" in kind
            else {}
        ),
    )


@pytest.mark.quick_one_in(4)
@pytest.mark.parametrize("kernel", [HAMS, ABOBA])
@pytest.mark.parametrize("kind", ["plain", "ratios, levels", "trajectories, ratios, levels"])
def test_the_joint_posterior_is_invariant(kind, kernel):
    target, tuning = prepare_target(model, traced=True)[0], make_tuning(kind)
    before, scheme = exact_draws(CHAINS), kernel(model)._settings.scheme
    # Such a scheme has no gradient at its position, so warm-up gives it no threshold.
    if scheme.form.gradients_at != "ends":
        tuning = tuning._replace(grad_norm_threshold=torch.inf)
    chain_state = make_chain_state(target, tuning.preconditioner, before)
    chain_state, _ = Stepper(target, 0).run(scheme, tuning, chain_state, 1, 20)
    assert target.backend.name == "compiled"
    assert_invariant(before, chain_state.chains.position)
    torch.testing.assert_close(
        chain_state.chains.potential, target.energy(chain_state.chains.position)
    )


def test_it_is_invariant_under_a_reparameterization_that_follows_the_discrete_values():
    target, tuning = prepare_target(model, traced=True)[0], make_tuning("plain")
    before = exact_draws(CHAINS)
    coordinates = Coordinates(target, before[:2], 0)
    reparam = coordinates.make_reparam([before[:4]] * 2)
    assert coordinates.describe_sites(reparam)
    stepper, position = (
        coordinates.stepper(reparam),
        coordinates.convert(before, None, reparam),
    )
    chain_state = make_chain_state(stepper.target, tuning.preconditioner, position)
    chain_state, _ = stepper.run(HAMS(model)._settings.scheme, tuning, chain_state, 1, 20)
    assert_invariant(before, coordinates.convert(chain_state.chains.position, reparam, None))


def test_it_is_invariant_even_if_the_terms_are_those_of_another_model():
    target, start = prepare_target(model, traced=True)
    blocks, tuning, before = target.gibbs_blocks, make_tuning("plain"), exact_draws(CHAINS)
    tilted = Function(lambda at: [blocks.terms(at[None])[0][0] / 2], start)
    target.model._gibbs_blocks = blocks._replace(terms=tilted)
    chain_state = make_chain_state(target, tuning.preconditioner, before)
    chain_state, _ = Stepper(target, 0).run(
        HAMS(model)._settings.scheme, tuning, chain_state, 1, 20
    )
    assert_invariant(before, chain_state.chains.position)


@pytest.mark.parametrize("kind", ["plain", "trajectories, ratios, levels"])
@pytest.mark.parametrize("backend", ["traced", "python"])
def test_every_back_end_takes_the_same_steps_however_they_are_cut(backend, kind):
    tuning, scheme, ends = make_tuning(kind), HAMS(model)._settings.scheme, []
    for name, cuts in (("compiled", [12]), (backend, [5, 7])):
        target, _ = prepare_target(model, traced=name != "python")
        target.fall_back(Backend(name, "asked for"))
        pyro.set_rng_seed(1)
        chain_state = make_chain_state(target, tuning.preconditioner, exact_draws(2))
        for steps in cuts:
            chain_state, _ = Stepper(target, 0).run(
                scheme, tuning, chain_state, 1, steps, jump_tuning_rate=0.1
            )
        assert target.backend.name == name
        ends.append((chain_state.chains, chain_state.proposal_scale))
    torch.testing.assert_close(*ends)


@pytest.mark.slow
def test_inductor_takes_the_same_steps(request):
    tuning, scheme, ends = make_tuning("ratios"), HAMS(model)._settings.scheme, []
    for is_native in (True, False):
        if not is_native:
            request.getfixturevalue("by_inductor")
        target, _ = prepare_target(model, traced=True)
        pyro.set_rng_seed(1)
        chain_state = make_chain_state(target, tuning.preconditioner, exact_draws(2))
        ends.append(
            Stepper(target, 0)
            .run(scheme, tuning, chain_state, 1, 12, jump_tuning_rate=0.1)[0]
            .chains
        )
        assert target.backend.name == "compiled" and target.is_native == is_native, target.backend
    torch.testing.assert_close(*ends)
