import pytest
import torch

from pyro_hams.compiler.ir.rewriting import evaluated
from pyro_hams.reparam.scale_transform import fit_scale_transform


@pytest.fixture
def draws():
    """The logarithms of a half-normal scale, of a plain coordinate, and of a precision."""
    logs = torch.randn(4000, 3).abs().log()
    return torch.stack([logs[:, 0], torch.randn(4000), -2 * logs[:, 2]], 1)


def test_it_is_a_bijection_with_its_log_determinant(draws):
    warp = fit_scale_transform(torch.tensor([0, 2]), draws, None)
    source = torch.linspace(-40, 10, 51)[:, None].repeat(1, 3) + 0.3

    def forward(rows):
        return torch.as_tensor(evaluated(lambda position: warp.forward(position)[0], rows))

    torch.testing.assert_close(torch.as_tensor(evaluated(warp.inverse, forward(source))), source)
    slopes = (forward(source + 1e-5) - forward(source - 1e-5)) / 2e-5
    log_det = torch.as_tensor(evaluated(lambda position: warp.forward(position)[1], source))
    torch.testing.assert_close(log_det.flatten(), slopes.abs().log().sum(1), atol=1e-6, rtol=0)


def test_it_shortens_the_longer_tail_on_either_side(draws):
    warp = fit_scale_transform(torch.tensor([0, 2]), draws, None)
    warped = torch.as_tensor(evaluated(warp.inverse, draws))
    before, after = (((x - x.mean(0)) / x.std(0)).pow(3).mean(0).abs() for x in (draws, warped))
    assert warp.signs.tolist() == [1, -1] and (after < before / 2)[[0, 2]].all()
