"""A torch or a Pyro whose internals have changed is reported, and a working one is not."""

import re
import sys
import warnings
from contextlib import nullcontext

import pyro
import pyro.distributions as dist
import pytest
import torch
from running import DRIVERS, report, run
from torch.distributions import bernoulli, binomial, categorical, normal, transforms, utils
from torch.overrides import TorchFunctionMode

from pyro_hams import HAMS, SamplingWarning, to_arviz
from pyro_hams.compiler import Function, Untraceable
from pyro_hams.compiler.tracing import dispatch_mode
from pyro_hams.compiler.tracing.self_check import check_recorder
from pyro_hams.target.compatibility import warn_if_corrections_fail, warn_if_recorder_is_broken

VERSION = re.escape(torch.__version__)


def move_the_dispatch_mode(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch.utils._python_dispatch", None)
    monkeypatch.delitem(sys.modules, "pyro_hams.compiler.tracing.dispatch_mode")
    monkeypatch.delitem(sys.modules, "pyro_hams.compiler.tracing.recorder", raising=False)


def remove_a_function(monkeypatch):
    monkeypatch.delattr(torch.func, "debug_unwrap")


def disable(mode, monkeypatch):
    monkeypatch.setattr(mode, "__enter__", lambda self: self)
    monkeypatch.setattr(mode, "__exit__", lambda self, *error: None)


def disable_dispatch_modes(monkeypatch):
    disable(dispatch_mode.DispatchMode, monkeypatch)


def disable_function_modes(monkeypatch):
    disable(TorchFunctionMode, monkeypatch)


def hide_backward_passes_from_function_modes(monkeypatch):
    """After this change every value is still right, and only a branch in a hook goes unseen."""
    grad = torch.autograd.grad

    def unwatched(*args, **kwargs):
        with torch._C.DisableTorchFunction():
            return grad(*args, **kwargs)

    monkeypatch.setattr(torch.autograd, "grad", unwatched)


@pytest.mark.parametrize(
    "change_torch",
    [
        move_the_dispatch_mode,
        remove_a_function,
        disable_dispatch_modes,
        disable_function_modes,
        hide_backward_passes_from_function_modes,
    ],
)
def test_a_broken_recorder_is_reported_and_not_used(change_torch, monkeypatch):
    check_recorder()  # An earlier success must not hide the change.
    with monkeypatch.context() as changes:
        change_torch(changes)
        with pytest.warns(UserWarning, match=f"torch {VERSION} .* slower.* install .* torch 2.9"):
            warn_if_recorder_is_broken()
        with pytest.raises(Untraceable, match=f"does not work under torch {VERSION}"):
            Function(lambda x: (x + 1,), torch.ones(2))
    check_recorder()  # Nor must a failure outlast its cause.


def rename_the_clamp_of_probabilities(family):
    def change(monkeypatch):
        def clip(probs):
            eps = torch.finfo(probs.dtype).eps
            return probs.clip(eps, 1 - eps)

        def to_logits(probs, is_binary=False):
            clipped = clip(probs)
            return clipped.log() - (-clipped).log1p() if is_binary else clipped.log()

        monkeypatch.setattr(family, "probs_to_logits", to_logits)

    return change


def rename_the_clamp_of_a_transform(monkeypatch):
    monkeypatch.setattr(transforms, "_clipped_sigmoid", lambda x: x.sigmoid().clip(max=1 - 1e-16))


def convert_numbers_before_broadcasting(monkeypatch):
    def broadcast_all(*values):
        dtype = next((value.dtype for value in values if torch.is_tensor(value)), None)
        return utils.broadcast_all(*(torch.as_tensor(value, dtype=dtype) for value in values))

    monkeypatch.setattr(normal, "broadcast_all", broadcast_all)


def remove_a_class(monkeypatch):
    monkeypatch.delattr(dist, "Binomial")


@pytest.mark.parametrize(
    ("change_torch", "cures"),
    [
        (rename_the_clamp_of_probabilities(bernoulli), ["logits"]),
        (rename_the_clamp_of_probabilities(binomial), ["logits"]),
        (rename_the_clamp_of_probabilities(categorical), ["logits"]),
        (remove_a_class, ["logits"]),
        (rename_the_clamp_of_a_transform, ["float64"]),
        (convert_numbers_before_broadcasting, [".double()"]),
        (disable_function_modes, ["logits", "float64", ".double()", "torch.stack"]),
    ],
)
def test_exactly_the_corrections_that_fail_are_reported(change_torch, cures, monkeypatch):
    change_torch(monkeypatch)
    with pytest.warns(SamplingWarning, match=f"may be wrong.* torch {VERSION} with Pyro") as caught:
        warn_if_corrections_fail()
    (message,) = (str(each.message) for each in caught if each.category is SamplingWarning)
    assert re.findall(r"logits|float64|\.double\(\)|torch\.stack", message) == cures


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "context",
    [
        nullcontext,
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
    ids=["plain", "no_grad", "inference_mode", "autocast", "another default device"],
)
def test_the_installed_torch_is_not_reported_whatever_the_callers_modes(context, dtype):
    torch.set_default_dtype(dtype)
    generator = torch.get_rng_state()
    with warnings.catch_warnings(), context():
        warnings.simplefilter("error")
        warn_if_recorder_is_broken()
        warn_if_corrections_fail()
    assert torch.equal(torch.get_rng_state(), generator)


def traceable():
    pyro.sample("x", dist.Normal(0.0, 1.0))


def untraceable():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("nothing", torch.tensor(0 * float(x.detach())))


def fit(model, driver="vectorized", **options):
    """Return a run, and its warnings about the installed torch."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mcmc = run(HAMS(model, **options), driver=driver, draws=10, warmup=10, chains=1)
    return mcmc, [str(each.message) for each in caught if torch.__version__ in str(each.message)]


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_run_warns_once_of_a_broken_recorder_and_goes_on(driver, monkeypatch):
    move_the_dispatch_mode(monkeypatch)
    mcmc, (message,) = fit(traceable, driver)
    assert "No model can be compiled" in message
    assert report(mcmc, "execution path")["name"] == "python"
    assert to_arviz(mcmc).posterior["x"].shape == (1, 10)


def test_a_run_that_asks_for_no_compiling_is_not_warned_of_the_recorder(monkeypatch):
    move_the_dispatch_mode(monkeypatch)
    assert not fit(traceable, jit_compile=False)[1]


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_run_warns_once_of_failed_corrections(driver, monkeypatch):
    convert_numbers_before_broadcasting(monkeypatch)
    (message,) = fit(traceable, driver)[1]
    assert "The posterior may be wrong" in message


@pytest.mark.parametrize(("model", "path"), [(traceable, "compiled"), (untraceable, "python")])
def test_a_working_torch_is_not_blamed_for_the_back_end(model, path):
    mcmc, messages = fit(model)
    assert not messages and report(mcmc, "execution path")["name"] == path
