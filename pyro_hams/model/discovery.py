"""Run a model to discover its sites, and refuse those that MCMC cannot sample.

The first run gives every site a concrete value. From it come the layout, an initial position, the
choice of which discrete sites to marginalize, and the device. Where the run shows that it needs
other ``Conventions``, it is repeated with them.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from pyro.distributions.util import is_identically_one
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform
from torch.overrides import TorchFunctionMode

from pyro_hams.errors import ModelError
from pyro_hams.model.call import LatentHandler, ModelCall
from pyro_hams.model.density import ModelDensity, evaluation_mode
from pyro_hams.model.distribution_utils import (
    broadcast_shapes,
    find_widest_parameter,
    infer_free_shape,
    iter_tensors,
    unwrap,
)
from pyro_hams.model.layout import Latent, Layout
from pyro_hams.model.numerics.dtype_promotion import refuse_truncated
from pyro_hams.model.numerics.mode import DifferentiatesAProbability
from pyro_hams.model.sites import (
    SAMPLED,
    Site,
    find_masked_entries,
    ignore_singular_sample_warning,
    is_discrete,
    is_marginalized,
    iter_sample_sites,
    iter_scored_sites,
)
from pyro_hams.model.transforms.continuous import (
    is_covariance,
    make_custom_transform,
    make_pyro_transform,
)
from pyro_hams.model.transforms.discrete import IntegerTransform, make_integer_transform
from pyro_hams.model.transforms.supports import has_inexact_support, in_support
from pyro_hams.trees import tensors

Draw = Callable[[Tensor], Tensor]
"""A function that returns initial unconstrained coordinates, shaped like its argument."""

_MOST_ENUMERATED_TRIALS = (
    2**16
)  # A binomial with more trials is sampled, since nearly all the terms of its sum would be zero.
# These match the torch functions through which a latent can have a piecewise constant effect, by
# their names without leading or trailing underscores. Those of the second pattern have that effect
# only if their result has no gradient.
_ROUNDS = re.compile("floor|ceil|round|trunc|fix|si?gn|heaviside|r?floordiv|floor_divide")
_MAY_LEAVE_AUTOGRAD = re.compile(
    "[lg][te]|(less|greater)(_equal)?|signbit|int|long|short|bool|to|type(_as)?|searchsorted|"
    "bucketize|(arg)?(min|max|sort)|topk|detach|item|float|tolist|numpy"
)


class Discovery(NamedTuple):
    """What one run of the model revealed: its density, an initial position, and what to check."""

    density: ModelDensity
    position: Tensor
    may_be_piecewise_constant: bool  # A latent passed through a rounding, a comparison or the like.
    has_masked_latents: bool
    has_weighted_discrete: bool  # A marginalized site is under ``poutine.scale``.
    weighted_sampled: tuple[str, ...]  # These sampled discrete sites are under ``poutine.scale``.
    largest_tensor: int  # This counts the entries of the largest tensor, without enumeration.


def discover(
    call: ModelCall,
    draw: Draw,
    init_strategy: Callable | None,
    given: Mapping[str, Tensor],
    max_plate_nesting: int | None,
) -> Discovery:
    """Run the model to find its sites, and run it again if it needs other conventions.

    A site takes its initial coordinates from ``given``, else from ``init_strategy``, else from
    ``draw``. A discrete site whose support cannot be enumerated is sampled, in addition to those
    that the conventions of ``call`` name.
    """
    initialize = _SiteInitializer(call, draw, init_strategy, given)
    latents, free = initialize.latents, initialize.free
    survey, conventions = _SurveyMode(), call.conventions
    early = _EarlyInitializer(call, None if isinstance(init_strategy, _Values) else init_strategy)

    def rediscover(**changes: Any) -> Discovery:
        other = replace(call, conventions=replace(conventions, **changes))
        return discover(other, draw, init_strategy, given, max_plate_nesting)

    with evaluation_mode(gradient=False):
        try:
            with survey:
                trace = call.trace(_DiscoveryHandler(initialize, early))
        except DifferentiatesAProbability:
            return rediscover(exact_logs=False)
        except RuntimeError as error:
            if not survey.device or conventions.device_is_default or "device" not in str(error):
                raise
            return rediscover(
                device=survey.device, device_is_default=conventions.device is not None
            )
        if early.has_acted:
            # The reparameterizers have passed the values on as if observed. The model now runs
            # again with them as the initial values of its auxiliary sites.
            values = _Values({site["name"]: site["value"] for site in iter_sample_sites(trace)})
            return discover(call, draw, values, given, max_plate_nesting)
        if conventions.device is None and (device := _find_site_device(trace)):
            return rediscover(device=device)
        discrete = [site for site in iter_sample_sites(trace) if is_marginalized(site)]
        plate_nesting = _find_plate_nesting(trace, max_plate_nesting) if discrete else None
    marginalized = frozenset(site["name"] for site in discrete)
    is_empty = not sum(latent.free_shape.numel() for latent in latents)
    if discrete and (is_empty or plate_nesting is None):
        return rediscover(sampled=conventions.sampled | marginalized)
    if is_empty:
        raise ModelError(
            "The model has no latent site to sample. Check that a site is left without obs=."
        )
    sampled = frozenset(latent.name for latent in latents if latent.is_discrete)
    conventions = replace(conventions, sampled=conventions.sampled | sampled)
    call = replace(call, conventions=conventions)
    device = max((value.device for value in free.values()), key=lambda d: d.type != "cpu")
    layout = Layout(tuple(sorted(latents, key=lambda latent: latent.name)), device, conventions)
    scored = tuple(site["name"] for site in iter_scored_sites(trace))
    return Discovery(
        ModelDensity(call, layout, marginalized, plate_nesting, scored=scored),
        layout.join(free).detach(),
        may_be_piecewise_constant=survey.lost_a_gradient,
        has_masked_latents=any(find_masked_entries(trace.nodes[name]) is not None for name in free),
        has_weighted_discrete=any(not is_identically_one(site["scale"]) for site in discrete),
        weighted_sampled=tuple(
            name for name in sorted(sampled) if not is_identically_one(trace.nodes[name]["scale"])
        ),
        largest_tensor=survey.largest_tensor,
    )


def refuse_unknown_sites(given: Mapping[str, Tensor], layout: Layout) -> None:
    if unknown := sorted(given.keys() - layout.shapes.keys()):
        raise ValueError(
            f"initial_params has {unknown}, but the sites that are sampled are {[*layout.shapes]}"
        )


class _SiteInitializer:
    """Chooses each sampled site's initial value, and records the site and its coordinates."""

    def __init__(
        self,
        call: ModelCall,
        draw: Draw,
        init_strategy: Callable | None,
        given: Mapping[str, Tensor],
    ) -> None:
        self._call, self._draw, self._init_strategy, self._given = call, draw, init_strategy, given
        self.latents: list[Latent] = []
        self.free: dict[str, Tensor] = {}

    def __call__(self, site: Site) -> Tensor:
        _refuse_without_support(site)
        call, given, free = self._call, self._given, self.free
        name, shape = site["name"], site["fn"].shape()
        has_integer_values = bool(site.get(SAMPLED)) or is_discrete(site)
        bijection = make_integer_transform(site) if has_integer_values else call.bijection(site)
        like = _make_prototype(site, call).new_empty(infer_free_shape(bijection, shape))
        if isinstance(bijection, IntegerTransform):
            value = (
                given.get(name)
                if name in given
                else _apply_init_strategy(self._init_strategy, site)
            )
            free[name] = _init_discrete_coordinates(site, bijection, value, like, self._draw)
            value = bijection(free[name])
            kind = (
                True,
                bijection.period,
                bijection.dtype is not None,
                bijection.compute_totals(value),
            )
            self.latents.append(Latent(name, shape, like.shape, like.dtype, *kind))
            return value
        if name in given:
            free[name] = _convert_initial_params(site, call, given[name], like)
        elif (value := _apply_init_strategy(self._init_strategy, site)) is not None:
            free[name] = _unconstrain(site, bijection, _cast(value, like).expand(shape))
        else:
            free[name] = self._draw(like)
        self.latents.append(Latent(name, shape, like.shape, like.dtype))
        return bijection(free[name])


