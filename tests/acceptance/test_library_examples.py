"""The examples that fit other libraries' models compile, and give the right answers."""

import importlib.util
import re

import pyro
import pytest
import torch
from acceptance.test_examples import run_example

from pyro_hams import HAMS, VectorizedMCMC


def output_of(script, package, folder):
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"needs {package}")
    done = run_example(script, folder, "--small")
    assert "Execution path: compiled\n" in done.stdout
    assert "SamplingWarning" not in done.stderr
    return done.stdout


def mean_error(output):
    return float(re.search(r"Mean error at new points: (\S+)", output)[1])


@pytest.mark.slow
def test_botorch(tmp_path):
    output = output_of("botorch_saas.py", "botorch", tmp_path)
    assert "shortest length scales: [0, 1]" in output
    assert mean_error(output) < 0.1  # The objective's standard deviation is 0.9.


@pytest.mark.slow
def test_gpytorch(tmp_path):
    assert mean_error(output_of("gpytorch_gp.py", "gpytorch", tmp_path)) < 0.15  # The noise is 0.2.


@pytest.mark.slow
def test_the_saas_model_has_botorchs_density():
    pytest.importorskip("botorch")
    numpyro, example = pytest.importorskip("numpyro"), importlib.import_module("botorch_saas")
    numpyro.enable_x64()
    torch.manual_seed(0)
    x, y = torch.rand(12, 5, dtype=torch.float64), torch.randn(12, 1, dtype=torch.float64)
    y = (y - y.mean()) / y.std()
    theirs = example.SaasFullyBayesianSingleTaskGP(x, y).pyro_model.sample
    for _ in range(5):
        trace = pyro.poutine.trace(example.saas).get_trace(x, y)
        values = {name: trace.nodes[name]["value"].numpy() for name in trace.stochastic_nodes}
        wanted, _ = numpyro.infer.util.log_density(theirs, (), {}, values)
        assert float(trace.log_prob_sum()) == pytest.approx(float(wanted), rel=1e-6)


@pytest.mark.slow
def test_sbi(tmp_path):
    output = output_of("sbi_likelihood.py", "sbi", tmp_path)
    truth, mean, deviation = (
        torch.tensor([float(word) for word in re.search(rf"{row}: (.*)", output)[1].split()])
        for row in ("Truth", "Mean", "Deviation")
    )
    assert (deviation < 0.15).all()  # The prior's are 0.29 or more.
    assert ((mean - truth).abs() < 4.5 * deviation).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("kind", ["maf", "nsf", "mdn", "zuko_nsf"])
def test_a_neural_likelihood_gives_the_posterior_of_importance_sampling(kind):
    networks = pytest.importorskip("sbi.neural_nets")
    torch.set_default_dtype(torch.float32)
    example = importlib.import_module("sbi_likelihood")
    torch.manual_seed(0)
    prior = torch.distributions.Uniform(example.LOW, example.HIGH)
    theta = prior.sample((2000,))
    simulations = example.simulate(theta)
    likelihood = networks.likelihood_nn(kind, hidden_features=16)(theta, simulations)
    optimizer = torch.optim.Adam(likelihood.parameters(), 0.01)
    for batch in torch.randint(len(theta), (100, 200)):
        optimizer.zero_grad()
        likelihood.loss(simulations[batch], theta[batch]).mean().backward()
        optimizer.step()
    trial, proposals = example.simulate(example.TRUTH[None]), prior.sample((100_000,))
    with torch.no_grad():
        weights = likelihood.eval().log_prob(trial.expand(1, len(proposals), -1), proposals)
    weights = weights[0].softmax(0)
    mean = weights @ proposals
    error = (weights.square() @ (proposals - mean).square()).sqrt()

    mcmc = VectorizedMCMC(HAMS(example.model), 1000, seed=0)
    mcmc.run(likelihood, trial)
    assert mcmc.diagnostics()["execution path"]["chain 0"]["name"] == "compiled"
    draws, sizes = mcmc.get_samples()["theta"], mcmc.diagnostics()["theta"]["n_eff"]
    assert ((draws.mean(0) - mean).abs() < 4.5 * (error**2 + draws.var(0) / sizes).sqrt()).all()
