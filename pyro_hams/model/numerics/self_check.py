"""Check ``StableNumericsMode`` at run time, on densities whose values are known.

The mode recognizes the calls that torch and Pyro make inside their distributions, by name and by
caller. A release that makes other calls would bypass it without any error.
"""

import math
from collections.abc import Callable

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_hams.compiler.tracing.self_check import INCOMPATIBILITIES
from pyro_hams.model.numerics import clamps
from pyro_hams.model.numerics.mode import StableNumericsMode

_LARGE_LOGIT = 50.0  # A probability with this logit rounds to one, even in float64.
_LOG_NORMAL_TAIL = -1254.8313611394199  # log Φ(-50)
# This relative tolerance allows for float32. Each fault changes a value by far more.
_TOLERANCE = 1e-6


def find_failed_corrections() -> list[str]:
    """Return the consequence and a workaround for each correction that does not work here."""
    return [consequence for test, consequence in _TESTS.items() if not _passes(test)]


def _passes(test: Callable[[], bool]) -> bool:
    try:
        with torch.inference_mode(False), torch.enable_grad(), StableNumericsMode():
            return test()
    except INCOMPATIBILITIES:
        return False


def _keeps_logarithms_exact() -> bool:
    far, zero = _make_tensor(_LARGE_LOGIT), _make_tensor(0.0)
    logistic = dist.Bernoulli(far.sigmoid(), validate_args=False)
    probit = dist.Binomial(1, dist.Normal(zero, 1.0).cdf(far), validate_args=False)
    classes = dist.Categorical(torch.stack([zero, far]).softmax(-1), validate_args=False)
    return (
        _is_close((1 - far.sigmoid()).log(), -_LARGE_LOGIT)
        and _is_close(logistic.log_prob(zero), -_LARGE_LOGIT)
        and _is_close(probit.log_prob(zero), _LOG_NORMAL_TAIL)
        and _is_close(classes.log_prob(zero), -_LARGE_LOGIT)
    )


def _notices_clamps() -> bool:
    with clamps.inspect_clamps() as inspection:
        probability = dist.transforms.SigmoidTransform()(_make_tensor(_LARGE_LOGIT))
    # A probability of exactly one means that torch no longer clamps it, which is also fine.
    return inspection.is_near_clamp or bool(probability == 1)


def _keeps_parameters_real() -> bool:
    normal = dist.Normal(_make_tensor([3], torch.int64), 1.9, validate_args=False)
    product = _make_tensor([1.0], torch.float16) * _make_tensor(1.9).requires_grad_()
    return _is_close(normal.scale, 1.9) and _is_close(product, 1.9)


def _keeps_gradients_of_lists() -> bool:
    latent = _make_tensor(1.0).requires_grad_()
    return _make_tensor([latent, latent]).requires_grad


_TESTS = {
    _keeps_logarithms_exact: "a probability near 0 or 1 is clamped, so give distributions logits",
    _notices_clamps: "a posterior that a clamp cuts off is not reported, so use float64",
    _keeps_parameters_real: (
        "a parameter beside integers or 16-bit floats is rounded, so convert data with .double()"
    ),
    _keeps_gradients_of_lists: "torch.tensor([a, b]) drops gradients, so use torch.stack",
}


def _make_tensor(entries: object, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.tensor(entries, dtype=dtype, device="cpu")


def _is_close(found: Tensor, expected: float) -> bool:
    return math.isclose(found.detach().item(), expected, rel_tol=_TOLERANCE)