@dataclass(frozen=True)
class _Values:
    """An ``init_strategy`` that looks each site up."""

    by_name: Mapping[str, Tensor]

    def __call__(self, site: Site) -> Tensor | None:
        return self.by_name.get(site["name"])


class _EarlyInitializer(Messenger):
    """Applies the ``init_strategy`` to a site that ``poutine.reparam`` is about to replace.

    The user's strategy knows that site by its own name, which no other handler sees as a latent.
    """

    def __init__(self, call: ModelCall, init_strategy: Callable | None) -> None:
        super().__init__()
        self._call, self._init_strategy, self.has_acted = call, init_strategy, False

    def _pyro_sample(self, site: Site) -> None:
        if site["value"] is not None:
            return
        try:
            value = _apply_init_strategy(self._init_strategy, site)
        except (KeyError, ValueError):  # The strategy may name the auxiliary sites instead.
            return
        # Pyro's random strategies clear this flag. They serve as well for the auxiliary sites.
        if value is not None and getattr(value, "_pyro_custom_init", True):
            value = _cast(value, _make_prototype(site, self._call))
            site["value"] = value.expand(broadcast_shapes(value.shape, site["fn"].shape()))
            self.has_acted = True


class _SurveyMode(TorchFunctionMode):
    """Watches a run for a GPU, its largest tensor, and any latent that loses its gradient."""

    def __init__(self) -> None:
        super().__init__()
        self.device: torch.device | None = None
        self.lost_a_gradient = False
        self.largest_tensor = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        inputs, kwargs = tensors((args, kwargs)), kwargs or {}
        self.device = self.device or _find_accelerator(inputs)
        result, name = func(*args, **kwargs), getattr(func, "__name__", "").strip("_")
        self.largest_tensor = max([self.largest_tensor, *map(Tensor.numel, inputs)])
        if not self.lost_a_gradient and any(tensor.requires_grad for tensor in inputs):
            is_kept = isinstance(result, Tensor) and result.requires_grad
            leaves = not is_kept and _MAY_LEAVE_AUTOGRAD.fullmatch(name)
            self.lost_a_gradient = bool(
                leaves or _ROUNDS.fullmatch(name) or kwargs.get("rounding_mode")
            )
        return result


