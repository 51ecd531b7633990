"""Models made from faults that people have reported, each with its right outcome."""

import numpy as np
import pytest
import torch
from running import DRIVERS, assert_moments, build, report
from shared_data import shared_module

from pyro_hams import HAMS, ModelError, to_arviz

FILES = ("cases/user_models.py", "cases/harder_models.py")
CASES = [case for name in FILES for case in shared_module(name).CASES]
MODES = [None, *(pytest.param(mode, marks=pytest.mark.slow) for mode in (True, False))]


@pytest.mark.parametrize("jit_compile", MODES)
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_case_has_its_stated_outcome(case, driver, jit_compile, monkeypatch):
    torch.set_default_dtype(case.dtype)
    options = {}
    if case.name == "spawned_chains" and driver == "pyro":
        monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 4)
        options["mp_context"] = "spawn"
    mcmc = build(driver, HAMS(case.model, jit_compile=jit_compile), 500, chains=2, **options)
    if case.error:
        with pytest.raises(ModelError, match=case.error):
            mcmc.run(*case.args, **case.kwargs)
        return
    if case.name == "rerun_new_bound":
        mcmc.run(*case.args, upper=1.0)
    mcmc.run(*case.args, **case.kwargs)
    result = to_arviz(mcmc)
    for site, (mean, sd) in case.expect.items():
        assert_moments(result.posterior[site].values, np.squeeze(mean), np.squeeze(sd), 80)
    if jit_compile is not False:
        assert report(mcmc, "execution path")["name"] == "compiled"
    if case.name == "matmul_log_likelihood":
        assert result.log_likelihood["y"].shape == (2, 500, 6)
    if case.name == "deterministic_site":
        assert list(result.observed_data.data_vars) == ["counts"]
