"""A fixed transform that shortens the long tails of sparse simplex entries.

Under a Dirichlet prior of concentration c, the logit of an entry that no data support has an
exponential tail of length 1/c, beside a sharply curved region of width one near zero. That region
limits the step size, so the tail is slow to cross, and a learnt c turns it into a funnel. ``x =
knee * sinh(u / knee)`` is near the identity in the curved region and makes the tail logarithmic, so
that a change of c only shifts it.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.distributions import Dirichlet

from pyro_hams.compiler.ir.rewriting import gather
from pyro_hams.compiler.ir.sparse_program import scatter
from pyro_hams.compiler.ir.values import Value
from pyro_hams.model.density import ModelDensity, evaluation_mode, unwrap
from pyro_hams.target.target import Target

_KNEE = 3.0  # The knee is in logits. Data seldom put the curved region further out than this.


class SinhTransform(NamedTuple):
    """The transform, for these ``coordinates`` of a position."""

    coordinates: np.ndarray
    sites: dict[str, str]  # This describes each transformed site, as ``Stage.sites`` does.

    @property
    def summary(self) -> tuple[str, str]:
        """The choice and the reason for it, as the decision log reports them."""
        choice = ", ".join(f"{site} {how}" for site, how in self.sites.items())
        return choice, f"the tails of {len(self.coordinates)} sparse shares are drawn in"

    def forward(self, position: Value) -> tuple[Value, Value]:
        """Return the position with these coordinates mapped, and log |dx/du|."""
        up = (gather(position, self.coordinates) / _KNEE).apply("exp")
        mapped = scatter(position, self.coordinates, _KNEE / 2 * (up - 1 / up))
        return mapped, ((up + 1 / up) / 2).apply("log").reduce("sum")

    def inverse(self, position: Value) -> Value:
        result = gather(position, self.coordinates) / _KNEE
        return scatter(position, self.coordinates, _KNEE * result.apply("asinh"))


def find_sinh_transform(
    target: Target, point: Tensor, is_field: np.ndarray
) -> SinhTransform | None:
    """Return a transform for the Dirichlet sites whose concentration is learnt or below one.

    Coordinates in a latent field are left out. The result is None if no coordinate remains.
    """
    density, layout = target.density, target.layout
    # A simplex has fewer coordinates than entries, so equal sizes show that the model has none, and
    # it need not be run.
    if not isinstance(density, ModelDensity) or layout.sizes == layout.free_sizes:
        return None
    with evaluation_mode(gradient=True):
        trace = density.run(point.clone().requires_grad_())[0]
    priors = (unwrap(trace.nodes[name]["fn"]) for name in layout.shapes)
    is_sparse = [
        isinstance(fn, Dirichlet)
        and name not in density.call.transforms
        and (fn.concentration.requires_grad or bool((fn.concentration < 1).any()))
        for name, fn in zip(layout.shapes, priors, strict=True)
    ]
    is_selected = np.repeat(is_sparse, layout.free_sizes) & ~is_field
    sites = dict.fromkeys(layout.find_sites_at(point.new_tensor(is_selected).bool()), "by site")
    return SinhTransform(np.flatnonzero(is_selected), sites) if sites else None
