"""Models made from faults that people have reported, each with its right outcome."""

from itertools import product

import numpy as np
import pytest
import torch
from cases import discrete_models, harder_models, third_models, user_models
from running import DRIVERS, assert_moments, build, report

from pyro_hams import HAMS, ModelError, to_arviz
from pyro_hams.target import model_potential

ALL = [*user_models.CASES, *harder_models.CASES, *third_models.CASES]
# Their discrete sites are sampled. The case ``visits`` stands for ``poisson_latent``.
DISCRETE = [
    *discrete_models.CASES,
    *(case for case in ALL if case.error and case.name in ("counted_switches", "short_history")),
]
CASES = [c for c in ALL if c.name != "poisson_latent" and not any(c is d for d in DISCRETE)]
LONG = ("looped_mixture", "spawned_chains")
RUNS = [
    pytest.param(
        case,
        driver,
        path,
        marks=[pytest.mark.slow] * (path != "compiled" or case.name in LONG),
        id=f"{case.name}-{driver}-{path}",
    )
    for case, driver, path in product(CASES, DRIVERS, ("compiled", "traced", "python"))
    # The traced path is selected by a patch, which a spawned process would not see.
    if (case.name, driver, path) != ("spawned_chains", "pyro", "traced")
]


def select_traced_backend(traced, device):
    traced.interpret()
    return model_potential.Backend("traced", "there is no compiler in this test")


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize(("case", "driver", "path"), RUNS)
def test_case_has_its_stated_outcome(case, driver, path, monkeypatch, request):
    if (case.name, driver, path) == ("jitter_retry", "pyro", "python"):
        reason = "one chain sticks in the density's spike, and warns; its step size adapts slowly"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
    torch.set_default_dtype(case.dtype)
    options, jit_compile = {}, False if path == "python" else None
    if path == "traced":
        monkeypatch.setattr(model_potential, "select_backend", select_traced_backend)
    if case.name == "spawned_chains" and driver == "pyro":
        monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 4)
        options["mp_context"] = "spawn"
    mcmc = build(driver, HAMS(case.model, jit_compile=jit_compile), 500, chains=2, **options)
    if case.error and not case.expect:
        with pytest.raises(ModelError, match=case.error):
            mcmc.run(*case.args, **case.kwargs)
        return
    if case.name == "rerun_new_bound":
        mcmc.run(*case.args, upper=1.0)
    mcmc.run(*case.args, **case.kwargs)
    result = to_arviz(mcmc)
    for site, (mean, sd) in case.expect.items():
        assert_moments(result.posterior[site].values, np.squeeze(mean), np.squeeze(sd), 80)
    assert report(mcmc, "execution path")["name"] == path
    if case.name == "matmul_log_likelihood":
        assert result.log_likelihood["y"].shape == (2, 500, 6)
    if case.name == "deterministic_site":
        assert list(result.observed_data.data_vars) == ["counts"]


@pytest.mark.quick_one_in(3)
@pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] * (c.name == "abundance")) for c in DISCRETE],
    ids=lambda case: case.name,
)
def test_case_with_sampled_discrete_sites_has_its_posterior(case, driver):
    mcmc = build(driver, HAMS(case.model), 1500, 500, chains=2)
    mcmc.run(*case.args)
    result = to_arviz(mcmc)
    for site, (mean, sd) in case.expect.items():
        assert_moments(result.posterior[site].values, mean, sd, 200)
    assert report(mcmc, "execution path")["name"] == "compiled"


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] * (c.name in LONG)) for c in CASES + DISCRETE],
    ids=lambda case: case.name,
)
def test_case_takes_the_same_steps_when_traced_as_when_compiled(case, monkeypatch):
    """The quick suite's view of the path that a GPU takes."""
    torch.set_default_dtype(case.dtype)

    def outcome(path):
        kernel = HAMS(case.model, step_size=0.01, steps_per_draw=2)
        mcmc = build("vectorized", kernel, 10, 0, chains=2)
        try:
            mcmc.run(*case.args, **case.kwargs)
        except ModelError:
            return {}
        assert report(mcmc, "execution path")["name"] == path
        return mcmc.get_samples()

    compiled = outcome("compiled")
    assert compiled or case.error
    monkeypatch.setattr(model_potential, "select_backend", select_traced_backend)
    torch.testing.assert_close(outcome("traced"), compiled, rtol=1e-3, atol=1e-3)
