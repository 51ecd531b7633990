"""Warm-up reads from a model's graph which sites to reparameterize, how sparsely, at what cost."""

from functools import partial

import hierarchies as h
import latent_field_models as m
import pyro
import pyro.distributions as dist
import pytest
import torch
from reparam_cases import KINDS, plan_stages, prepare_model

from pyro_hams.reparam import stages
from pyro_hams.reparam.stages import find_stages

SITE, PRECISION = "by site", "by precision"


def plan_for_native_code(model, monkeypatch):
    """Return the first stage's plan as the LLVM back end would have it, without compiling."""
    target, points = prepare_model(model)
    monkeypatch.setattr(type(target), "is_native", True)
    return plan_stages(target, points)[0][0].plan


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (h.groups, {"effect": SITE}),
        (h.correlated, {"pair": SITE}),
        (h.non_centred, {"row": SITE, "column": SITE}),
        (partial(m.crossed_table, 40, 30), {"row": SITE, "column": SITE}),
        (partial(m.ridge, 200, 20), {"weights": SITE}),
        (m.noise_for_each_group, {"effect": SITE, "noise": SITE}),
        (partial(h.walk, 8), {"level": PRECISION}),
        (h.field, {"smooth": PRECISION, "own": SITE}),
        (m.summed_walk, {"steps": PRECISION}),
        (h.with_a_known_correlation, {"level": PRECISION}),
        (m.flat_potential, {"all": PRECISION}),
    ],
)
def test_how_each_site_is_described(model, expected):
    found, _ = plan_stages(*prepare_model(model))
    assert {site: how for stage in found for site, how in stage.sites.items()} == expected


@pytest.mark.parametrize(
    ("model", "entries"),
    [
        (h.funnel, 0),
        (m.three_levels, 21),  # A tree has no fill-in.
        (partial(m.design_matrix, 200), 200),
        (partial(m.varying_slopes, "matmul", 50, 2), 50 * (1 + 2 * 2) + 1),
        (partial(h.walk, 300, 2), 2 * 300 - 3),
        *[(KINDS[f"known {form}"].model, 29) for form in ("scale_tril", "covariance_matrix")],
        (KINDS["known precision_matrix"].model, 29),
        # These count the series' band, and then the row of its first value or its mean.
        (partial(m.summed_walk, 300), 299 + 300),
        (partial(m.summed_walk, 300, 2), 2 * 300 - 3 + 300),
        (partial(m.recursion, 60, 2, in_place=True), 2 * 60 - 3 + 60),
        (partial(m.short_series, 20, 8), 20 * (7 + 8)),
    ],
)
def test_the_factor_has_no_more_entries_than_the_model_calls_for(model, entries, monkeypatch):
    plan = plan_for_native_code(model, monkeypatch)
    assert (len(plan.elimination.rows), plan.elimination.dense, plan.dropped) == (entries, 0, "")


@pytest.mark.parametrize(
    "model",
    [
        m.local_trend,
        partial(m.seasonal, "sums"),
        partial(m.walk_in_several_dimensions, "summed"),
        partial(m.varying_slopes, "einsum"),
    ],
)
def test_ten_times_the_size_takes_ten_times_the_work(model, monkeypatch):
    small, large = (plan_for_native_code(partial(model, count=n), monkeypatch) for n in (100, 1000))
    assert not large.dropped and large.work < 11 * small.work


def test_a_soft_sum_to_zero_is_one_update_and_no_dense_block(monkeypatch):
    tied, free = (
        plan_for_native_code(partial(m.on_a_lattice, f, 8), monkeypatch) for f in ("pairs", "image")
    )
    assert len(tied.wide) == 1 and tied.elimination.num_terms == free.elimination.num_terms


def test_a_wide_regression_with_one_learnt_scale_keeps_only_the_diagonal(monkeypatch):
    plan = plan_for_native_code(partial(m.ridge, 20, 600), monkeypatch)
    assert plan.dropped == "between entries" and not plan.elimination.num_terms


def test_starts_that_are_equal_and_zero_hide_no_term():
    target, points = prepare_model(partial(m.recursion, 15, bounded=False))
    (stage,), _ = find_stages(target, 0 * points[:2], 1e4)
    assert len(stage.plan.elimination.rows) >= 14 + 15


def regression():
    m.observe(h.wiggle(300).view(100, 3) @ m.normal("weights", 3), m.positive("noise"))


def counts_with_a_known_spread():
    rate = (m.normal("intercept") + m.normal("x", 8)).exp()
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=torch.ones(8))


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (regression, "no other coordinates"),
        (counts_with_a_known_spread, "no other coordinates"),
        (partial(m.horseshoe, "non-centred", 40, 400), "a factor would take over"),
        (partial(m.arma, 120), "a factor would take over"),
    ],
)
def test_it_gives_up_where_no_map_would_pay(model, reason):
    found, why = plan_stages(*prepare_model(model))
    assert not found and why.startswith(reason)


def test_it_gives_up_on_too_many_entries(monkeypatch):
    monkeypatch.setattr("pyro_hams.reparam.affine.MAX_ENTRIES", 400)
    assert plan_stages(*prepare_model(m.ridge)) == (
        [],
        "the latent field's terms have too many entries",
    )


def test_a_fault_in_the_reading_is_reported_and_leaves_the_model_as_it_is(monkeypatch):
    monkeypatch.setattr(stages, "read_quadratic_form", lambda *_: [][0])
    found, why = plan_stages(*prepare_model(h.funnel))
    assert not found and why.startswith("reading the graph raised IndexError")
