"""Rows that a varying mask selects are compiled once for all masks, or else exactly as before."""

import pytest
import torch
import torch.nn.functional as F
from comparing import append_gradient, assert_like_torch

from pyro_hams.compiler import Function

DATA = torch.linspace(-1, 1, 6, dtype=torch.float64)
WEIGHTS = torch.arange(6.0, dtype=torch.float64).view(3, 2)


def huber(z):
    loss, inside = z.abs() - 0.5, z.abs() < 1
    loss[inside] = z[inside] ** 2 / 2
    return loss


def logarithm_where_positive(z):
    result = torch.zeros_like(z)
    result[z > 0] = z[z > 0].log() * z[0, 0]
    return result


def with_data_and_in_place(z):
    first, large = z[:, 0].clone(), z[:, 1] > 0
    first[large] += DATA[large] * z[large, :].softmax(-1)[:, 2]
    return first


def through_a_layer(z):
    result, large = z[:, :2].clone(), z[:, 1] > 0
    result[large] = F.linear(z[large], WEIGHTS.T, WEIGHTS[0]).tanh()
    return result


def summed_density(z):
    normal = torch.distributions.Normal(z[0, 0], z[z > 0].sqrt(), validate_args=False)
    return normal.log_prob(z[z > 0]).sum()


def filled_with_a_latent(z):
    result = z.clone()
    result[z > 0] = z.sum()
    return result


def spline(z):
    """This is written in the manner of a normalizing flow's spline with linear tails."""
    inputs, result = z[:, 0], torch.zeros_like(z[:, 0])
    inside = inputs.abs() < 1
    result[~inside] = inputs[~inside]
    x, logits = inputs[inside], z[inside, :]
    bins = logits.shape[-1]
    knots = 2 * F.pad((0.01 + (1 - 0.01 * bins) * logits.softmax(-1)).cumsum(-1), (1, 0)) - 1
    knots[..., -1] = 1.001
    index = ((x[..., None] >= knots).sum(-1) - 1).clamp(0, bins - 1)[..., None]
    widths = knots[..., 1:] - knots[..., :-1]
    result[inside] = (x - knots.gather(-1, index)[..., 0]) / widths.gather(-1, index)[..., 0]
    return result


def draw_rows():
    """The masks select some rows, then all, then none."""
    rows = torch.randn(8, 6, 3)
    return torch.cat([rows, rows[:1].abs().clamp(max=0.9), -1 - rows[:1].abs()])


@pytest.mark.parametrize(
    "function",
    [huber, with_data_and_in_place, through_a_layer, filled_with_a_latent, spline],
    ids=lambda function: function.__name__,
)
def test_one_trace_serves_every_mask(function):
    assert_like_torch(append_gradient(function), draw_rows())


@pytest.mark.parametrize("function", [logarithm_where_positive, summed_density])
def test_rows_that_are_left_out_give_no_nan(function):
    function, rows = append_gradient(function), draw_rows()
    compiled = assert_like_torch(function, rows[:-1])
    torch.testing.assert_close(compiled(rows[-1:]), [each[None] for each in function(rows[-1])])


def test_a_check_of_the_selected_rows_is_a_guard():
    def function(z):
        assert z[z > 0].min() > 0 and (z[z > 0] != 0).all()
        return huber(z)

    assert_like_torch(function, draw_rows()[:-1])


COUNTING = {
    "mean": lambda z, m: z[m].mean(),
    "len": lambda z, m: z[m].sum() / len(z[m]),
    "shape": lambda z, m: z[m].sum() / z[m].shape[0],
    "size": lambda z, m: z[m].sum() / z[m].size(0),
    "unpacked": lambda z, m: z[m].sum() / max(z[m].shape),
    "numel": lambda z, m: z[m].sum() / z[m].shape.numel(),
    "like": lambda z, m: torch.ones_like(z[m]).sum(0) * z[0],
    "built": lambda z, m: (torch.ones(z[m].shape) * z[0]).sum(),
    "expanded": lambda z, m: z[0].expand_as(z[m]).sum(0),
    "first": lambda z, m: z[m][0],
    "last": lambda z, m: z[m][-1:].sum(),
    "running": lambda z, m: z[m].cumsum(0).sum(),
    "normalized": lambda z, m: (z[m].softmax(0) * z[m]).sum(),
    "transposed": lambda z, m: (z[m].T @ z[m]).sum(),
    "outer": lambda z, m: (z[m][:, 0] * z[m][:, :1]).sum(),
    "flat": lambda z, m: z[m].flatten().logsumexp(0),
    "joined": lambda z, m: torch.cat([z[m], z]).sum(0),
    "iterated": lambda z, m: sum(row for row in z[m]),
    "nested": lambda z, m: z[m][z[m] > 0].sum(),
    "another mask": lambda z, m: (z[m] * z[m.flip(0)]).sum(),
}


@pytest.mark.parametrize("name", COUNTING)
def test_a_function_that_mixes_or_counts_the_rows_is_still_right(name):
    function = append_gradient(lambda z: COUNTING[name](z, z[:, 0] > z[:, 0].mean()))
    rows = torch.randn(6, 6, 3)
    expected = [torch.stack(each) for each in zip(*map(function, rows), strict=True)]
    torch.testing.assert_close(Function(function, rows[0])(rows), expected)
