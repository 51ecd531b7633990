"""Stack the sites that a Python loop makes, so that one call scores them all.

A loop over days makes hundreds of small sites of one family, and scoring each takes dozens of torch
operations. Sites that are alike in everything but their numbers are therefore joined into one, with
a new leading batch dimension. Only families whose ``log_prob`` is known to treat the members of a
batch independently are stacked, so the result is the same as that of scoring one by one.
"""

import copy
from collections.abc import Container, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_hams.model.numerics.log_space import get_tag, stack_with_tags
from pyro_hams.model.sites import SAMPLED, Site

# Stacking fewer sites would save next to nothing.
_FEWEST_SITES = 8
# The arithmetic on a larger site outweighs the calls, and stacking would copy its data.
_MOST_ENTRIES = 2**12
# In these families every tensor has the batch's shape, followed by dimensions of its own.
_FAMILIES = frozenset(
    getattr(dist, name)
    for name in (
        *("Normal", "StudentT", "Cauchy", "Laplace", "Exponential", "Gamma", "Poisson"),
        *("Bernoulli", "Binomial", "NegativeBinomial", "Categorical", "Independent"),
    )
)


class SiteGroup(NamedTuple):
    """Sites that are alike, and the one site that stands for them.

    If there are several ``members``, the first batch dimension of ``site`` runs over them.
    """

    members: Sequence[Site]
    site: Site

    def add_member_dim(self, terms: Tensor) -> Tensor:
        """Return the terms of ``site`` with a first dimension that runs over the members."""
        return terms if len(self.members) > 1 else terms[None]


def stack_alike_sites(
    sites: Iterable[Site], plate_nesting: int = 0, apart: Container[str] = ()
) -> list[SiteGroup]:
    """Group the sites, in the order of their first members. Those named in ``apart`` stay alone.

    The new dimension lies to the left of ``plate_nesting`` dimensions, and of all that a site uses.
    """
    sites = list(sites)
    alike: dict[Hashable, list[Site]] = {}
    for site in sites:
        may_join = len(sites) >= _FEWEST_SITES and site["name"] not in apart
        key = _describe_site(site) if may_join else None
        alike.setdefault(key or site["name"], []).append(site)
    groups = []
    for members in alike.values():
        if len(members) < _FEWEST_SITES:
            groups += [SiteGroup([site], site) for site in members]
        else:
            groups.append(SiteGroup(members, _stack_sites(members, plate_nesting)))
    return groups


def _describe_site(site: Site) -> Hashable:
    """Return all that sites must share to be stacked, or None if this one cannot be."""
    value, mask, scale, infer = site["value"], site["mask"], site["scale"], site["infer"]
    family = _describe_distribution(site["fn"])
    if not family or type(value) is not Tensor or site["args"] or site["kwargs"]:
        return None
    if max(value.numel(), site["fn"].batch_shape.numel()) > _MOST_ENTRIES:
        return None
    ids = infer.get("_dim_to_id", {})
    return (
        family,
        _describe_tensor(value),
        _describe_tensor(mask) if isinstance(mask, Tensor) else mask,
        id(scale) if isinstance(scale, Tensor) else scale,
        site["is_observed"],
        site.get(SAMPLED),
        tuple((frame.name, frame.dim) for frame in site["cond_indep_stack"] if frame.vectorized),
        tuple(sorted(ids, key=ids.get)),
        infer.get("_enumerate_dim"),
    )


def _describe_distribution(fn: Any) -> Hashable:
    if (
        type(fn) not in _FAMILIES and type(fn) is not torch.distributions.Chi2
    ):  # A Student's t holds one.
        return None
    parts: list[Hashable] = [type(fn)]
    for name, part in vars(fn).items():
        if isinstance(part, Tensor):
            described = type(part) is Tensor and _describe_tensor(part)
        elif isinstance(part, Distribution):
            described = _describe_distribution(part)
        else:
            described = isinstance(part, int | torch.Size) and (part,)
        if not described:
            return None
        parts.append((name, described))
    return tuple(parts)


def _describe_tensor(tensor: Tensor) -> Hashable:
    tag = get_tag(tensor)
    kind = tag and (tag.offset, tag.scale, tag.may_be_zero)
    return tensor.shape, tensor.dtype, tensor.device, tensor.requires_grad, kind


def _stack_sites(sites: Sequence[Site], plate_nesting: int) -> Site:
    first = sites[0]
    fn, has_mask = first["fn"], isinstance(first["mask"], Tensor)
    value_rank = first["value"].dim() - len(fn.event_shape)
    weight_ranks = (getattr(first[key], "ndim", 0) for key in ("mask", "scale"))
    rank = max(plate_nesting, len(fn.batch_shape), value_rank, *weight_ranks)
    with torch.enable_grad():  # Tags are used only where autograd is on.
        stacked = {
            "fn": _stack_distributions([s["fn"] for s in sites], rank - len(fn.batch_shape)),
            "value": _stack_tensors([site["value"] for site in sites], rank - value_rank),
        }
    if has_mask:
        stacked["mask"] = _stack_tensors([s["mask"] for s in sites], rank - first["mask"].dim())
    return {**first, **stacked}


def _stack_distributions(fns: Sequence[Any], padding: int) -> Any:
    """Return one distribution whose batch has a new first dimension, and ``padding`` more ones."""
    result, by_pieces = copy.copy(fns[0]), dict[tuple[int, ...], Tensor]()
    for name, part in vars(fns[0]).items():
        pieces = [vars(fn)[name] for fn in fns]
        if isinstance(part, Tensor):
            # Torch keeps a second name for ``probs`` or ``logits``.
            if (key := tuple(map(id, pieces))) not in by_pieces:
                by_pieces[key] = _stack_tensors(pieces, padding)
            vars(result)[name] = by_pieces[key]
        elif isinstance(part, Distribution):
            vars(result)[name] = _stack_distributions(pieces, padding)
    result._batch_shape = torch.Size((len(fns), *[1] * padding, *fns[0].batch_shape))
    return result


def _stack_tensors(pieces: Sequence[Tensor], padding: int) -> Tensor:
    shape = (len(pieces), *[1] * padding, *pieces[0].shape)

    def join(tensors: Sequence[Tensor]) -> Tensor:
        is_shared = all(each is tensors[0] for each in tensors)
        return tensors[0].expand(shape) if is_shared else torch.stack([*tensors]).view(shape)

    return stack_with_tags(join, pieces)
