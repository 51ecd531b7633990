import signal

import pyro
import pytest
import torch

from pyro_hams.diagnostics import slow_path

# A shell's background jobs ignore SIGINT, and the tests of Ctrl-C would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def clean_state():
    """Give each test float64, an empty parameter store and a fixed seed."""
    torch.set_default_dtype(torch.float64)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def no_run_is_long(monkeypatch):
    """Whether the notice about a long run is due would depend on the machine's speed."""
    monkeypatch.setattr(slow_path, "LONG_RUN_SECONDS", float("inf"))
