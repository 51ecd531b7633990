"""Run a Pyro model once, with the values of its latent sites supplied by an effect handler."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform

from pyro_hams.compiler.context import pause_gc
from pyro_hams.errors import ModelError
from pyro_hams.model.distribution_utils import (
    find_widest_tensor,
    iter_tensors,
    move_to_device,
    unwrap,
)
from pyro_hams.model.layout import Conventions
from pyro_hams.model.numerics.mode import StableNumericsMode
from pyro_hams.model.numerics.singularities import guard_operations
from pyro_hams.model.sites import GUARDED, SAMPLED, Site, is_discrete, is_enumerable
from pyro_hams.model.transforms.continuous import make_transform
from pyro_hams.model.transforms.discrete import is_label, make_integer_transform
from pyro_hams.model.untraced import KeepEverySite
from pyro_hams.trees import tensors

# Enumeration sets these keys of a site's ``infer``. A replayed trace carries stale copies of them.
_ENUMERATION = ("enumerate", "_enumerate_dim", "_dim_to_id")


@dataclass(frozen=True)
class ModelCall:
    """A model, its arguments and the conventions under which it runs.

    ``transforms`` are the user's overrides. As in Pyro, each maps a site's value to unconstrained
    coordinates.
    """

    model: Callable
    args: tuple
    kwargs: Mapping[str, Any]
    transforms: Mapping[str, Transform] = field(default_factory=dict)
    conventions: Conventions = field(default_factory=Conventions)

    def trace(self, handler: Messenger, plate_nesting: int | None = None) -> Any:
        """Run the model under ``handler``, and return Pyro's trace.

        If ``plate_nesting`` is given, the marginalized sites are enumerated in the dimensions to
        the left of the plates. Autograd is always on, since a model may take derivatives of its
        own.
        """
        model, device = _ObservePresetValues()(KeepEverySite()(self.model)), self.conventions.device
        if self.conventions.sampled:
            model = _SkipEnumeration(self.conventions.sampled)(model)
        if plate_nesting is not None:
            model = poutine.enum(config_enumerate(model), first_available_dim=-1 - plate_nesting)
        with (
            pause_gc(),
            torch.enable_grad(),
            device if device and self.conventions.device_is_default else nullcontext(),
            guard_operations(self.conventions.guarded),
            StableNumericsMode(self.conventions.exact_logs),
            poutine.block(),
            poutine.trace() as tracer,
            handler,
            _MoveToDevice(device) if device else nullcontext(),
        ):
            model(*self.args, **self.kwargs)
        for site in tracer.trace.nodes.values() if self.conventions.guarded else ():
            site[GUARDED] = self.conventions.guarded
        return tracer.trace

    def bijection(self, site: Site) -> Transform:
        """Return the transform from the sampler's coordinates onto the site's support.

        It is built anew in each run, because the support may depend on other latents.
        """
        if site["name"] in self.conventions.sampled:
            return make_integer_transform(site)
        if site["name"] in self.transforms:
            return self.transforms[site["name"]].inv
        try:
            return make_transform(site["fn"], self.conventions.custom_transforms)
        except NotImplementedError as error:
            raise make_no_bijection_error(site) from error


class LatentHandler(Messenger):
    """Gives each latent site that is not marginalized the value that ``choose`` returns.

    It also converts observations to tensors, and treats a ``Delta`` site as deterministic.
    """

    def __init__(self, choose: Callable[[Site], Tensor]) -> None:
        super().__init__()
        self.choose = choose

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            return
        if site["value"] is not None:
            if not isinstance(site["value"], Tensor):
                site["value"] = _as_tensor(site)
        elif isinstance(unwrap(site["fn"]), dist.Delta):
            site["value"] = site["fn"].rsample()
            site["infer"] = {**site["infer"], "_deterministic": True}
        elif not is_enumerable(site):
            value = self.choose(site)
            # The model may differentiate with respect to a latent.
            is_ready = value.requires_grad or not value.is_floating_point()
            site["value"] = value if is_ready else value.clone().requires_grad_()


class _ObservePresetValues(Messenger):
    """Marks a site as observed if a handler in the model, such as ``replay``, set its value."""

    def _pyro_sample(self, site: Site) -> None:
        if site["value"] is not None and not site["is_observed"] and not site_is_subsample(site):
            infer = {key: item for key, item in site["infer"].items() if key not in _ENUMERATION}
            site.update(is_observed=True, done=False, infer=infer)


class _SkipEnumeration(Messenger):
    """Keeps the named discrete sites from being enumerated, and casts labels to int64."""

    def __init__(self, names: frozenset[str]) -> None:
        super().__init__()
        self.names = names

    def _pyro_sample(self, site: Site) -> None:
        site[SAMPLED] = site["name"] in self.names
        if site[SAMPLED]:
            site["infer"] = {**site["infer"], "enumerate": None}

    def _pyro_post_sample(self, site: Site) -> None:
        # Pyro's driver stores all draws in one real dtype, but a label must work as an index.
        if site[SAMPLED] and is_label(site):
            site["value"] = site["value"].long()


class _MoveToDevice(Messenger):
    """Moves each site to the data's device, since ``Normal(0.0, 1.0)`` is built on the CPU."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def _pyro_sample(self, site: Site) -> None:
        if not site_is_subsample(site):
            for key in ("fn", "value", "mask", "scale"):
                site[key] = move_to_device(site[key], self.device)


def _as_tensor(site: Site) -> Any:
    """Convert observations given as Python numbers, lists, NumPy arrays or pandas objects."""
    data, like = site["value"], find_widest_tensor(iter_tensors(site["fn"]))
    is_python = isinstance(data, list | tuple | range | float | int)
    if is_python and tensors(data):
        return torch.stack([_item_as_tensor(site, item) for item in data])
    if not is_python and not hasattr(data, "__array__"):
        return data  # A user-defined distribution may accept any object.
    value = torch.as_tensor(_as_array(site), device="cpu")
    is_label = not value.is_floating_point() and (value.dtype == torch.bool or is_discrete(site))
    # Python's numbers have no dtype of their own, and a device may lack NumPy's float64.
    if (is_python and not is_label) or (value.is_floating_point() and _is_off_the_cpu(like)):
        value = value.to(torch.get_default_dtype() if like is None else like.dtype)
    return value if like is None else value.to(like.device)


def _item_as_tensor(site: Site, item: Any) -> Tensor:
    return item if isinstance(item, Tensor) else _as_tensor({**site, "value": item})


def _is_off_the_cpu(like: Tensor | None) -> bool:
    return like is not None and like.device.type != "cpu"


def _as_array(site: Site) -> np.ndarray:
    data = site["value"]
    try:
        array = np.asarray(data)
        # pandas gives an array of objects for nullable or mixed columns.
        if array.dtype.hasobject and hasattr(data, "to_numpy"):
            array = data.to_numpy(dtype=float, na_value=np.nan)
        if array.dtype.kind not in "biufc":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The observations of site {site['name']!r} are not an array of numbers ({error}). "
            "Encode labels as integers from 0, and give every row the same length."
        ) from error
    # Torch takes neither read-only arrays, which pandas gives, nor reversed ones.
    return np.require(array, requirements=["C", "W"])


def make_no_bijection_error(site: Site) -> ModelError:
    return ModelError(
        f"Site {site['name']!r} has the support {site['fn'].support}, for which there is no "
        "bijection with a Jacobian. Write it as a function of sites that have one, register one "
        "with torch.distributions.biject_to, or pass transforms=."
    )
