"""Steppers, ready to run on any device, for each thing that a GPU's loop must cope with."""

from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import pytest
import torch
from small_models import eight_schools, heights, location_scale, schools_data

from pyro_hams import trees
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.compiler import Function
from pyro_hams.mcmc.dynamics.schemes import HamsK
from pyro_hams.mcmc.dynamics.sweep import FittedForce
from pyro_hams.mcmc.loops import cuda_graph, inductor, python
from pyro_hams.mcmc.metrics.linear_maps import Dense, Diagonal
from pyro_hams.mcmc.stepper import ChainState, Stepper, make_chains
from pyro_hams.mcmc.tuning import SweepTuning, Tuning
from pyro_hams.run.preparation import Source, prepare


def correlated(y, least):
    """Below a correlation of -0.2 the matrix has no Cholesky factor."""
    rho = pyro.sample("rho", dist.Uniform(least, 1.0))
    covariance = (1 - rho) * torch.ones_like(y).diag() + rho
    pyro.sample("y", dist.MultivariateNormal(torch.zeros_like(y), covariance), obs=y - y.mean())


def branching(y):
    """This model has more branches than a ``Function`` keeps traces for."""
    x = pyro.sample("x", dist.Normal(torch.zeros_like(y[:4]), 1.0).to_event(1))
    pyro.factor("tilt", sum(each if each > 0 else -each.square() for each in x))


def scattered(group, y):
    steps = pyro.sample("steps", dist.Normal(y.new_zeros(5), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(steps.cumsum(0)[group], 10.0).to_event(1), obs=y)


def regression(features, y):
    weights = pyro.sample("weights", dist.Normal(y.new_zeros(20), 1.0).to_event(1))
    pyro.sample("y", dist.Bernoulli(logits=features @ weights).to_event(1), obs=y)


def hierarchy(group, y):
    centre, spread = pyro.sample("centre", dist.Normal(0.0, 2.0)), draw_spread()
    theta = pyro.sample("theta", dist.Normal(centre, spread).expand([100]).to_event(1))
    pyro.sample("y", dist.Poisson(theta[group].exp()).to_event(1), obs=y)


def walk(y):
    theta = pyro.sample("theta", dist.Normal(torch.zeros_like(y), draw_spread()).to_event(1))
    pyro.sample("y", dist.Poisson((theta.cumsum(0) / 100).exp()).to_event(1), obs=y)


def grid(y):
    theta, spread = pyro.sample("theta", dist.Normal(0 * y, 3.0).to_event(2)), draw_spread()
    for name, jumps in {"down": theta.diff(dim=0), "across": theta.diff(dim=1)}.items():
        pyro.factor(name, -(jumps / spread).square().sum() / 2 - y.numel() / 2 * spread.log())
    pyro.sample("y", dist.Poisson(theta.exp()).to_event(2), obs=y)


def counts(y):
    rate = pyro.sample("rate", dist.LogNormal(1.0, 1.0))
    with pyro.plate("row", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("count", dist.Poisson(rate)), 1.0), obs=y)


def draw_spread():
    return pyro.sample("spread", dist.HalfNormal(1.0))


def simulate_counts(*shape):
    return torch.poisson(torch.full(shape, 2.0))


# Each case gives the model, its arguments, the step size, and the mean length of a trajectory.
CASES = {
    "plain": lambda: (location_scale, [heights()], 0.1, 1),
    "trajectories": lambda: (location_scale, [heights()], 0.1, 3),
    "reparameterized": lambda: (eight_schools, [*schools_data(), True], 0.1, 3),
    "sweeps": lambda: (eight_schools, [*schools_data(), True], 0.1, 1),
    "cholesky": lambda: (correlated, [heights(), 0.0], 0.1, 1),
    "failing cholesky": lambda: (correlated, [heights(), -1.0], 0.3, 2),
    "branching": lambda: (branching, [heights()], 0.2, 1),
    "scattered": lambda: (scattered, [torch.arange(200) % 5, torch.randn(200)], 0.1, 1),
    "discrete": lambda: (counts, [simulate_counts(5)], 0.1, 1),
    "regression": lambda: (
        regression,
        [torch.randn(50_000, 20), (torch.rand(50_000) < 0.5) * 1.0],
        0.001,
        1,
    ),
    "hierarchy": lambda: (hierarchy, [torch.arange(5000) % 100, simulate_counts(5000)], 0.02, 1),
    "short walk": lambda: (walk, [simulate_counts(40)], 0.1, 1),
    "walk": lambda: (walk, [simulate_counts(10_000)], 0.1, 1),
    "small grid": lambda: (grid, [simulate_counts(7, 7)], 0.1, 1),
    "grid": lambda: (grid, [simulate_counts(64, 64)], 0.1, 1),
}
WITH_FIELD = (eight_schools, hierarchy, walk, grid)


