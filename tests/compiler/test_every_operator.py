"""Each operator in torch's OpInfo database is either traced correctly or refused.

Every tensor argument is an input, indices and sizes included. The function is recorded at one point
and called at others.
"""

import warnings

import pytest
import torch

from pyro_hams import trees
from pyro_hams.compiler import Function, Untraceable

pytestmark = pytest.mark.slow
SAMPLES_OF_EACH = 12
# These operators return uninitialized memory, or memory outside their arguments.
UNDEFINED = ("empty", "new_empty", "resize_", "resize_as_", "as_strided")


def generate_cases():
    pytest.importorskip("expecttest")
    from torch.testing._internal.common_methods_invocations import op_db

    for info in op_db:
        if not info.name.startswith(UNDEFINED):
            for dtype in (torch.float64, torch.int64, torch.uint8):
                if info.supports_dtype(dtype, "cpu"):
                    samples = list(info.sample_inputs("cpu", dtype))
                    stride = -(-len(samples) // SAMPLES_OF_EACH) or 1
                    yield from ((info, sample) for sample in samples[::stride])


def perturb(tensor, variant):
    """Return other values that have a fair chance of being as valid as these."""
    if tensor.is_floating_point() or tensor.is_complex():
        return tensor * (0.9 if variant else -0.7)
    if tensor.dtype == torch.bool:
        return ~tensor
    return (tensor - 1).clamp(min=0) if variant else tensor.flatten().roll(1).view(tensor.shape)


def as_function(info, sample):
    arguments = sample.input, sample.args, sample.kwargs

    def function(*tensors):
        given = iter(tensors)
        first, args, kwargs = trees.map_tensors(lambda _: next(given).clone(), arguments)
        found = trees.leaves(info.op(first, *args, **kwargs))
        return [torch.as_tensor(leaf).to_dense() for leaf in found if leaf is not None]

    return function, trees.tensors(arguments)


def find_mistakes(function, example):
    """Yield, for each back end and perturbed point, a description of the mismatch or None."""
    try:
        shapes = [result.shape for result in function(*example)]
    except Exception:
        return
    try:
        compiled = Function(function, *example)
    except Untraceable:
        return
    # One argument changes at a time, so that a guard on one cannot hide a mistake in another.
    points = [
        [perturb(t, variant) if i == which else t for i, t in enumerate(example)]
        for which in range(min(len(example), 4))
        for variant in (0, 1)
    ]
    for _ in ("native", "interpreted"):
        for point in points:
            try:
                expected = function(*point)
            except Exception:
                continue
            if [result.shape for result in expected] == shapes:
                found = [result[0] for result in compiled(*(t[None] for t in point))]
                try:
                    yield torch.testing.assert_close(found, expected, equal_nan=True)
                except AssertionError as error:
                    yield str(error)
        compiled.interpret()


def test_no_operator_gives_a_wrong_value_away_from_its_recording():
    wrong, compared = {}, 0
    with warnings.catch_warnings(action="ignore"):
        for info, sample in generate_cases():
            function, example = as_function(info, sample)
            if example and all(tensor.layout == torch.strided for tensor in example):
                for mistake in find_mistakes(function, example):
                    compared += 1
                    if mistake:
                        wrong[info.full_name] = mistake
    assert not wrong
    assert compared > 20_000