def _find_site_device(trace: Any) -> torch.device | None:
    found = [
        t for s in iter_sample_sites(trace) for t in (*tensors(s["value"]), *iter_tensors(s["fn"]))
    ]
    return _find_accelerator(found)


def _find_accelerator(found: list[Tensor]) -> torch.device | None:
    return next((t.device for t in found if t.device.type not in ("cpu", "meta")), None)


class NonEnumeratingHandler(LatentHandler):
    """Gives each marginalized site its value in ``known``, or else the first in its support.

    It also refuses random subsampling, and parameters that torch has truncated to integers.
    """

    def __init__(
        self, choose: Callable[[Site], Tensor], known: Mapping[str, Tensor] | None = None
    ) -> None:
        super().__init__(choose)
        self.known = known or {}

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            plate = site["fn"]
            if site["value"] is None and (plate.subsample_size or plate.size) < plate.size:
                raise ModelError(
                    f"Plate {site['name']!r} draws a random subsample, so the density differs from "
                    "run to run. Remove subsample_size: MCMC needs all the data at every step."
                )
            return
        refuse_truncated(site["name"], site["fn"])
        if site["value"] is None and is_marginalized(site):
            value = self.known.get(site["name"])
            site["value"] = _get_first_support_value(site) if value is None else value
        super()._pyro_sample(site)


class _DiscoveryHandler(NonEnumeratingHandler):
    """Marks a discrete site as sampled if it has no fixed support to enumerate.

    Such a site then gets its value from ``choose``, as a continuous one does.
    """

    def __init__(self, choose: Callable[[Site], Tensor], early: Messenger) -> None:
        super().__init__(choose)
        self._early = early

    def _pyro_get_init_messengers(self, message: dict[str, Any]) -> None:
        # Pyro shows each site to these messengers just before it reparameterizes the site.
        message["value"] = [*(message["value"] or ()), self._early]

    def _pyro_sample(self, site: Site) -> None:
        if (
            site["value"] is None
            and is_marginalized(site)
            and not _has_fixed_enumerable_support(site)
        ):
            site[SAMPLED] = True
        super()._pyro_sample(site)


def _has_fixed_enumerable_support(site: Site) -> bool:
    if site["infer"].get("enumerate", "parallel") != "parallel" or "num_samples" in site["infer"]:
        return False
    trials = torch.as_tensor(getattr(unwrap(site["fn"]), "total_count", 0))
    if trials.requires_grad or (trials > _MOST_ENUMERATED_TRIALS).any():
        return False
    try:
        site["fn"].enumerate_support(expand=False)
    # Torch cannot enumerate a batch of binomials whose numbers of trials differ, for example.
    except NotImplementedError:
        return False
    return True


def _get_first_support_value(site: Site) -> Tensor:
    return site["fn"].enumerate_support(expand=True)[0]


def _refuse_without_support(site: Site) -> None:
    if not hasattr(site["fn"], "support"):
        raise ModelError(
            f"Site {site['name']!r} needs a distribution with a density and a support."
        )


