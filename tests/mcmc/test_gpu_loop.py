"""The loop that a GPU runs, here on the CPU: deferred guards, and the step that Inductor fuses."""

from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from mcmc import step_cases
from running import assert_moments, by_chain, report, run
from small_models import (
    HEIGHTS,
    eight_schools,
    heights,
    normal_mean,
    normal_mean_truth,
    schools_data,
)

from pyro_hams import HAMS
from pyro_hams.compiler.backends.torch.batched_ops import _SCANS
from pyro_hams.compiler.backends.torch.interpreter import _scan_in_fixed_order
from pyro_hams.mcmc.loops import inductor
from pyro_hams.run.preparation import Source, prepare
from pyro_hams.target import backend, model_potential

case = partial(step_cases.case, device="cpu")


@pytest.fixture
def as_on(monkeypatch):
    """Use the back end of a device of the given type, with the CPU's tensors."""

    def choose(kind):
        def select(traced, device):
            traced.interpret()
            return backend.select_backend(traced, torch.device(kind))

        monkeypatch.setattr(model_potential, "select_backend", select)
        inductor._COMPILED.clear()

    yield choose
    inductor._COMPILED.clear()


@pytest.fixture
def graphs(monkeypatch, as_on):
    """Collect the graphs that Inductor would get, and run them uncompiled."""
    found = []
    monkeypatch.setattr(
        inductor, "_compile_with_inductor", lambda graph, _: found.append(graph) or graph
    )
    as_on("cuda")
    return found


@pytest.fixture
def by_inductor(monkeypatch, as_on):
    """Compile with Inductor on the CPU, working around a fault of its C++ back end.

    In torch 2.13, that back end forgets writes in place when it fuses loops of unequal ranges, and
    may read a reparameterization's sums too soon. No other back end calls the patched method.
    """
    from torch._inductor import config
    from torch._inductor.scheduler import SchedulerNode

    forgetful = SchedulerNode.recompute_size_and_body

    def recompute(node, *args, **kwargs):
        forgetful(node, *args, **kwargs)
        node.set_read_writes(node.read_writes.rename(node.mutation_renames))

    monkeypatch.setattr(SchedulerNode, "recompute_size_and_body", recompute)
    as_on("cuda")
    with config.patch(fx_graph_cache=False):
        yield


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("name", ["failing cholesky", "branching"])
def test_deferring_guards_changes_no_draw(as_on, name):
    as_on("mps")
    step_cases.assert_deferring_guards_changes_nothing(partial(case, name), 150)


@pytest.mark.slow
def test_a_fused_step_gives_the_same_draws_wherever_its_blocks_end(graphs):
    step_cases.assert_deferring_guards_changes_nothing(partial(case, "failing cholesky"), 60)
    whole, cut = step_cases.run(case("failing cholesky"), 60)[0], case("failing cholesky")
    for _ in range(12):
        cut = cut._replace(chain_state=step_cases.run(cut, 5)[0])
    assert cut.stepper.target.backend.name == "compiled"
    torch.testing.assert_close(cut.chain_state, whole, rtol=0, atol=0, equal_nan=True)


@pytest.mark.slow
def test_dropped_steps_do_not_hide_that_traces_mostly_miss(as_on):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(12), 1.0).to_event(1))
        pyro.factor("nothing", sum(0 * each if each > 0 else 0 * x[0] for each in x))

    as_on("mps")
    mcmc = run(HAMS(model, steps_per_draw=1), draws=150, warmup=10, chains=2)
    assert "too many different branches" in report(mcmc, "execution path")["reason"]


def test_other_constants_need_no_new_code_but_deterministic_mode_does(graphs, monkeypatch):
    def steps_with(y):
        monkeypatch.setitem(step_cases.CASES, "new", lambda: (normal_mean, [y], 0.1, 1))
        made = case("new")
        chains = step_cases.run(made, 3)[0].chains
        torch.testing.assert_close(
            chains.potential, made.stepper.target.model.python(chains.position)[0]
        )
        assert made.stepper.target.backend.name == "compiled"

    steps_with(heights())
    steps_with(heights() + 1)
    assert len(graphs) == 1 and not [*graphs[0].buffers()]
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    steps_with(heights())
    assert len(graphs) == 2


def test_wrongly_compiled_noise_is_not_used(as_on, monkeypatch):
    def with_wrong_uniforms(graph, _):
        def code(*tensors):
            counters, noise, *rest = graph(*tensors)
            return counters, noise / 2, *rest

        return code

    monkeypatch.setattr(inductor, "_compile_with_inductor", with_wrong_uniforms)
    as_on("cuda")
    step_cases.run(made := case("plain"), 1)
    assert made.stepper.target.backend == ("traced", "the compiled noise disagrees with torch's")


