"""Proposals that move counts between two classes of a multinomial, and so keep its total.

The position holds every class but the last. When an entry has its turn, it draws a partner among
the other classes of its multinomial, and gains what the partner loses. No fixed partner would do,
since any class may be nearly always empty.
"""

from collections.abc import Iterator
from math import pi
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_hams.model.layout import Latent, Layout

# How often the partner is drawn in proportion to its count, which finds the few classes that hold
# the counts among many empty ones. Such a partner can seldom be emptied, so at other times it is
# drawn whatever its count.
_BY_COUNT = 0.5
_LONGEST_JUMP = 64.0  # In tuned scales. It keeps the tangent finite.


class Transfers(NamedTuple):
    """The noise and the scale for each discrete entry. Only those of multinomials are used."""

    sign: Tensor
    uniform: Tensor
    proposal_scale: Tensor


def has_transfers(layout: Layout) -> bool:
    return any(latent.totals and latent.free_shape.numel() for latent in layout.latents)


def draw_transfers(layout: Layout, ratio: Tensor, proposal_scale: Tensor) -> Transfers:
    """From Cauchy noise, whose sign and angle are independent and uniform."""
    uniform = ratio.to(layout.energy_dtype).abs().atan() * (2 / pi)
    return Transfers(ratio.sign(), uniform, proposal_scale)


def mark_tuned_entries(layout: Layout, transfers: Transfers, is_new: Tensor) -> Tensor:
    """Trades with classes that are mostly empty would shrink every scale, so they tune none."""
    by_count = transfers.uniform < _BY_COUNT
    return _join([(by_count if site else is_new)[:, part] for site, part in _parts(layout)])


def propose_transfers(
    layout: Layout, transfers: Transfers, values: Tensor, trial: Tensor, has_turn: Tensor
) -> tuple[Tensor, Tensor]:
    """Return ``trial`` with new counts for the multinomials, and each entry's log Hastings ratio.

    At most one entry of a multinomial has its turn, since they all share their terms.
    """
    trials, log_ratios = [], []
    for site, part in _parts(layout):
        if site is None:
            trials.append(trial[:, part])
            log_ratios.append(torch.zeros_like(trial[:, part]))
            continue
        counts, is_mover, *noise = (
            _by_multinomial(site, each[:, part]) for each in (values, has_turn, *transfers)
        )
        own = Transfers(*(each.where(is_mover, 0).sum(-1, keepdim=True) for each in noise))
        totals = own.uniform.new_tensor(site.totals)[:, None]
        moved, log_ratio = _transfer(counts.to(totals.dtype), totals, is_mover, own)
        trials.append(moved.to(values.dtype).flatten(1))
        log_ratios.append(log_ratio.to(values.dtype).where(is_mover, 0).flatten(1))
    return _join(trials), _join(log_ratios)


def include_partners(layout: Layout, is_accepted: Tensor) -> Tensor:
    """Extend the acceptance of an entry to all the classes of its multinomial."""
    pieces = []
    for site, part in _parts(layout):
        piece = is_accepted[:, part]
        if site is not None:
            rows = _by_multinomial(site, piece)
            piece = rows.any(-1, keepdim=True).expand_as(rows).flatten(1)
        pieces.append(piece)
    return _join(pieces)


def _transfer(
    counts: Tensor, totals: Tensor, is_mover: Tensor, own: Transfers
) -> tuple[Tensor, Tensor]:
    """Tensors are shaped ``(chains, multinomials, entries or 1)``."""
    classes = torch.arange(counts.shape[-1] + 1, device=counts.device)
    is_other, by_count = ~pad(is_mover, [0, 1]), own.uniform < _BY_COUNT
    # The last class has no turn of its own, so it gets as many of these as all the others.
    fixed = torch.where(classes == counts.shape[-1], counts.shape[-1], 1).to(counts.dtype)

    def partner_probabilities(at: Tensor) -> Tensor:
        every = torch.cat([at, totals - at.sum(-1, keepdim=True)], -1).clamp(min=0)
        weights = torch.where(by_count, every + 1 / len(classes), fixed) * is_other
        return weights / weights.sum(-1, keepdim=True)

    # One uniform number makes all the choices. What each leaves of it is uniform again.
    uniform = torch.where(
        by_count, own.uniform / _BY_COUNT, (own.uniform - _BY_COUNT) / (1 - _BY_COUNT)
    )
    forward = partner_probabilities(counts)
    partner = (forward.cumsum(-1)[..., :-1] <= uniform).sum(-1, keepdim=True)
    is_partner = classes == partner
    probability = (forward * is_partner).sum(-1, keepdim=True)
    before = (forward * (classes < partner)).sum(-1, keepdim=True)
    uniform = ((uniform - before) / probability).clamp(0, 1)

    # The tuned scale suits a large partner. For any other, all lengths up to it are tried.
    cauchy = (uniform * (pi / 2)).tan().abs().clamp(max=_LONGEST_JUMP)
    length = torch.where(
        by_count, 1 + own.proposal_scale * cauchy, (2 + own.proposal_scale) ** uniform
    ).floor()
    change = own.sign * length
    moved = counts + change.where(is_mover, 0) - change.where(is_partner[..., :-1], 0)
    backward = (partner_probabilities(moved) * is_partner).sum(-1, keepdim=True)
    return moved, (backward / probability).log()


def _parts(layout: Layout) -> Iterator[tuple[Latent | None, slice]]:
    """The discrete entries of each site, and the site if it is multinomial."""
    start = 0
    for latent, size in zip(layout.latents, layout.free_sizes, strict=True):
        if latent.is_discrete and size:
            yield latent if latent.totals else None, slice(start, start + size)
            start += size


def _by_multinomial(site: Latent, entries: Tensor) -> Tensor:
    return entries.unflatten(1, (-1, site.free_shape[-1]))


def _join(pieces: list[Tensor]) -> Tensor:
    return torch.cat(pieces, 1)