def _find_plate_nesting(trace: Any, declared: int | None) -> int | None:
    """Return the number of batch dimensions that plates use, or ``declared`` if that is more.

    Return None if a site has a batch dimension outside any plate, since enumeration would collide
    with it.
    """
    deepest = 0
    for site in iter_scored_sites(trace):
        dims = {frame.dim for frame in site["cond_indep_stack"] if frame.vectorized}
        deepest = max(deepest, -min(dims, default=0))
        value_dims = site["value"].dim() - len(site["fn"].event_shape)
        shape = broadcast_shapes(site["fn"].batch_shape, site["value"].shape[:value_dims])
        if any(size > 1 and dim not in dims for dim, size in enumerate(shape, -len(shape))):
            return None
    return max(deepest, declared or 0)


def _make_prototype(site: Site, call: ModelCall) -> Tensor:
    """Return a tensor with the site's dtype and device.

    An improper prior has no parameter to take them from, so it takes those of the data.
    """
    if (like := find_widest_parameter(site["fn"])) is not None:
        return like
    data = (t for t in tensors((call.args, call.kwargs)) if t.is_floating_point())
    like = next(data, torch.empty(0))
    return torch.empty(0, dtype=like.dtype, device=call.conventions.device or like.device)


def _apply_init_strategy(init_strategy: Callable | None, site: Site) -> Tensor | None:
    if init_strategy is None:
        return None
    try:
        with ignore_singular_sample_warning():
            return init_strategy(site)
    except NotImplementedError:  # Most strategies sample the prior, which may be improper.
        return None


def _convert_initial_params(site: Site, call: ModelCall, value: Any, like: Tensor) -> Tensor:
    """Convert a site's ``initial_params``, which are in Pyro's coordinates, to the sampler's.

    Pyro has no coordinates for a covariance matrix, so the matrix itself is accepted.
    """
    name, fn, value = site["name"], site["fn"], _cast(value, like)
    bijection, is_ours = call.bijection(site), name not in call.transforms
    if is_ours and is_covariance(fn) and value.shape == fn.shape():
        return _unconstrain(site, bijection, value)
    differs = is_ours and make_custom_transform(fn, call.conventions.custom_transforms) is not None
    shape = infer_free_shape(make_pyro_transform(fn), fn.shape()) if differs else like.shape
    if value.squeeze().shape != tuple(size for size in shape if size != 1):
        raise ValueError(
            f"initial_params[{name!r}] has shape {tuple(value.shape)} for each chain, but the "
            f"site's unconstrained shape is {tuple(shape)}"
        )
    value = value.reshape(shape)
    return _unconstrain(site, bijection, make_pyro_transform(fn)(value)) if differs else value


def _init_discrete_coordinates(
    site: Site, transform: IntegerTransform, value: Any, like: Tensor, draw: Draw
) -> Tensor:
    """Return the coordinates of ``value``, or of a draw from the prior if it is None.

    A draw from the prior is consistent with the site's parents. ``draw`` perturbs it only in the
    later attempts at an initial point, when its range has grown beyond (-2, 2).
    """
    fn = site["fn"]
    if value is None:
        try:
            free = transform.inv(fn.sample().to(like))
        # The distribution has no sampler, or has an invalid parameter.
        except (NotImplementedError, RuntimeError):
            free = torch.zeros_like(like)
        return transform.inv(transform(free + (draw(like) / 2).trunc()).to(like))
    value = _cast(value, like)
    if value.squeeze().shape != tuple(size for size in fn.shape() if size != 1) and value.dim():
        raise ValueError(
            f"The initial value of {site['name']!r} has shape {tuple(value.shape)} for each "
            f"chain, but the site's shape is {tuple(fn.shape())}"
        )
    return transform.inv(value.reshape(fn.shape()) if value.dim() else value.expand(fn.shape()))


def _unconstrain(site: Site, bijection: Transform, value: Tensor) -> Tensor:
    """Return the coordinates of ``value``, or NaN if it lies outside the support.

    The check is needed because an inverse transform may clamp such a value to the boundary.
    """
    inside = in_support(site["fn"], value) if has_inexact_support(site["fn"]) else None
    free = bijection.inv(value).detach()
    return free if inside is None or inside.all() else torch.full_like(free, torch.nan)


def _cast(value: Any, like: Tensor) -> Tensor:
    return torch.as_tensor(value, dtype=like.dtype).detach().to(like.device)
