"""Each elementary function is within a few ulp of torch's, over its whole range."""

import numpy as np
import pytest
import torch

from pyro_hams.compiler import Function

NAMES = "exp expm1 log log1p tanh sin cos sigmoid sqrt erf erfc lgamma atan asinh log2".split()  # noqa: SIM905


def sample_whole_range(dtype):
    """Return numbers of every size and sign, with subnormals, and many near the hard points."""
    bits = torch.randint(-(2**63), 2**63 - 1, (40_000,)).view(dtype)
    nudges = torch.randn(3000) * 10 ** (-17 * torch.rand(3000))
    centres = torch.tensor([0, 1, -1, 0.5**0.5, 0.3466, -0.3466, 709.78, -708.4, -745.1, 88.7, 1e5])
    turns = torch.arange(60_000) * (torch.pi / 2)
    parts = [(centres[:, None] + nudges).flatten(), turns, torch.linspace(-760, 760, 40_001)]
    return torch.cat([bits, *(part.to(dtype) for part in parts), torch.randn(20_000, dtype=dtype)])


def measure_ulps(found, expected, floor=0.0):
    """Return the largest error in units in the last place of ``max(abs(expected), floor)``."""
    found, expected = found.numpy(), expected.numpy()
    with np.errstate(all="ignore"):
        error = np.abs(found - expected) / np.spacing(np.maximum(np.abs(expected), floor))
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    return np.where(same, 0, np.nan_to_num(error, nan=np.inf)).max()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", NAMES)
def test_within_four_ulp(name, dtype):
    x, function = sample_whole_range(dtype), getattr(torch, name)
    if name == "lgamma":  # In float32, torch's overflows a little too soon.
        x = x[~((x > 4e36) & (x < 4.1e36))]
    (found,) = Function(lambda x: (function(x),), x)(x[None])
    # Near its roots, torch's lgamma is itself only absolutely accurate.
    assert measure_ulps(found[0], function(x), floor=float(name == "lgamma")) <= 4


def test_digamma():
    x = sample_whole_range(torch.float64)
    (found,) = Function(lambda x: (x.digamma(),), x)(x[None])
    assert measure_ulps(found[0, x > 0], x[x > 0].digamma(), floor=2.0) <= 4
    torch.testing.assert_close(found[0], x.digamma(), rtol=1e-12, atol=1e-12, equal_nan=True)


@pytest.mark.parametrize("name", ["i0", "i0e", "i1", "i1e"])
def test_bessel_functions(name):
    x, function = torch.linspace(-300, 300, 2001), getattr(torch.special, name)
    assert measure_ulps(Function(lambda x: (function(x),), x)(x[None])[0][0], function(x)) <= 8
