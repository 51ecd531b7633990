"""Record the graph that the reparameterization analyses: an approximation of the model's energy.

Some priors, such as the gamma and the beta, have a location and a scale that their log densities do
not show as ``(x - loc) / scale``. Where those are learnt, the surrogate uses a normal prior on the
unconstrained coordinates instead. Nothing is sampled from this graph, so it need only resemble the
model.
"""

from functools import partial
from typing import Any, NamedTuple

from pyro.distributions import ImproperUniform
from torch import Tensor
from torch import distributions as td

from pyro_hams.compiler.ir.graph import Graph
from pyro_hams.compiler.ir.rewriting import clone_graph, new_input
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.passes.expose_affine import expose_affine, find_weighted_logs
from pyro_hams.model.density import ModelDensity, Site, evaluation_mode, iter_sample_sites
from pyro_hams.model.sites import is_scored
from pyro_hams.target.target import Target

# Each of these transforms is also the one that unconstrains its distribution's support.
_LINKS = ([td.ExpTransform], [td.SigmoidTransform])
_STANDARDISED = (td.Normal, td.StudentT, td.Cauchy)  # Their graphs show (x - loc) / scale already.


class Surrogate(NamedTuple):
    """The input and the output of the recorded graph."""

    position: Value
    energy: Value
    scored: set[str]  # These sites state a prior of their own.
    heavy_tailed: set[str]  # The priors of these sites have polynomial tails.
    is_native: bool = False  # The model runs as machine code, so graphs made from this one may too.


def record_surrogate(target: Target) -> Surrogate:
    """Return the surrogate, or raise ``Untraceable`` if the model cannot be traced.

    Where no prior is replaced, it is a copy of a graph that the target already has.
    """
    recordings, as_normal, scored = target.model.recordings, {}, set()
    heavy_tailed = set[str]()
    density, point = recordings.density, recordings.position
    if isinstance(density, ModelDensity):
        with evaluation_mode(gradient=True):
            trace = density.run(point.clone().requires_grad_())[0]
            found = {
                s["name"]: _find_location_and_scale(density, s) for s in iter_sample_sites(trace)
            }
        scored = {site["name"] for site in iter_sample_sites(trace) if _has_a_prior(site)}
        heavy_tailed = {
            site["name"]
            for site in iter_sample_sites(trace)
            if isinstance(_unwrap_independent(site["fn"]), td.StudentT | td.Cauchy)
        }
        as_normal = {
            k: v for k, v in found.items() if v and (v[0].requires_grad or v[1].requires_grad)
        }
    if as_normal:
        recorded = recordings.record_variant(partial(_compute_energy, density, set(as_normal)))
    else:
        recorded = target.traced.traces[0] if target.traced else recordings.energy
    graph, real = Graph(point.device), target.layout.energy_dtype
    position = new_input(graph, len(point), real)
    given = {recorded.inputs[0].node: position}
    keep = find_weighted_logs(recorded.outputs[0])
    (energy,) = clone_graph(recorded.outputs[:1], graph, given, real, expose_affine, keep)
    return Surrogate(position, energy, scored, heavy_tailed, target.is_native)


def _compute_energy(density: Any, as_normal: set[str], position: Tensor) -> Tensor:
    """Compute the energy, with normal priors on the unconstrained values of ``as_normal`` sites."""
    trace, total = density.run(position)
    sites = [site for site in iter_sample_sites(trace) if "log_jacobian" in site]
    jacobians = (site["log_jacobian"] for site in sites if site["name"] not in as_normal)
    total = sum(jacobians, total.new_zeros(()))
    for name, free in density.layout.split_position(position).items():
        if name in as_normal and (prior := _find_location_and_scale(density, trace.nodes[name])):
            total = total + td.Normal(*prior, validate_args=False).log_prob(free).sum()
            trace.nodes[name]["mask"] = False
    return -density.log_joint(trace, total)


def _find_location_and_scale(density: ModelDensity, site: Site) -> tuple[Tensor, Tensor] | None:
    """Return the location and scale of a latent site's unconstrained coordinates.

    Return None if its family has none, if its graph shows them already, or if the site is scaled,
    masked, broadcast or transformed by the user.
    """
    name, fn = site["name"], _unwrap_independent(site["fn"])
    is_weighted = isinstance(site["scale"], Tensor) or site["scale"] != 1
    is_masked = not (site["mask"] is None or site["mask"] is True)
    if is_weighted or is_masked or name in density.call.transforms or isinstance(fn, _STANDARDISED):
        return None
    if density.layout.shapes.get(name) != site["fn"].shape():
        return None
    # These are Laplace approximations, for the logarithm of a gamma or an inverse gamma, and for
    # the logit of a beta.
    if isinstance(fn, td.Gamma | td.InverseGamma):
        sign = 1 if isinstance(fn, td.Gamma) else -1
        return sign * (fn.concentration / fn.rate).log(), fn.concentration.rsqrt()
    if isinstance(fn, td.Beta):
        successes, failures = fn.concentration1, fn.concentration0
        return (successes / failures).log(), (1 / successes + 1 / failures).sqrt()
    if isinstance(fn, td.TransformedDistribution) and [*map(type, fn.transforms)] in _LINKS:
        fn = _unwrap_independent(fn.base_dist)
    loc, scale = vars(fn).get("loc"), vars(fn).get("scale")
    if not (isinstance(loc, Tensor) and isinstance(scale, Tensor)):
        return None
    return (loc, scale) if fn.support is td.constraints.real else None


def _has_a_prior(site: Site) -> bool:
    fn = _unwrap_independent(site["fn"])
    return is_scored({**site, "fn": fn}) and not isinstance(fn, ImproperUniform)


def _unwrap_independent(fn: Any) -> Any:
    while isinstance(fn, td.Independent):
        fn = fn.base_dist
    return fn
