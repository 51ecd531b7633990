"""The scale transform is a bijection that shortens a hyperparameter's longer tail."""

import pytest
import torch

from pyro_hams.compiler.ir.rewriting import evaluate_rows
from pyro_hams.reparam.scale_transform import fit_scale_transform


@pytest.fixture
def draws():
    """Return the logarithm of a half-normal scale, a normal, and the logarithm of a precision."""
    logs = torch.randn(4000, 3).abs().log()
    return torch.stack([logs[:, 0], torch.randn(4000), -2 * logs[:, 2]], 1)


def test_it_is_a_bijection_with_its_log_determinant(draws):
    transform = fit_scale_transform(torch.tensor([0, 2]), draws, None)
    source = torch.linspace(-40, 10, 51)[:, None].repeat(1, 3) + 0.3

    def forward(rows):
        return torch.as_tensor(evaluate_rows(lambda position: transform.forward(position)[0], rows))

    torch.testing.assert_close(
        torch.as_tensor(evaluate_rows(transform.inverse, forward(source))), source
    )
    derivatives = (forward(source + 1e-5) - forward(source - 1e-5)) / 2e-5
    log_det = torch.as_tensor(
        evaluate_rows(lambda position: transform.forward(position)[1], source)
    )
    torch.testing.assert_close(log_det.flatten(), derivatives.abs().log().sum(1), atol=1e-6, rtol=0)


def test_it_shortens_the_longer_tail_on_either_side(draws):
    transform = fit_scale_transform(torch.tensor([0, 2]), draws, None)
    transformed = torch.as_tensor(evaluate_rows(transform.inverse, draws))
    before, after = (
        ((x - x.mean(0)) / x.std(0)).pow(3).mean(0).abs() for x in (draws, transformed)
    )
    assert transform.signs.tolist() == [1, -1] and (after < before / 2)[[0, 2]].all()
