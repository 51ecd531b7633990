"""Whichever part of a step cannot be compiled, the run goes on in torch and says so once."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_hams import HAMS, VectorizedMCMC
from pyro_hams.compiler import Function, record_trace
from pyro_hams.compiler.backends.llvm import runtime


def refuse_traces(monkeypatch, is_refused):
    """Make LLVM's back end fail on some traces, and return the list of those that it was given."""
    build, refused = runtime.build_program, []

    def build_or_fail(trace):
        if is_refused(trace):
            refused.append(trace)
            raise RuntimeError("no code today")
        return build(trace)

    monkeypatch.setattr(runtime, "build_program", build_or_fail)
    return refused


def test_a_caller_falls_back_if_its_callee_cannot_be_compiled(monkeypatch):
    rows = torch.rand(3, 2)
    inner = Function(lambda x: [x.exp().sum()], rows[0])
    outer = Function(record_trace(lambda x: [x * inner(x[None])[0][0]], [rows[0]]))
    refuse_traces(monkeypatch, lambda trace: trace.outputs[0].shape == ())
    torch.testing.assert_close(outer(rows)[0], rows * rows.exp().sum(1, keepdim=True))
    assert not outer.is_native
    assert outer.fallback.reason == "compiling raised RuntimeError: no code today"


def switched_mean():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    count = pyro.sample("count", dist.Poisson(2.0))
    pyro.sample("y", dist.Normal(mean + count, 1.0), obs=torch.tensor(2.0))


PARTS = {
    "the gradient": lambda trace: len(trace.inputs) == 1 and len(trace.outputs) == 2,
    "the values or the terms": lambda trace: len(trace.inputs) == len(trace.outputs) == 1,
    "the loop": lambda trace: len(trace.inputs) > 1,
}


@pytest.mark.filterwarnings("ignore::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("part", PARTS)
def test_a_failure_to_compile_is_met_and_reported_once(part, monkeypatch):
    def sample():
        kernel = HAMS(switched_mean, step_size=0.3, steps_per_draw=1, jit_compile=True)
        mcmc = VectorizedMCMC(kernel, 10, 0, num_chains=2, seed=0, disable_progbar=True)
        mcmc.run()
        return mcmc

    expected, refused = sample(), refuse_traces(monkeypatch, PARTS[part])
    with pytest.warns(UserWarning, match="not compiled") as caught:
        found = sample()
    assert len(refused) == sum("not compiled" in str(each.message) for each in caught) == 1
    assert found.diagnostics()["execution path"]["chain 0"] == {
        "name": "traced",
        "reason": "compiling raised RuntimeError: no code today",
    }
    torch.testing.assert_close(found.get_samples(), expected.get_samples())
