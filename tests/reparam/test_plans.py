"""Warm-up reads from a model's graph which sites to reparameterize, how sparsely, at what cost."""

from functools import partial

import hierarchies as h
import latent_field_models as m
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from reparam_cases import KINDS, plan_stages, prepare_model
from scipy.sparse import csr_array

from pyro_hams import thresholds
from pyro_hams.reparam import factor_plan, stages
from pyro_hams.reparam.block_loss import estimate_block_loss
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
        (partial(m.summed_walk, 60, 5), 5 * 60 - 15 + 60),
    ],
)
def test_the_factor_has_no_more_entries_than_the_model_calls_for(model, entries, monkeypatch):
    plan = plan_for_native_code(model, monkeypatch)
    assert (plan.elimination.pattern.num_below_diagonal, plan.dropped) == (entries, "")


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
    assert len(tied.wide) == 1 and tied.elimination.pattern.size == free.elimination.pattern.size


def test_many_wide_rows_join_the_dense_corner(monkeypatch):
    plan = plan_for_native_code(KINDS["centred process"].model, monkeypatch)
    assert (
        len(plan.wide) == 13 and not plan.has_updates and plan.elimination.pattern.widths[-1] >= 45
    )


def test_wide_rows_are_summed_in_advance_where_that_is_less_work(monkeypatch):
    plan = plan_for_native_code(partial(m.ridge, 70, 45), monkeypatch)
    assert not len(plan.wide) and not plan.dropped and plan.work < 2e5


def crossed_at_random(rows, columns, count):
    """Each observation has one row and one column, so the full factor fills in."""
    row, column = torch.from_numpy(
        np.random.default_rng(0).integers((rows, columns), size=(count, 2)).T
    )
    spreads = m.positive("spreads", 2)
    a, b = m.normal("a", rows, scale=spreads[0]), m.normal("b", columns, scale=spreads[1])
    m.observe(a[row] + b[column])


def test_blocks_are_dropped_only_where_fill_in_makes_the_factor_too_costly(monkeypatch):
    full, filling = (
        plan_for_native_code(model, monkeypatch)
        for model in (partial(m.crossed_table, 80, 60), partial(crossed_at_random, 500, 500, 5000))
    )
    assert (full.dropped, filling.dropped) == ("", "between sites")


def test_the_full_factor_is_kept_if_the_blocks_would_lose_more_than_they_save(monkeypatch):
    monkeypatch.setattr(stages, "estimate_block_loss", lambda *_: 1000)
    assert not plan_for_native_code(partial(crossed_at_random, 500, 500, 5000), monkeypatch).dropped


def test_the_loss_grows_with_the_correlation_that_is_dropped():
    def model(weight):
        a, b = (m.normal(name, 50, scale=m.positive(f"{name}_spread")) for name in "ab")
        m.observe(
            (weight * torch.linspace(0.1, 1, 50) * (a + b)).repeat(3, 1) + h.wiggle(3)[:, None]
        )

    def estimate(weight):
        target, points = prepare_model(partial(model, weight))
        form = find_stages(target, points[:2], 1e9)[0][0].plan.form
        is_link, none = np.zeros(len(form.rows.left), bool), np.zeros(0, int)
        plan = factor_plan._try_plan(form, is_link, True, np.arange(100), none, "all", np.inf)
        return estimate_block_loss(0 * points[0], plan)

    # The roots of the condition numbers are 1.0, 2.6 and 9.8.
    slight, moderate, severe = map(estimate, (0.0005, 0.5, 2.0))
    assert slight == 1 and 1.5 < moderate < 4 and 6 < severe < 15


