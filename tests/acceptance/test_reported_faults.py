"""Faults of the compiler and of the export that need more than a model to show."""

import pytest
import torch
from cases import compiler_faults, exactness_faults, export_faults, stress_faults
from pyro.infer import MCMC

from pyro_hams import VectorizedMCMC

# These read a clock. tests/compiler has a test of each that does not, and
# examples/benchmark/checks.py times the first.
TIMED = ("an_unused_deterministic_site_is_free", "diagnostics_return_in_a_forked_worker")
LONG = ("large_data_do_not_blind_the_check", "a_fit_outlives_the_main_thread")
OF_THE_COMPILER = [
    pytest.param(check, marks=[pytest.mark.slow] * (check.__name__ in LONG))
    for check in compiler_faults.CHECKS
    if check.__name__ not in TIMED
]


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("check", OF_THE_COMPILER)
def test_of_the_compiler(check):
    torch.set_default_dtype(torch.float32)
    holds, figure = check()
    assert holds, figure


@pytest.mark.quick_one_in(2)
@pytest.mark.filterwarnings("ignore:num_chains=")
@pytest.mark.parametrize("driver", [VectorizedMCMC, MCMC])
@pytest.mark.parametrize("check", export_faults.CHECKS)
def test_of_the_export(check, driver):
    holds, figure = check(driver)
    assert holds, figure


OF_EXACTNESS = [
    *stress_faults.CHECKS,
    *exactness_faults.CHECKS,
]


@pytest.mark.slow
@pytest.mark.parametrize("check", OF_EXACTNESS)
def test_of_exactness(check):
    torch.set_default_dtype(torch.float32)
    holds, figure = check()
    assert holds, figure
