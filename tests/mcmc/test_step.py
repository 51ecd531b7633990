"""Chains that start in the posterior stay in it, under every kind of mixed step."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepared
from mcmc.test_gpu_loop import as_on, by_inductor  # noqa: F401

from pyro_hams import ABOBA, HAMS
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.compiler import Function
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, IndicatorScaledMetric
from pyro_hams.mcmc.stepper import ChainState, Stepper, chains_at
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


def walk_from(target, linear, position):
    momentum, uniform = torch.randn(len(position), 3), 2 * torch.rand(len(position)) - 1
    # The first guess at the jumps follows the position, which would bias the first steps.
    jumps = torch.ones(len(position), 4)
    return ChainState(
        chains_at(target, linear, position, momentum, uniform), 0, proposal_scale=jumps
    )


def assert_kept(before, after):
    change = features(after) - features(before)
    assert (change.mean(0).abs() < 4.5 * change.std(0) / len(change) ** 0.5).all()
    assert ((after != before).double().mean(0) > 0.1).all()


def tuning_for(kind):
    plain = Diagonal(torch.full((3,), 0.7))
    switched = IndicatorScaledMetric(
        Diagonal(torch.ones(3)), torch.tensor([1, 2, 0]), torch.full((3,), 0.4)
    )
    return Tuning(
        0.8,
        1.0,
        switched if "gains" in kind else plain,
        length=4 if "trajectories" in kind else 1,
        **(
            {"steep_force": 4.0, "top_level": -0.3, "uniform_drift": 0.1}
            if "ladder" in kind
            else {}
        ),
    )


@pytest.mark.parametrize("kernel", [HAMS, ABOBA])
@pytest.mark.parametrize("kind", ["plain", "gains, ladder", "trajectories, gains, ladder"])
def test_the_joint_posterior_is_kept(kind, kernel):
    target, tuning = prepared(model, traced=True)[0], tuning_for(kind)
    before, scheme = exact_draws(CHAINS), kernel(model)._settings.scheme
    if scheme.form.gradients_at != "ends":  # It does not know its force, so warm-up ignores that.
        tuning = tuning._replace(grad_norm_threshold=torch.inf)
    walk = walk_from(target, tuning.preconditioner, before)
    walk, _ = Stepper(target, 0).run(scheme, tuning, walk, 1, 20)
    assert target.path.name == "compiled"
    assert_kept(before, walk.chains.position)
    torch.testing.assert_close(walk.chains.potential, target.energy(walk.chains.position))


def test_it_is_kept_behind_a_whitening_that_follows_the_discrete_values():
    target, tuning = prepared(model, traced=True)[0], tuning_for("plain")
    before = exact_draws(CHAINS)
    coordinates = Coordinates(target, before[:2], 0)
    whitening = coordinates.reparam([before[:4]] * 2)
    assert coordinates.described(whitening)
    stepper, position = (
        coordinates.stepper(whitening),
        coordinates.converted(before, None, whitening),
    )
    walk = walk_from(stepper.target, tuning.preconditioner, position)
    walk, _ = stepper.run(HAMS(model)._settings.scheme, tuning, walk, 1, 20)
    assert_kept(before, coordinates.converted(walk.chains.position, whitening, None))


def test_it_is_kept_even_if_the_terms_are_those_of_another_model():
    target, start = prepared(model, traced=True)
    scan, tuning, before = target.gibbs_blocks, tuning_for("plain"), exact_draws(CHAINS)
    tilted = Function(lambda at: [scan.terms(at[None])[0][0] / 2], start)
    target._gibbs_blocks = scan._replace(terms=tilted)
    walk = walk_from(target, tuning.preconditioner, before)
    walk, _ = Stepper(target, 0).run(HAMS(model)._settings.scheme, tuning, walk, 1, 20)
    assert_kept(before, walk.chains.position)


@pytest.mark.parametrize("kind", ["plain", "trajectories, gains, ladder"])
@pytest.mark.parametrize("path", ["traced", "python"])
def test_every_path_takes_the_same_steps_however_they_are_cut(path, kind):
    tuning, scheme, ends = tuning_for(kind), HAMS(model)._settings.scheme, []
    for name, cuts in (("compiled", [12]), (path, [5, 7])):
        target, _ = prepared(model, traced=name != "python")
        target.fall_back(Backend(name, "asked for"))
        pyro.set_rng_seed(1)
        walk = walk_from(target, tuning.preconditioner, exact_draws(2))
        for steps in cuts:
            walk, _ = Stepper(target, 0).run(scheme, tuning, walk, 1, steps, jump_rate=0.1)
        assert target.path.name == name
        ends.append((walk.chains, walk.proposal_scale))
    torch.testing.assert_close(*ends)


@pytest.mark.slow
def test_inductor_takes_the_same_steps(request):
    tuning, scheme, ends = tuning_for("gains"), HAMS(model)._settings.scheme, []
    for is_native in (True, False):
        if not is_native:
            request.getfixturevalue("by_inductor")
        target, _ = prepared(model, traced=True)
        pyro.set_rng_seed(1)
        walk = walk_from(target, tuning.preconditioner, exact_draws(2))
        ends.append(Stepper(target, 0).run(scheme, tuning, walk, 1, 12, jump_rate=0.1)[0].chains)
        assert target.path.name == "compiled" and target.is_native == is_native, target.path
    torch.testing.assert_close(*ends)
