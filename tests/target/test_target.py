"""A target is the model behind its transforms, and all of a run's targets share its recordings."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target

from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.compiler import is_recording
from pyro_hams.target.backend import Backend


def counted_groups():
    spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
    count = pyro.sample("count", dist.Poisson(2.0))
    with pyro.plate("groups", 6):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
        pyro.sample("y", dist.Normal(effect + count, 1.0), obs=torch.arange(6.0))


def make_coordinates(model, traced):
    base, start = prepare_target(model, traced=traced)
    points = start + 0.1 * torch.randn(3, len(start)) * ~base.layout.is_discrete
    return Coordinates(base, points[:2], 0), points


@pytest.mark.parametrize("is_reparameterized", [False, True])
def test_conditioning_holds_the_discrete_values_and_changes_nothing_else(is_reparameterized):
    coordinates, points = make_coordinates(counted_groups, traced=False)
    target = coordinates.target(
        coordinates.make_reparam([points] * 2) if is_reparameterized else None
    )
    view, continuous = target.condition_on_discrete(points[0]), target.layout.continuous_part
    energy, gradient = target(points)
    torch.testing.assert_close(view(continuous(points)), (energy, continuous(gradient)))
    torch.testing.assert_close(view.energy(continuous(points)), energy)
    in_model = view.to_model(continuous(points))
    torch.testing.assert_close(target.model.energy(in_model.position) - in_model.log_det, energy)
    torch.testing.assert_close(view.from_model(in_model.position), continuous(points))
    assert view.max_scale.tolist() == [1 if is_reparameterized else torch.inf] * 6 + [torch.inf]


@pytest.mark.parametrize("traced", [False, True])
def test_one_recording_serves_the_gibbs_blocks_and_the_reparameterization(traced):
    recordings = []

    def model():
        recordings.append(is_recording())
        counted_groups()

    coordinates, _ = make_coordinates(model, traced)
    recordings.clear()
    assert coordinates.stages and coordinates.base.gibbs_blocks.terms
    assert sum(recordings) == (0 if traced else 1)


def test_the_reparameterization_is_read_as_if_nothing_had_fallen_back():
    coordinates, _ = make_coordinates(counted_groups, traced=True)
    model = coordinates.base.model
    snapshot, work = model.take_snapshot(), model.work
    model.traced.fallback.reason = "no code"
    model.fall_back(Backend("python"))
    assert model.work > work == snapshot.work and snapshot.is_native
    assert coordinates.stages
