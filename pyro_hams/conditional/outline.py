"""The graph that the whitening reads: the model's energy, with some priors written more plainly.

Nothing is sampled from this graph, so it need only resemble the model.
"""

from functools import partial
from math import isfinite
from typing import Any, NamedTuple

import torch
from pyro.distributions import ImproperUniform
from torch import Tensor
from torch import distributions as td

from pyro_hams.compiler import trace_of
from pyro_hams.compiler.graph import Graph, Node
from pyro_hams.compiler.rewriting import as_sparse_product, as_value, new_input, rebuilt
from pyro_hams.compiler.values import Value
from pyro_hams.engine.target import Target
from pyro_hams.model.density import ModelDensity, Site, evaluating, sample_sites
from pyro_hams.model.sites import is_scored

_LINKS = ([td.ExpTransform], [td.SigmoidTransform])  # Each is also its support's bijection.
_STANDARDISED = (td.Normal, td.StudentT, td.Cauchy)  # Their graphs show (x - loc) / scale already.
_DEEPEST_FACTOR = 4  # As in log(shape / (shape / exp(x)[group]))


class Outline(NamedTuple):
    position: Value
    energy: Value
    scored: set[str]  # The sites that state a prior of their own


def outline_of(target: Target, point: Tensor) -> Outline:
    """Raises ``Untraceable`` if the model cannot be recorded."""
    density, plain, scored = target.density, {}, set()
    if isinstance(density, ModelDensity):
        with evaluating(gradient=True):
            trace = density.run(point.clone().requires_grad_())[0]
            found = {s["name"]: _location_and_scale(density, s) for s in sample_sites(trace)}
        scored = {site["name"] for site in sample_sites(trace) if _has_a_prior(site)}
        plain = {k: v for k, v in found.items() if v and (v[0].requires_grad or v[1].requires_grad)}
    if target.traced and not plain:
        recorded = target.traced.traces[0]
    else:
        recorded = trace_of(partial(_energy, density, set(plain)), [point])
    graph, real = Graph(point.device), target.layout.energy_dtype
    position = new_input(graph, len(point), real)
    given = {recorded.inputs[0].node: position}
    return Outline(position, rebuilt(recorded.outputs[:1], graph, given, real, _simpler)[0], scored)


def _energy(density: Any, plain: set[str], position: Tensor) -> list[Tensor]:
    """The ``plain`` sites get a normal prior on their unconstrained coordinates."""
    with evaluating(gradient=False):
        if not plain:
            return [density(position)[0]]
        trace, total = density.run(position)
        sites = [site for site in sample_sites(trace) if "log_jacobian" in site]
        total = sum(
            (s["log_jacobian"] for s in sites if s["name"] not in plain), 0 * total.new_ones(())
        )
        for name, free in density.layout.split_position(position).items():
            if name in plain and (prior := _location_and_scale(density, trace.nodes[name])):
                total = total + td.Normal(*prior, validate_args=False).log_prob(free).sum()
                trace.nodes[name]["mask"] = False
        return [-density.log_joint(trace, total)]


def _location_and_scale(density: ModelDensity, site: Site) -> tuple[Tensor, Tensor] | None:
    """Of a latent's unconstrained coordinates, if its family has them and its graph hides them."""
    name, fn = site["name"], _without_event_dims(site["fn"])
    is_weighted = isinstance(site["scale"], Tensor) or site["scale"] != 1
    is_masked = not (site["mask"] is None or site["mask"] is True)
    if is_weighted or is_masked or name in density.call.transforms or isinstance(fn, _STANDARDISED):
        return None
    if density.layout.shapes.get(name) != site["fn"].shape():
        return None
    # The mode and the curvature there, of the logarithm and of the logit.
    if isinstance(fn, td.Gamma | td.InverseGamma):
        sign = 1 if isinstance(fn, td.Gamma) else -1
        return sign * (fn.concentration / fn.rate).log(), fn.concentration.rsqrt()
    if isinstance(fn, td.Beta):
        successes, failures = fn.concentration1, fn.concentration0
        return (successes / failures).log(), (1 / successes + 1 / failures).sqrt()
    if isinstance(fn, td.TransformedDistribution) and [*map(type, fn.transforms)] in _LINKS:
        fn = _without_event_dims(fn.base_dist)
    loc, scale = vars(fn).get("loc"), vars(fn).get("scale")
    if not (isinstance(loc, Tensor) and isinstance(scale, Tensor)):
        return None
    return (loc, scale) if fn.support is td.constraints.real else None


def _has_a_prior(site: Site) -> bool:
    fn = _without_event_dims(site["fn"])
    return is_scored({**site, "fn": fn}) and not isinstance(fn, ImproperUniform)


def _without_event_dims(fn: Any) -> Any:
    while isinstance(fn, td.Independent):
        fn = fn.base_dist
    return fn


def _simpler(node: Node) -> Value | None:
    """Drop walls, and what would hide an affine function: log(exp(x)), a cast or a callback."""
    args = [as_value(arg) for arg in node.args]
    if node.op == "where":
        for wall, other in (args[1:], args[:0:-1]):
            if wall.number is not None and not isfinite(wall.number):
                return other
    if node.op == "callback":
        return as_sparse_product(node)
    if node.op == "div" and args[0].node.op == "abs":  # As in a Laplace density
        return abs(_argument_of(args[0]) / args[1])
    if node.op == "log":
        return _logarithm(args[0])
    if node.op == "copy" and args[0].is_whole and args[0].dtype == node.dtype:
        return args[0] if args[0].node.op != "update" and node.dtype != torch.bool else None
    return None


def _argument_of(value: Value) -> Value:
    return as_value(value, as_value(value.node.args[0]).copy().node)


def _logarithm(value: Value, depth: int = _DEEPEST_FACTOR) -> Value | None:
    """Of an exponential, or of a product or a choice of entries with one in it."""
    node, args = value.node, [as_value(arg) for arg in value.node.args]
    if node.op == "exp":
        return _argument_of(value)
    if not (depth and node.dtype.is_floating_point) or node.op not in (
        "mul",
        "div",
        "copy",
        "gather",
    ):
        return None
    logs = [_logarithm(arg, depth - 1) for arg in args]
    if not any(logs):
        return None
    if node.op in ("mul", "div"):
        args = [log or abs(arg).apply("log") for log, arg in zip(logs, args, strict=True)]
    else:
        args[0] = logs[0]  # type: ignore[call-overload]
    op = {"mul": "add", "div": "sub"}.get(node.op, node.op)
    return as_value(value, node.graph.node(op, args, node.size, node.dtype))
