"""Promote integer and 16-bit tensors, so that torch does not round what the model wrote.

A distribution gives each Python number the dtype of its first tensor, so ``Normal(ages, 1.9)``
would have a scale of 1 if ``ages`` held integers. Data in a narrow dtype cause similar errors.
"""

from collections.abc import Iterator
from typing import Any

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import broadcast_all

from pyro_hams.errors import ModelError
from pyro_hams.model.distribution_utils import find_widest_tensor
from pyro_hams.model.numerics.callers import find_calling_frame, is_library


def promote_parameters(tensors: tuple) -> tuple:
    """Make the arguments of ``broadcast_tensors`` real if they are a distribution's parameters.

    Torch has already rounded any Python numbers by then, so the originals are read from the frame
    of ``broadcast_all``.
    """
    if all(map(_holds_reals, tensors)):
        return tensors
    caller = find_calling_frame()
    if caller.f_code is not broadcast_all.__code__ or caller.f_back is None:
        return tensors
    written = caller.f_locals["values"]
    is_constructor = is_library(caller.f_back) and caller.f_back.f_code.co_name == "__init__"
    if not is_constructor and not any(isinstance(value, float) for value in written):
        return tensors
    like = find_widest_tensor(filter(_holds_reals, tensors))
    dtype = torch.get_default_dtype() if like is None else like.dtype
    return tuple(
        tensor
        if _holds_reals(tensor)
        else torch.as_tensor(value, dtype=dtype, device=tensor.device)
        for value, tensor in zip(written, tensors, strict=True)
    )


def widen(data: Any) -> Any:
    """Cast 8-bit and 16-bit data to int64 or float32.

    A density would otherwise compute in the data's dtype, where 255 + 1 may be zero.
    """
    dtype = getattr(data, "dtype", None)
    if not isinstance(dtype, torch.dtype) or dtype == torch.bool or dtype.itemsize >= 4:
        return data
    return data.float() if dtype.is_floating_point else data.long()


def promote_operands(args: tuple) -> tuple:
    """Widen a 16-bit float that meets a latent in an arithmetic operation.

    Torch would otherwise round a scalar latent to the 16-bit dtype.
    """
    match args:
        case (Tensor() as a, Tensor() as b) if a.dtype != b.dtype:
            are_real = a.is_floating_point() and b.is_floating_point()
            if are_real and any(each.requires_grad and _holds_reals(each) for each in args):
                return widen(a), widen(b)
    return args


def refuse_truncated(name: str, fn: Any) -> None:
    """Raise if a distribution built outside the model may have had a parameter truncated.

    Such a distribution was built before ``promote_parameters`` could act.
    """
    for each in _iter_distributions(fn):
        if isinstance(each, Delta) or not type(each).__module__.startswith(("torch.", "pyro.")):
            continue
        try:
            declared = each.arg_constraints
        except NotImplementedError:
            continue
        own = {key: vars(each)[key] for key in declared if torch.is_tensor(vars(each).get(key))}
        if len(own) < 2 or any(p.is_floating_point() or p.is_complex() for p in own.values()):
            continue
        for key, parameter in own.items():
            is_real = not constraints.is_dependent(declared[key]) and not declared[key].is_discrete
            if is_real and parameter.numel() and not any(parameter.stride()):
                raise ModelError(
                    f"The parameter {key!r} of site {name!r} is the integer "
                    f"{int(parameter.flatten()[0])}: beside a tensor of integers, torch drops the "
                    "fraction of a Python number. Convert that tensor with .float() or .double(), "
                    "or build the distribution inside the model."
                )


def _holds_reals(tensor: Any) -> bool:
    """Whether the dtype is complex or a float of at least 32 bits.

    Integers and 16-bit floats do not count: bfloat16 would round 1.9 to 1.898.
    """
    dtype = getattr(tensor, "dtype", torch.float64)
    return dtype.is_complex or (dtype.is_floating_point and dtype.itemsize >= 4)


def _iter_distributions(fn: Any) -> Iterator[Any]:
    if isinstance(fn, Distribution):
        yield fn
        for part in vars(fn).values():
            yield from _iter_distributions(part)
