"""The models that ``pyro-hams-check-gpu`` fits, with their simulated data."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

_FEATURES, _GROUPS, _POINTS, _UNITS = 20, 100, 100, 16


def regression(features: Tensor, y: Tensor) -> None:
    """This model exercises large matrix products."""
    weights = pyro.sample("weights", dist.Normal(y.new_zeros(_FEATURES), 1.0).to_event(1))
    pyro.sample("y", dist.Bernoulli(logits=features @ weights).to_event(1), obs=y)


def hierarchy(group: Tensor, y: Tensor) -> None:
    """This model exercises the reparameterization, and scattered sums."""
    centre = pyro.sample("centre", dist.Normal(y.new_zeros(()), 2.0))
    spread = pyro.sample("spread", dist.HalfNormal(y.new_ones(())))
    effect = pyro.sample("effect", dist.Normal(centre, spread).expand([_GROUPS]).to_event(1))
    pyro.sample("y", dist.Poisson(effect[group].exp()).to_event(1), obs=y)


def gaussian_process(x: Tensor, y: Tensor) -> None:
    """This model exercises a Cholesky factorization, and the guard that checks its success."""
    scales = pyro.sample("scales", dist.LogNormal(y.new_zeros(3), 1.0).to_event(1))
    height, length_scale, noise = scales.unbind()
    covariance = (
        height * (-(x[:, None] - x).abs() / length_scale).exp() + noise.expand(len(x)).diag()
    )
    pyro.sample("y", dist.MultivariateNormal(torch.zeros_like(y), covariance), obs=y)


def large_field(y: Tensor) -> None:
    """This model exercises a sparse factor and its sweeps, on the volatility of daily returns."""
    step = pyro.sample("step", dist.HalfNormal(y.new_full((), 0.2)))
    level = pyro.sample("level", dist.Normal(torch.zeros_like(y), 10.0).to_event(1))
    pyro.factor("walk", dist.Normal(level[:-1], step).log_prob(level[1:]).sum())
    pyro.sample("y", dist.Normal(0.0, (level / 2).exp()).to_event(1), obs=y)


def network(x: Tensor, y: Tensor) -> None:
    """This model exercises trajectories. Only its fitted values are identified."""
    inner = pyro.sample("inner", dist.Normal(x.new_zeros(x.shape[1], _UNITS), 1.0).to_event(2))
    outer = pyro.sample("outer", dist.Normal(x.new_zeros(_UNITS), _UNITS**-0.5).to_event(1))
    pyro.sample("y", dist.Normal((x @ inner).tanh() @ outer, 0.5).to_event(1), obs=y)


def _list_fitted_values(draws: Mapping[str, Tensor], x: Tensor, _: Tensor) -> list[Tensor]:
    return [(x[:_UNITS] @ draws["inner"]).tanh() @ draws["outer"][..., None]]


def _list_draws(draws: Mapping[str, Tensor], *_: Tensor) -> list[Tensor]:
    return [*draws.values()]


def _simulate_regression(rows: int) -> Sequence[Tensor]:
    features = torch.randn(rows, _FEATURES)
    return features, (features @ torch.linspace(-0.5, 0.5, _FEATURES)).sigmoid().bernoulli()


def _simulate_hierarchy(rows: int) -> Sequence[Tensor]:
    group = torch.arange(max(rows // 10, _GROUPS)) % _GROUPS
    return group, torch.poisson((1 + torch.randn(_GROUPS) / 2)[group].exp())


def _simulate_curve(_: int) -> Sequence[Tensor]:
    x = torch.linspace(0, 10, _POINTS)
    return x, x.sin() + torch.randn(_POINTS) / 2


def _simulate_returns(rows: int) -> Sequence[Tensor]:
    level = (0.1 * torch.randn(max(rows // 10, 10))).cumsum(0)
    return [((level - level.mean()) / 2).exp() * torch.randn_like(level)]


def _simulate_surface(rows: int) -> Sequence[Tensor]:
    x = torch.randn(max(rows // 100, _UNITS), 3)
    return x, x[:, 0].sin() + x[:, 1].tanh() + torch.randn(len(x)) / 2


class Problem(NamedTuple):
    """A model, its data for a given ``--rows``, and the quantities on which two fits must agree."""

    model: Callable
    simulate: Callable[[int], Sequence[Tensor]]
    list_quantities: Callable[..., list[Tensor]] = _list_draws


PROBLEMS = {
    "regression": Problem(regression, _simulate_regression),
    "hierarchy": Problem(hierarchy, _simulate_hierarchy),
    "gaussian_process": Problem(gaussian_process, _simulate_curve),
    "large_field": Problem(large_field, _simulate_returns),
    "large_regression": Problem(regression, lambda rows: _simulate_regression(20 * rows)),
    "network": Problem(network, _simulate_surface, _list_fitted_values),
}