class Case(NamedTuple):
    stepper: Stepper
    tuning: Tuning
    chain_state: ChainState


def case(name, device, chains=3):
    pyro.set_rng_seed(0)
    model, args, step_size, length = CASES[name]()
    args = tuple(trees.map_tensors(lambda tensor: tensor.to(device), args))
    base, starts = prepare(Source(model, None, None, None, None), args, {}, None, 3, traced=True)
    # The new function knows only one branch, so that the steps meet all the others afresh.
    base.model.use_trace(Function(base.model.python.evaluate_one, starts[0]))
    coordinates, reparam = Coordinates(base, starts[:2], 1), None
    if model in WITH_FIELD:
        reparam = coordinates.make_reparam([starts, starts + 0.1 * coordinates.is_field])
        assert "theta" in coordinates.describe_sites(reparam)
    stepper, unit = coordinates.stepper(reparam), Diagonal(torch.ones_like(starts[0]))
    position, momentum = (torch.rand(2, chains, len(unit.scale)) / 2).to(starts)
    if name == "discrete":
        position = starts[:1].repeat(chains, 1)
        momentum = momentum[:, :1].contiguous()
        unit = Diagonal(unit.scale[:1])
    if name == "regression":
        unit = Dense(unit.scale.diag())
    chain_state = ChainState(
        make_chains(stepper.target, unit, position, momentum, 0 * position[:, 0]), 0
    )
    sweep = None
    if name == "sweeps":
        one = unit.scale[stepper.target.hyperparameters]
        directions = unit.scale.diag()[stepper.target.hyperparameters]
        force = FittedForce(torch.stack([-one, one]), one.diag(), -one, one.diag(), directions)
        sweep = SweepTuning(2, step_size, force)
    return Case(stepper, Tuning(step_size, 1.0, unit, length=length, sweep=sweep), chain_state)


def run(case, steps):
    return case.stepper.run(HamsK(), case.tuning, case.chain_state, steps)


def on_cpu(tree):
    return trees.map_tensors(torch.Tensor.cpu, tree)


@contextmanager
def pretend_to_capture(fault=None):
    """Stand in for CUDA graphs, whose replays overwrite their results. Yield a log of replays."""
    replays = []

    def capture(function, device):
        if fault == "raises":
            raise RuntimeError("operation not permitted when stream is capturing")
        first = function()
        results = [torch.zeros_like(each) for each in first]  # A capture computes nothing.

        def replay():
            replays.append(device)
            for result, new in zip(results, first if fault == "stale" else function(), strict=True):
                result.copy_(new)
            return results

        return replay

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda_graph, "capture", capture)
        patch.setattr(inductor, "is_cuda", lambda device: True)
        patch.setattr(inductor, "_choose_small_node_backend", lambda device: None)
        yield replays


def assert_deferring_guards_changes_nothing(make_case, steps, tolerance=0):
    """Compare with a loop that reads each guard as it comes. Some must fail, and some hold."""
    outcomes, read = [], python._count_valid_steps

    def record_outcome(block):
        outcomes.append((read(block), len(block)))
        return outcomes[-1][0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(python, "_count_valid_steps", record_outcome)
        found = run(make_case(), steps)
        assert any(0 < valid < length for valid, length in outcomes), outcomes
        patch.setattr(python, "defer_guards", lambda: nullcontext([]))
        reference = make_case()
        reference.stepper.target.fall_back(reference.stepper.target.backend._replace(name="traced"))
        expected = run(reference, steps)
    assert expected[1].accepted.any()
    limits = {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
    torch.testing.assert_close(on_cpu(found), on_cpu(expected), **limits)
