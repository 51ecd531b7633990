"""Faults met while running other people's programs with only the kernel swapped."""

import pytest
import torch
from cases import workflow_faults

# examples/benchmark/workflow.py measures these.
TIMED = ("passing_on_the_default_of_nuts_is_no_slower", "predictions_cost_less_than_the_fit")
# test_warmup_faults.py runs these.
OF_WARMUP = (
    "trend_is_found",
    "small_network_mixes",
    "warmup_keeps_to_max_tree_depth",
    "chain_moves_without_warmup",
)
CHECKS = workflow_faults.CHECKS


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("check", [c for c in CHECKS if c.__name__ not in TIMED + OF_WARMUP])
def test_of_the_workflow(check):
    torch.set_default_dtype(torch.float32)
    holds, figure = check()
    assert holds, figure