def test_an_effect_for_each_observation_does_not_make_the_data_a_prior(monkeypatch):
    def model():
        spreads = m.positive("spreads", 3)
        rows, columns = m.normal("rows", 40, 1), m.normal("columns", 30)
        own = spreads[2] * m.normal("own", 40, 30)
        m.observe(m.normal("mean") + spreads[0] * rows + spreads[1] * columns + own)

    monkeypatch.setattr(thresholds, "MOST_FIELD_STEPS", 0)
    monkeypatch.setattr(thresholds, "NEGLIGIBLE_WORK", 0)
    monkeypatch.setattr(stages, "estimate_block_loss", lambda *_: 1)
    assert plan_for_native_code(model, monkeypatch).dropped == "between sites"


def test_values_that_depend_on_all_earlier_ones_do_not_replace_their_innovations():
    target, points = prepare_model(partial(m.arma, 70))
    (stage,), _ = find_stages(target, points[:2], 1e9)
    assert not stage.plan.form.basis.recurrences


def test_a_linear_predictor_is_not_taken_for_a_series(monkeypatch):
    """A series makes warm-up fit the transform, and so compile it, once more."""
    plan = plan_for_native_code(partial(m.three_levels, centred=False), monkeypatch)
    assert not plan.form.basis.recurrences


def test_a_known_matrix_that_was_made_in_float32_keeps_its_band(monkeypatch):
    torch.set_default_dtype(torch.float32)
    plan = plan_for_native_code(KINDS["known scale_tril"].model, monkeypatch)
    assert plan.elimination.pattern.num_below_diagonal == 29


def test_a_wide_regression_with_one_learnt_scale_keeps_only_the_diagonal(monkeypatch):
    plan = plan_for_native_code(partial(m.ridge, 20, 600), monkeypatch)
    assert plan.dropped == "between entries" and not plan.elimination.pattern.num_below_diagonal


def test_starts_that_are_equal_and_zero_hide_no_term():
    target, points = prepare_model(partial(m.recursion, 15, bounded=False))
    (stage,), _ = find_stages(target, 0 * points[:2], 1e4)
    assert stage.plan.elimination.pattern.num_below_diagonal >= 14 + 15


def regression():
    m.observe(h.wiggle(300).view(100, 3) @ m.normal("weights", 3), m.positive("noise"))


def counts_with_a_known_spread():
    rate = (m.normal("intercept") + m.normal("x", 8)).exp()
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=torch.ones(8))


def factor_model():
    m.observe(m.normal("scores", 200, 3) @ m.normal("loadings", 3, 26), m.positive("noise"))


@pytest.mark.parametrize(
    ("model", "has_field"),
    [
        (regression, False),
        (counts_with_a_known_spread, False),
        (partial(m.horseshoe, "non-centred", 40, 400), True),
        (partial(m.arma, 120), True),
        (factor_model, True),
    ],
)
def test_it_gives_up_where_no_map_would_pay(model, has_field):
    base, points = prepare_model(model)
    assert not plan_stages(base, points)[0]
    # Beside a step as costly as this, any factorization pays.
    assert bool(find_stages(base, points[:2], step_work=1e9)[0]) == has_field


def test_a_nonlinear_recursion_does_not_get_a_stage_for_each_step():
    def model():
        x, step = torch.zeros(1), m.positive("step")
        for t in range(8):
            x = m.normal(f"x_{t}", 1, loc=x.tanh(), scale=step)
            m.observe(x, name=f"y_{t}")

    assert len(plan_stages(*prepare_model(model))[0]) <= 3


@pytest.mark.parametrize(("steps", "is_accepted"), [(90, True), (150, False)])
def test_even_a_large_field_may_not_cost_hundreds_of_steps(steps, is_accepted):
    target, points = prepare_model(partial(m.on_a_lattice, "image", 20))
    (stage,), _ = find_stages(target, points[:2], 1e9)
    assert bool(find_stages(target, points[:2], stage.plan.work / steps)[0]) == is_accepted


