"""A bad argument raises an error at construction, and the message names it."""

import inspect

import pytest
import torch
from pyro.infer import HMC, NUTS
from running import run
from small_models import heights, normal_mean

from pyro_hams import BAOAB, HAMS, FixedPreconditioner, ModelError, VectorizedMCMC


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("step_size", value) for value in (0, -0.1, 1.01, float("nan"), "big", True)],
        *[("target_accept_prob", value) for value in (0, 1, 80)],
        *[("friction", value) for value in (-1, "none", None)],
        *[("preconditioner", value) for value in ("full", None, torch.eye(2))],
        *[("steps_per_draw", value) for value in (0, 1.5, "many")],
        *[("max_tree_depth", value) for value in (0, 2.5, None, True)],
        *[("reparameterize", value) for value in ("auto", None, ["theta"], torch.ones(2))],
        ("k", -1),
        ("metropolis", "no"),
        ("jit_compile", "auto"),
        ("adapt_step_size", None),
        ("max_plate_nesting", -1),
        ("init_strategy", "median"),
        ("tuner", 0.5),
        ("potential_fn", sum),
    ],
)
def test_a_bad_kernel_argument(name, value):
    with pytest.raises(ValueError, match=name):
        HAMS(normal_mean, **{name: value})


@pytest.mark.parametrize("rival", [HMC, NUTS])
def test_every_argument_of_pyros_kernels_is_accepted(rival):
    defaults = {name: p.default for name, p in inspect.signature(rival).parameters.items()}
    assert HAMS(**{**defaults, "model": normal_mean}).step_size == defaults["step_size"]


def test_messages_give_the_valid_values():
    with pytest.raises(ValueError, match="exactly one of model and potential_fn"):
        HAMS()
    with pytest.raises(ValueError, match="'diagonal', 'dense', 'low_rank', 'banded'"):
        HAMS(normal_mean, preconditioner="full")
    with pytest.raises(ValueError, match=r"\(0, 2\)"):
        BAOAB(normal_mean, rescaled=True, step_size=2)
    with pytest.raises(ValueError, match="spectral"):
        BAOAB(normal_mean, step_size=1.5, friction="spectral")
    with pytest.raises(ValueError, match="full_mass"):
        HAMS(normal_mean, full_mass=True, preconditioner="diagonal")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("num_samples", 0),
        ("warmup_steps", -1),
        ("num_chains", 2.0),
        ("seed", -1),
        ("num_groups", 5),
        ("checkpoint", True),
        ("executor", "dask"),
        ("hook_fn", "print"),
        ("initial_params", {"loc": torch.zeros(3)}),
    ],
)
def test_a_bad_driver_argument(name, value):
    with pytest.raises(ValueError, match=name):
        VectorizedMCMC(HAMS(normal_mean), **{"num_samples": 10, name: value})


def test_the_driver_needs_one_of_our_kernels():
    with pytest.raises(TypeError, match="kernel must be from pyro_hams"):
        VectorizedMCMC(NUTS(normal_mean), 10)


def test_arguments_that_do_not_fit_the_model():
    with pytest.raises(ValueError, match="dimension 2, but the model has 1"):
        run(HAMS(normal_mean, preconditioner=FixedPreconditioner.from_precision([1, 1])), heights())
    for start, text in [
        ({"lock": torch.zeros(4)}, "'lock'"),
        ({"loc": torch.zeros(4, 2)}, "shape"),
    ]:
        with pytest.raises(ValueError, match=text):
            run(HAMS(normal_mean), heights(), initial_params=start)
    with pytest.raises(ModelError, match="initial_params"):
        run(HAMS(normal_mean), heights(), initial_params={"loc": torch.full((4,), torch.inf)})