@pytest.mark.parametrize("name", ["trajectories", pytest.param("sweeps", marks=pytest.mark.slow)])
def test_captured_steps_follow_their_inputs_and_outlive_the_next_replay(graphs, name):
    def run_and_retune():
        first = step_cases.run(made := case(name), 35)
        tuning = made.tuning._replace(step_size=0.05)
        return first, step_cases.run(made._replace(chain_state=first[0], tuning=tuning), 17)

    expected = run_and_retune()
    with step_cases.pretend_to_capture() as replays:
        torch.testing.assert_close(run_and_retune(), expected, rtol=0, atol=0, equal_nan=True)
    assert len(replays) == 5  # The first eight steps are captured, and the next check the capture.


@pytest.mark.slow
def test_captured_steps_keep_their_guards(graphs):
    with step_cases.pretend_to_capture() as replays:
        step_cases.assert_deferring_guards_changes_nothing(partial(case, "failing cholesky"), 200)
    assert replays


@pytest.mark.parametrize(
    ("fault", "why"), [("raises", "not permitted when"), ("stale", "replay disagrees")]
)
def test_a_failed_capture_is_reported_and_changes_no_draw(graphs, fault, why):
    expected = step_cases.run(case("plain"), 48)
    with step_cases.pretend_to_capture(fault) as replays:
        found = step_cases.run(made := case("plain"), 48)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    name, reason = made.stepper.target.backend
    assert name == "compiled" and "no CUDA graph" in reason and why in reason and len(replays) <= 3


def test_a_call_of_python_is_never_fused(as_on):
    class InNumPy(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            return torch.tensor(2 * x.detach().numpy())

        @staticmethod
        def backward(context, grad):
            return 2 * grad

    def model():
        pyro.factor("tilt", InNumPy.apply(pyro.sample("x", dist.Normal(0.0, 1.0))))

    as_on("cuda")
    path = prepare(Source(model, None, None, None, None), (), {}, None, 1, traced=True)[0].backend
    assert path.name == "traced" and "calls back into Python" in path.reason


@pytest.mark.parametrize("length", [1, 2, 5, 8, 9])
@pytest.mark.parametrize("op", _SCANS)
def test_a_scan_in_a_fixed_order_has_torchs_values(op, length):
    rows = torch.randn(2, 3, length)
    torch.testing.assert_close(_scan_in_fixed_order(rows, op), _SCANS[op](rows))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "reparameterized", "sweeps", "cholesky", "scattered"])
def test_inductor_takes_the_traced_steps_in_few_kernels(by_inductor, as_on, name):
    from torch._inductor import metrics

    as_on("mps")
    expected = step_cases.run(case(name), 20)
    as_on("cuda")
    metrics.reset()
    found = step_cases.run(made := case(name), 20)
    assert made.stepper.target.backend.name == "compiled", made.stepper.target.backend
    torch.testing.assert_close(found, expected)
    print(f"{name}: {metrics.generated_kernel_count} kernels")
    # The sweep holds three steps.
    assert (
        0 < metrics.generated_kernel_count <= {"reparameterized": 150, "sweeps": 200}.get(name, 30)
    )


@pytest.mark.slow
def test_inductor_keeps_the_guards(by_inductor):
    step_cases.assert_deferring_guards_changes_nothing(
        partial(case, "failing cholesky"), 40, tolerance=1e-6
    )
    assert inductor._COMPILED._values


@pytest.mark.slow
def test_inductor_leaves_scattered_sums_to_torch_in_deterministic_mode(by_inductor):
    from torch._inductor.utils import run_and_get_code

    torch.set_deterministic_debug_mode("error")
    try:
        _, (code,) = run_and_get_code(step_cases.run, case("scattered"), 2)
    finally:
        torch.set_deterministic_debug_mode("default")
    assert "atomic_add" not in code and "aten.scatter_reduce_" in code


@pytest.mark.slow
def test_a_whole_run_is_right_when_inductor_compiles_it(by_inductor):
    mcmc = run(HAMS(normal_mean), heights())
    assert report(mcmc, "execution path")["name"] == "compiled"
    assert_moments(by_chain(mcmc)["loc"], *normal_mean_truth(HEIGHTS))


@pytest.mark.slow
def test_a_reparameterized_run_is_right_when_inductor_compiles_it(by_inductor):
    mcmc = run(HAMS(eight_schools), *schools_data(), True, warmup=400)
    assert report(mcmc, "execution path")["name"] == "compiled"
    assert "theta" in report(mcmc, "tuned settings")["reparameterized"]
    assert_moments(by_chain(mcmc)["mu"], 4.40, 3.32)  # By quadrature over tau
    assert len(inductor._COMPILED._values) <= 3  # Refits in later windows reuse the code.
