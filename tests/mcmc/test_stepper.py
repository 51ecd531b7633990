"""Steps are the same on every back end, however they are cut up, and stay on their device."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from small_models import random_walk

from pyro_hams import trees
from pyro_hams.adaptation.mass_matrix.hessian import fit_banded
from pyro_hams.adaptation.mass_matrix.sparsity import Pattern
from pyro_hams.compiler.backends.llvm import runtime
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.mcmc.dynamics import schemes
from pyro_hams.mcmc.metrics.linear_maps import Dense, Diagonal, LowRank, Triangular
from pyro_hams.mcmc.noise import advance_counters, make_counters, make_noise
from pyro_hams.mcmc.stepper import ChainState, Stepper, make_chains
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.run.preparation import Source, prepare
from pyro_hams.target.backend import Backend

DIM = 301
SCHEMES = pytest.mark.parametrize(
    "scheme", [schemes.HamsK(1), schemes.Aboba(), schemes.ShiftedHams(1, 0.1)], ids=repr
)


def model(y):
    scale = pyro.sample("scale", dist.HalfNormal(y.new_ones(())))
    random_walk(y * scale)


def cases(dtype=torch.float64):
    """Return a target, and a tuning and a chain state for each kind of preconditioner."""
    y = torch.randn(DIM - 1, dtype=dtype)
    target, starts = prepare(Source(model, None, None, None, None), (y,), {}, None, 3, traced=True)
    starts, ones = starts / 30, torch.full((DIM,), 0.05, dtype=dtype)
    lower = ones.diag() + 1e-4 * torch.randn(DIM, DIM, dtype=dtype).tril()
    orders = torch.arange(DIM).roll(-1), torch.arange(DIM).flip(0)
    maps = [Diagonal(ones), Dense(lower), Triangular(400 * lower)]
    maps += [LowRank(ones, 20 * ones.diag()[:2], ones[:2])]
    maps += [fit_banded(target, starts, ones, Pattern(order, 1, 1)) for order in orders]
    states = [ChainState(make_chains(target, m, starts, 30 * starts, ones[:3]), 7) for m in maps]
    tunings = [Tuning(0.3, 1.0, m, min_mean_level=0) for m in maps]
    return target, [
        *zip(tunings, states, strict=True),
        (tunings[0]._replace(step_size=0.05, length=2), states[0]),
    ]


@SCHEMES
def test_native_steps_are_those_of_the_python_model(scheme):
    target, tunings = cases()
    native = [Stepper(target, 1).run(scheme, *each, 2, 2) for each in tunings]
    assert target.backend.name == "compiled"
    target.fall_back(Backend("python"))
    for found, each in zip(native, tunings, strict=True):
        torch.testing.assert_close(found, Stepper(target, 1).run(scheme, *each, 2, 2))
        assert found[1].accepted.any()


@pytest.mark.parametrize("case", [2, -1], ids=["single steps", "trajectories"])
def test_neither_threads_nor_the_length_of_calls_change_a_bit(monkeypatch, case):
    target, tunings = cases()
    stepper, (tuning, chain_state) = Stepper(target, 1), tunings[case]
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(runtime, "_SHORTEST_SHARED_CALL", torch.inf)
    whole = stepper.run(schemes.HamsK(), tuning, chain_state, 4, 3)
    monkeypatch.setattr(runtime, "_SHORTEST_SHARED_CALL", 0)
    monkeypatch.setattr(runtime, "_LONGEST_CALL", 1e-4)
    torch.testing.assert_close(
        stepper.run(schemes.HamsK(), tuning, chain_state, 4, 3), whole, atol=0, rtol=0
    )
    for _ in range(4):
        chain_state, _ = stepper.run(schemes.HamsK(), tuning, chain_state, 3)
    torch.testing.assert_close(chain_state, whole[0], atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@SCHEMES
def test_steps_run_on_meta_tensors(scheme, dtype):
    """Meta tensors have no values, so a step that waited for one from its device would raise."""
    target, tunings = cases(dtype)
    target.fall_back(Backend("traced"))
    target.traced.traces[0].inputs[0].node.graph.device = torch.device("meta")
    assert isinstance(target.traced.get_runner(0, (0,)), TorchInterpreter)
    for tuning, chain_state in tunings:
        on_meta = trees.map_tensors(lambda t: t.to("meta"), (tuning, chain_state))
        after, record = Stepper(target, 0).run(scheme, *on_meta, 2)
        assert {t.device.type for t in trees.tensors((after, record))} == {"meta"}
        assert [t.dtype for t in after.chains] == [t.dtype for t in chain_state.chains]


def test_noise_has_its_distribution_and_is_independent():
    def noise(seed):
        counters = advance_counters(make_counters(seed, 5, 3, "cpu"), torch.arange(60_000)[:, None])
        normal, uniform, jitter, length, _ = make_noise(counters, 2, torch.zeros(3), torch.float64)
        uniforms = torch.cat([uniform, length + 2.0**-12], 1)
        return torch.cat([normal.flatten(1), torch.special.ndtri(uniforms), jitter], 1)

    first = noise(0)
    assert min(stats.kstest(column, "norm").pvalue for column in first.T) > 1e-3
    assert stats.kstest(first.flatten(), "norm").pvalue > 1e-3
    columns = torch.cat([first[1:], first[:-1], noise(1)[1:]], 1)
    for series in (columns, columns.abs()):
        correlations = series.T.corrcoef().fill_diagonal_(0)
        assert correlations.abs().max() * len(series) ** 0.5 < 4.5
