import pyro
import pytest
import torch


@pytest.fixture(autouse=True)
def clean_state():
    """Give each test float64, an empty parameter store and a fixed seed."""
    torch.set_default_dtype(torch.float64)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    yield
    torch.set_default_dtype(torch.float32)
