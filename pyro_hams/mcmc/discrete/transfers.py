"""Proposals that move counts between two classes of a multinomial, and so keep its total.

The position holds every class but the last. When an entry has its turn, it draws a second class of
its multinomial, called its *partner*, and gains what the partner loses. The amount is as likely to
be negative as positive. No fixed partner would do, since any class may be nearly always empty. The
choice of the partner may depend on the counts, so the proposal has a Hastings ratio.
"""

from collections.abc import Iterator
from math import pi
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_hams.model.layout import Latent, Layout

# With this probability the partner is drawn in proportion to its count, which finds the few
# occupied classes among many empty ones. The Hastings ratio seldom lets such a partner be emptied,
# so at other times the partner is drawn regardless of its count.
_BY_COUNT = 0.5
_LONGEST_JUMP = 64.0  # This multiple of the proposal scale keeps the tangent finite.


class Transfers(NamedTuple):
    """The noise and the scale for each discrete entry. Only those of multinomials are used."""

    sign: Tensor
    uniform: Tensor
    proposal_scale: Tensor


def has_transfers(layout: Layout) -> bool:
    """Return whether any latent site is a multinomial with counts that can move."""
    return any(latent.totals and latent.free_shape.numel() for latent in layout.latents)


def draw_transfers(layout: Layout, ratio: Tensor, proposal_scale: Tensor) -> Transfers:
    """Split the Cauchy noise ``ratio`` into its sign and its angle, which are independent."""
    uniform = ratio.to(layout.energy_dtype).abs().atan() * (2 / pi)
    return Transfers(ratio.sign(), uniform, proposal_scale)


def mark_tuned_entries(layout: Layout, transfers: Transfers, is_new: Tensor) -> Tensor:
    """Return which entries adapt their proposal scale in this step.

    Outside multinomials they are those in ``is_new``. Within one, only transfers with a partner
    drawn by its count adapt, since those with mostly empty classes would shrink every scale.
    """
    by_count = transfers.uniform < _BY_COUNT
    return _join([(by_count if site else is_new)[:, part] for site, part in _iterate_sites(layout)])


def propose_transfers(
    layout: Layout, transfers: Transfers, values: Tensor, trial: Tensor, has_turn: Tensor
) -> tuple[Tensor, Tensor]:
    """Return ``trial`` with new counts for the multinomials, and each entry's log Hastings ratio.

    At most one entry of a multinomial has its turn, since they all share their terms.
    """
    trials, log_ratios = [], []
    for site, part in _iterate_sites(layout):
        if site is None:
            trials.append(trial[:, part])
            log_ratios.append(torch.zeros_like(trial[:, part]))
            continue
        counts, is_mover, *noise = (
            _split_multinomials(site, each[:, part]) for each in (values, has_turn, *transfers)
        )
        draw = Transfers(*(each.where(is_mover, 0).sum(-1, keepdim=True) for each in noise))
        totals = draw.uniform.new_tensor(site.totals)[:, None]
        moved, log_ratio = _transfer(counts.to(totals.dtype), totals, is_mover, draw)
        trials.append(moved.to(values.dtype).flatten(1))
        log_ratios.append(log_ratio.to(values.dtype).where(is_mover, 0).flatten(1))
    return _join(trials), _join(log_ratios)


def include_partners(layout: Layout, is_accepted: Tensor) -> Tensor:
    """Extend the acceptance of an entry to all the classes of its multinomial."""
    pieces = []
    for site, part in _iterate_sites(layout):
        piece = is_accepted[:, part]
        if site is not None:
            rows = _split_multinomials(site, piece)
            piece = rows.any(-1, keepdim=True).expand_as(rows).flatten(1)
        pieces.append(piece)
    return _join(pieces)


def _transfer(
    counts: Tensor, totals: Tensor, is_mover: Tensor, draw: Transfers
) -> tuple[Tensor, Tensor]:
    """Return the proposed counts and the log Hastings ratio for each multinomial of a site.

    ``is_mover`` marks the entry whose turn it is, and ``draw`` holds that entry's noise and scale.
    Tensors are shaped ``(chains, multinomials, entries or 1)``.
    """
    classes = torch.arange(counts.shape[-1] + 1, device=counts.device)
    is_other, by_count = ~pad(is_mover, [0, 1]), draw.uniform < _BY_COUNT
    # The last class has no turn of its own, so it has as much weight as all the others together.
    fixed_weights = torch.where(classes == counts.shape[-1], counts.shape[-1], 1).to(counts.dtype)

    def partner_probabilities(at: Tensor) -> Tensor:
        all_counts = torch.cat([at, totals - at.sum(-1, keepdim=True)], -1).clamp(min=0)
        weights = torch.where(by_count, all_counts + 1 / len(classes), fixed_weights) * is_other
        return weights / weights.sum(-1, keepdim=True)

    # One uniform number makes all the choices. After each, it is rescaled to be uniform again.
    uniform = torch.where(
        by_count, draw.uniform / _BY_COUNT, (draw.uniform - _BY_COUNT) / (1 - _BY_COUNT)
    )
    forward = partner_probabilities(counts)
    partner = (forward.cumsum(-1)[..., :-1] <= uniform).sum(-1, keepdim=True)
    is_partner = classes == partner
    probability = (forward * is_partner).sum(-1, keepdim=True)
    before = (forward * (classes < partner)).sum(-1, keepdim=True)
    uniform = ((uniform - before) / probability).clamp(0, 1)

    # The tuned scale suits a partner with a large count. For a partner that is drawn regardless of
    # its count, the length is log-uniform up to about that scale.
    cauchy = (uniform * (pi / 2)).tan().abs().clamp(max=_LONGEST_JUMP)
    length = torch.where(
        by_count, 1 + draw.proposal_scale * cauchy, (2 + draw.proposal_scale) ** uniform
    ).floor()
    change = draw.sign * length
    moved = counts + change.where(is_mover, 0) - change.where(is_partner[..., :-1], 0)
    backward = (partner_probabilities(moved) * is_partner).sum(-1, keepdim=True)
    return moved, (backward / probability).log()


def _iterate_sites(layout: Layout) -> Iterator[tuple[Latent | None, slice]]:
    """Yield each discrete site, or None if it is not multinomial, and the slice of its entries."""
    start = 0
    for latent, size in zip(layout.latents, layout.free_sizes, strict=True):
        if latent.is_discrete and size:
            yield latent if latent.totals else None, slice(start, start + size)
            start += size


def _split_multinomials(site: Latent, entries: Tensor) -> Tensor:
    """Reshape a site's entries to ``(chains, multinomials, classes - 1)``."""
    return entries.unflatten(1, (-1, site.free_shape[-1]))


def _join(pieces: list[Tensor]) -> Tensor:
    return torch.cat(pieces, 1)
