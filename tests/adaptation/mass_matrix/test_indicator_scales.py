"""Each coordinate is matched with the indicator that its width depends on."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from pyro_hams.adaptation.mass_matrix.indicator_scales import fit_indicator_scales
from pyro_hams.adaptation.mass_matrix.selection import WindowDraws
from pyro_hams.run.preparation import Source, prepare


def fit(x, is_in, slopes, likelihood=lambda mean: dist.Normal(mean, 1.0), cost=10_000):
    """Fit a spike-and-slab regression on ``x`` to a window with these draws."""

    def model():
        with pyro.plate("inputs", x.shape[1]):
            is_in = pyro.sample("is_in", dist.Bernoulli(0.5))
            slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0))
        pyro.sample("y", likelihood(x @ (is_in * slopes)).to_event(1), obs=x.new_ones(len(x)))

    target, _ = prepare(Source(model, None, None, None, None), (), {}, None, 1, traced=True)
    window = WindowDraws(torch.cat([is_in, slopes], 1), slopes, slopes, len(slopes), cost)
    return fit_indicator_scales(target, window, torch.ones(x.shape[1]), np.random.default_rng(0))


def test_the_indicator_of_a_larger_correlated_input_is_not_taken_for_a_slopes_own():
    x = (torch.randn(30, 1) + 0.1 * torch.randn(30, 2)) * torch.tensor([1, 100])
    found = fit(x, torch.tensor([[1.0, 0]]), torch.zeros(1, 2))
    assert found.indicators.tolist() == [0, 1]
    torch.testing.assert_close(found.scale_ratios, (1 + x.square().sum(0)).rsqrt())


def test_a_ratio_is_measured_at_a_draw_whose_indicator_is_on():
    """The last slope was drawn from its prior, and would saturate the logits."""
    is_in, slopes = torch.tensor([[1.0], [0]]), torch.tensor([[0.0], [3]])
    found = fit(torch.full((4, 1), 10.0), is_in, slopes, lambda m: dist.Bernoulli(logits=m))
    torch.testing.assert_close(found.scale_ratios, torch.tensor([101.0]).rsqrt())


def test_widths_that_hardly_change_are_left_alone():
    assert fit(torch.full((4, 1), 0.1), torch.ones(1, 1), torch.zeros(1, 1)) is None


def test_the_fit_is_skipped_if_it_would_cost_more_than_the_window():
    assert fit(torch.ones(30, 1), torch.ones(1, 1), torch.zeros(1, 1), cost=10) is None
