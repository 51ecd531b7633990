"""Faults met in applied work, and in predicting from a fit or comparing it with another."""

import pytest
import torch
from cases import applied_faults, prediction_faults

# examples/benchmark/workflow.py measures these.
TIMED = (
    applied_faults.a_markov_loop_is_not_dominated_by_its_audit,
    applied_faults.the_potential_is_as_quick_as_that_of_nuts,
    applied_faults.a_write_through_a_mask_is_as_quick_as_where,
)
CHECKS = [check for check in applied_faults.CHECKS + prediction_faults.CHECKS if check not in TIMED]


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("check", CHECKS)
def test_the_fault_is_mended(check):
    torch.set_default_dtype(torch.float32)
    holds, figure = check()
    assert holds, figure
