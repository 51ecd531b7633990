"""Handle sites that ask to be left out of traces, such as the one ``ConjugateReparam`` draws.

Pyro's NUTS redraws such a site at each evaluation, which is correct only if the density does not
depend on the draw. Here every latent is part of the position, so the posterior is correct whatever
guide the reparameterizer was given.
"""

from typing import Any

import torch
from pyro.poutine.messenger import Messenger

from pyro_hams.model.distribution_utils import find_widest_parameter
from pyro_hams.model.sites import Site
from pyro_hams.model.transforms.supports import find_interior_point

_ORIGINAL_SITE = "as_written"


class KeepEverySite(Messenger):
    """Undoes ``ConjugateReparam``, and makes any other untraced site an ordinary one.

    ``ConjugateReparam`` draws from an updated distribution, and corrects for that with a weight.
    The weight would be lost whenever the model is simulated, so the site gets its prior back.
    """

    def __init__(self) -> None:
        super().__init__()
        self._watcher = _ReparameterizedSiteWatcher()

    def _pyro_get_init_messengers(self, message: dict[str, Any]) -> None:
        # Pyro shows each site to these messengers just before it reparameterizes the site.
        message["value"] = [*(message["value"] or ()), self._watcher]

    def _pyro_sample(self, site: Site) -> None:
        original = self._watcher.site
        if _ORIGINAL_SITE in site:
            _restore_prior(site)
        elif site["infer"].get("_do_not_trace"):
            if original is not None and site["name"].endswith(f"{original['name']}_updated"):
                _skip_update(site, original)
            else:
                site["infer"] = {**site["infer"], "_do_not_trace": False}


class _ReparameterizedSiteWatcher(Messenger):
    """Remembers the site that Pyro is about to reparameterize."""

    site: Site | None = None

    def _pyro_sample(self, site: Site) -> None:
        self.site = site


def _skip_update(update: Site, original: Site) -> None:
    """Hide the updated site from all other handlers, and save the original for ``_restore_prior``.

    The update gets a placeholder value, which enters only the weight that is later discarded.
    """
    if update["value"] is None:
        like = find_widest_parameter(original["fn"])
        update["value"] = find_interior_point(
            update["fn"], torch.empty(0) if like is None else like
        )
    update["stop"] = True
    written = {key: original[key] for key in ("fn", "value", "is_observed")}
    original[_ORIGINAL_SITE] = written, update["value"]


def _restore_prior(site: Site) -> None:
    """Give the site its original distribution back.

    Changes made by handlers outside the reparameterizer are kept: a plate's shape, or a given
    value.
    """
    written, placeholder = site.pop(_ORIGINAL_SITE)
    site["fn"] = written["fn"].expand(site["fn"].batch_shape)
    if site["value"] is placeholder:
        site.update(value=written["value"], is_observed=written["is_observed"])
