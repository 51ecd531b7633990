"""A step stays on its device. Meta tensors have no values, so reading one would raise."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from running import DRIVERS, assert_moments, by_chain, run
from small_models import random_walk, random_walk_truth
from torch.utils._pytree import tree_leaves, tree_map_only

from pyro_hams import HAMS, to_arviz
from pyro_hams.dynamics import schemes
from pyro_hams.dynamics.step import Noise
from pyro_hams.engine.loop import Block, Span, empty_record, run_span
from pyro_hams.engine.stepper import chains_at
from pyro_hams.engine.tuning import Tuning, controls_for
from pyro_hams.model.preparation import Source, prepare
from pyro_hams.model.program import TracedPotential
from pyro_hams.preconditioners.hessian import fit_banded
from pyro_hams.preconditioners.maps import Dense, Diagonal, LowRank, Triangular
from pyro_hams.preconditioners.sparsity import Pattern

DIM = 101


def model(y):
    scale = pyro.sample("scale", dist.HalfNormal(y.new_ones(())))
    random_walk(y * scale)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "scheme", [schemes.HamsK(1), schemes.Aboba(), schemes.ShiftedHams(1, 0.1)], ids=repr
)
def test_steps_run_on_meta_tensors(scheme, dtype):
    source = Source(model, None, None, None, None)
    target, starts = prepare(source, (torch.randn(DIM - 1, dtype=dtype),), {}, None, 3, traced=True)
    ones = torch.ones(DIM, dtype=dtype)
    preconditioners = [
        Diagonal(ones),
        Dense(ones.diag()),
        Triangular(ones.diag()),
        LowRank(ones, ones.diag()[:2], ones[:2]),
        fit_banded(target, starts, ones, Pattern(torch.arange(DIM).roll(-1), 1, 1)),
    ]
    for preconditioner in preconditioners:
        on_cpu = chains_at(target, preconditioner, starts, starts, ones[:3])
        chains, preconditioner, constants = tree_map_only(
            torch.Tensor, lambda t: t.to("meta"), (on_cpu, preconditioner, target.traced.constants)
        )
        controls = controls_for(scheme, Tuning(0.5, 1.0, preconditioner, top_level=0), True, chains)
        by_step = chains.potential.new_empty(2, 3)
        noise = Noise(chains.position.new_empty(2, 2, 3, DIM), by_step, by_step)
        block = Block(preconditioner, controls, noise, empty_record(chains, 2, 2))
        potential = TracedPotential(target.traced.program, constants)
        after = run_span(scheme.form, potential, block, chains, Span(0, 2, 0, 1))
        assert {t.device.type for t in tree_leaves((after, controls, block.record))} == {"meta"}
        assert [t.dtype for t in after] == [t.dtype for t in on_cpu]
        assert after.position.dtype == dtype


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("kind", ["auto", "dense", "low_rank"])
def test_a_whole_run_follows_the_data_and_not_the_defaults(driver, kind):
    """With meta as the default device, any tensor made without regard to the data's would fail."""
    y = torch.randn(DIM - 1, dtype=torch.float32)
    truth = [t[:3] for t in random_walk_truth(y.double())]

    def potential_fn(params):
        return 50 * params["x"].diff().square().sum() + (params["x"] - y).square().sum() / 2

    kernel = HAMS(potential_fn=potential_fn, preconditioner=kind)
    with torch.device("meta"):
        mcmc = run(kernel, driver=driver, chains=1, initial_params={"x": y})
    draws = by_chain(mcmc)["x"]
    assert (draws.dtype, draws.device.type) == (torch.float32, "cpu")
    assert_moments(draws[..., :3], *truth, least_ess=40)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("jit_compile", [False, None, True])
@pytest.mark.parametrize("kind", ["auto", "diagonal", "dense", "low_rank"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_cuda(driver, kind, jit_compile):
    y = torch.randn(DIM - 1)
    kernel = HAMS(random_walk, preconditioner=kind, jit_compile=jit_compile)
    mcmc = run(kernel, y.cuda(), driver=driver)
    assert by_chain(mcmc)["x"].is_cuda
    assert_moments(to_arviz(mcmc).posterior["x"].values, *random_walk_truth(y))