@pytest.mark.parametrize("has_count", [False, True])
def test_beside_a_sampled_discrete_site_a_transform_may_cost_only_a_step(has_count):
    def model():
        m.on_a_lattice("image", 10)
        if has_count:
            pyro.sample("count", dist.Poisson(3.0))

    target, points = prepare_model(model, traced=True)
    points = torch.where(target.layout.is_discrete, (points / 0.3).round(), points)
    assert bool(find_stages(target, points[:2], 1e4)[0]) != has_count


def test_the_weights_of_a_large_layer_are_not_read():
    def model():
        first = m.normal("first", 1, 32, scale=m.positive("spread"))
        hidden = (h.wiggle(400)[:, None] @ first).tanh()
        m.observe((hidden @ m.normal("second", 32, 32)).tanh().sum(-1))

    found = plan_stages(*prepare_model(model))
    assert found == ([], "the latent field's terms have too many entries")


@pytest.mark.parametrize(
    ("shape", "max_entries", "is_made"),
    [
        ((40, 200), 10**6, True),
        ((40, 200), 2500, True),  # The bound on its entries is higher, so it takes two batches.
        ((40, 200), 1000, False),  # It has too many entries.
        ((2000, 10), 1000, False),  # It has few entries, but they sum too many products.
    ],
)
def test_the_precision_is_assembled_only_within_its_limits(
    shape, max_entries, is_made, monkeypatch
):
    monkeypatch.setattr(thresholds, "MAX_QUADRATIC_FORM_ENTRIES", max_entries)
    # Each row has ones in one group of ten columns.
    rows = 1.0 * (np.arange(shape[0])[:, None] % (shape[1] // 10) == np.arange(shape[1]) // 10)
    found = factor_plan._find_product_pattern(csr_array(rows), csr_array(rows))
    assert (found is not None) == is_made
    assert not is_made or np.array_equal(found.toarray(), rows.T @ rows)


def test_it_gives_up_on_too_many_entries(monkeypatch):
    assert plan_stages(*prepare_model(m.ridge))[0]
    monkeypatch.setattr(thresholds, "MAX_QUADRATIC_FORM_ENTRIES", 400)
    assert not plan_stages(*prepare_model(m.ridge))[0]


def test_a_fault_in_the_reading_is_reported_and_leaves_the_model_as_it_is(monkeypatch):
    base, points = prepare_model(h.funnel)
    found, usual_reason = find_stages(base, points[:2], step_work=1e9)
    assert found
    monkeypatch.setattr(stages, "read_quadratic_form", lambda *_: [][0])
    found, reason = find_stages(base, points[:2], step_work=1e9)
    assert not found and reason != usual_reason


def test_an_affordable_factor_gives_way_to_blocks_that_are_nearly_independent(monkeypatch):
    row, column = torch.randint(60, (2, 2000))

    def model(weights):
        spreads = m.positive("spreads", 2)
        a, b = m.normal("a", 60, scale=spreads[0]), m.normal("b", 60, scale=spreads[1])
        m.observe(a[row] + weights * b[column])

    # With equal weights, the data leave a shift from one site to the other free.
    slight, confounded = (partial(model, w) for w in (0.02 * torch.randn(2000), torch.ones(2000)))
    assert plan_for_native_code(slight, monkeypatch).dropped == "between sites"
    assert not plan_for_native_code(confounded, monkeypatch).dropped


def test_a_group_without_data_is_not_taken_for_a_hyperparameter():
    def model():
        m.observe((m.positive("spread") * m.normal("effects", 9))[torch.arange(40) % 7])

    target, points = prepare_model(model)
    assert plan_stages(target, points)[0][0].is_mapped.sum() == 9


@pytest.mark.parametrize("order", [6, 8])
def test_a_series_has_a_limited_number_of_levels(order):
    def model():
        values = m.positive("step") * m.normal("innovations", 40)
        for _ in range(order):
            values = values.cumsum(0) / 6
        m.observe(values)

    target, points = prepare_model(model)
    assert len(find_stages(target, points[:2], 1e9)[0][0].plan.form.basis.recurrences) == 6
