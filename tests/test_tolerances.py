"""The comparisons draw their lines where they say, and rounding noise is told from curvature."""

import numpy as np
import pytest
import torch

from pyro_hams import tolerances


def test_noise_is_measured_beneath_a_steep_parabola():
    offsets = np.linspace(-1, 1, 400)
    smooth = 1e6 + 1e3 * offsets + 500 * offsets**2
    values = np.c_[smooth, smooth.astype(np.float32)]
    exact, rounded = tolerances.estimate_rounding_noise(offsets, values).std(0)
    assert exact < 1e-8 and rounded == pytest.approx((values[:, 1] - smooth).std(), rel=0.05)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-6), (torch.float32, 1e-4)])
def test_a_large_entry_excuses_an_error_in_a_small_one_only_for_draws(dtype, error):
    expected = torch.tensor([1e3, 1.0, torch.nan, -torch.inf], dtype=dtype)
    large, small = (expected + error * torch.eye(4, dtype=dtype)[place] for place in (0, 1))
    assert tolerances.are_entries_close(large, expected)
    assert not tolerances.are_entries_close(small, expected)
    assert tolerances.are_close_to_largest(small, expected)
    assert not tolerances.are_close_to_largest(expected + 1e4 * error, expected)


@pytest.mark.parametrize("compare", [tolerances.are_entries_close, tolerances.are_close_to_largest])
def test_integers_must_be_equal(compare):
    counts = torch.tensor([10**12])
    assert compare(counts, counts) and not compare(counts + 1, counts)
