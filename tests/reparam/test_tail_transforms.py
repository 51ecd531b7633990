"""Each tail transform is a bijection, and keeps the formula that stored runs rely on."""

import pytest
import torch
from torch.nn.functional import softplus

from pyro_hams.compiler.ir.rewriting import constant, evaluate_rows
from pyro_hams.reparam.tail_transforms import (
    ScaleMap,
    ScaleTransform,
    SinhTransform,
    fit_scale_transform,
    is_nearer_gaussian,
)

COORDINATES = torch.tensor([0, 2])
SIGNS, LOG_KNEES, RATES = torch.tensor([[1, -1], [-0.4, 2], [0.2, 0.7]], dtype=torch.float64)
FORMULAS = {
    "scale": (
        ScaleTransform(COORDINATES, SIGNS, LOG_KNEES, RATES),
        lambda u: SIGNS * (LOG_KNEES + (RATES * softplus(u)).expm1().log()),
    ),
    "sinh": (SinhTransform(COORDINATES, {}), lambda u: 3 * (u / 3).sinh()),
}


def evaluate(transform, direction, rows, result=0):
    """Run one direction of a transform. A scale's map is built for all three coordinates."""
    fitted = transform if isinstance(transform, ScaleTransform) else None
    transform = ScaleMap(torch.arange(3)) if fitted else transform

    def build(position):
        parameters = constant(position.node.graph, transform.fit(fitted), position.dtype)
        found = getattr(transform, direction)(position, parameters)
        return found[result] if direction == "forward" else found

    return torch.as_tensor(evaluate_rows(build, rows))


@pytest.mark.parametrize("name", FORMULAS)
def test_a_transform_follows_its_formula_and_has_its_inverse_and_log_determinant(name):
    transform, formula = FORMULAS[name]
    u = torch.linspace(-40, 10, 51)[:, None].repeat(1, 3) + 0.3
    x, log_det = (evaluate(transform, "forward", u, k) for k in range(2))
    assert x[:, 1].equal(u[:, 1])
    torch.testing.assert_close(evaluate(transform, "inverse", x), u)

    source = u[:, COORDINATES].requires_grad_()
    (derivatives,) = torch.autograd.grad(formula(source).sum(), source)
    torch.testing.assert_close(x[:, COORDINATES], formula(source), atol=1e-12, rtol=1e-12)
    torch.testing.assert_close(
        log_det.flatten(), derivatives.abs().log().sum(1), atol=1e-12, rtol=0
    )


def test_the_scale_transform_does_not_underflow_far_out_in_its_tail():
    transform, u = FORMULAS["scale"][0], torch.full((1, 3), -2000.0)
    x = evaluate(transform, "forward", u)
    torch.testing.assert_close(x[0, COORDINATES], SIGNS * (LOG_KNEES + RATES.log() - 2000))
    torch.testing.assert_close(evaluate(transform, "inverse", x), u)


def test_the_scale_transform_shortens_the_longer_tail_on_either_side():
    # These are the logarithm of a half-normal scale, a normal, and the logarithm of a precision.
    logs = torch.randn(4000, 3).abs().log()
    draws = torch.stack([logs[:, 0], torch.randn(4000), -2 * logs[:, 2]], 1)
    transform = fit_scale_transform(COORDINATES, draws, 0 * draws, None, len(draws))
    before, after = (
        ((x - x.mean(0)) / x.std(0)).pow(3).mean(0).abs()
        for x in (draws, evaluate(transform, "inverse", draws))
    )
    assert transform.signs.tolist() == [1, -1] and (after < before / 2)[COORDINATES].all()


def test_a_narrow_coordinate_is_transformed_only_once_its_skew_is_clear():
    draws = 0.1 * torch.distributions.Gamma(100.0, 10.0).sample((20_000, 3))
    assert fit_scale_transform(COORDINATES, draws, 0 * draws, None, effective=30) is None
    assert fit_scale_transform(COORDINATES, draws, 0 * draws, None, len(draws)).signs.tolist() == [
        -1,
        -1,
    ]


@pytest.mark.parametrize("side", [1, -1])
def test_without_a_skew_the_tail_of_lower_curvature_is_shortened(side):
    draws = torch.randn(100, 3)
    draws = torch.cat([draws, -draws])
    # This is the gradient where other coordinates are pinned ever harder as this one grows.
    gradients = draws + 3 * (side * draws / 2).exp() * torch.randn(200, 3)
    transform = fit_scale_transform(COORDINATES, draws, gradients, None, effective=100)
    assert transform.signs.tolist() == [side, side]


@pytest.mark.parametrize("has_ridge", [False, True])
def test_a_transform_helps_skewed_scales_unless_it_bends_a_ridge_between_them(has_ridge):
    draws = torch.randn(2000, 3).abs().log()
    gradients = (2 * draws).exp() - 1
    if has_ridge:  # The data fix the ratio of the last two scales to the first.
        noise = torch.randn(2000, 2)
        draws[:, 1:] = draws[:, :1] * torch.tensor([1.0, -1.0]) + torch.tensor([0.3, 0.3]) * noise
        gradients[:, 1:] = noise / 0.3
        gradients[:, 0] -= (noise[:, 0] - noise[:, 1]) / 0.3
    new = fit_scale_transform(every := torch.arange(3), draws, gradients, None, effective=2000)
    assert is_nearer_gaussian(every, draws, gradients, None, new) != has_ridge
