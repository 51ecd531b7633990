"""Reference material that lies beside the checkout. Tests that need it skip without it."""

import importlib.util
import sys
from functools import cache
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_path(relative):
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}", allow_module_level=True)
    return path


@cache
def shared_module(relative):
    path = shared_path(relative)
    if str(path.parent) not in sys.path:  # Spawned workers import the models by name.
        sys.path.append(str(path.parent))
    return importlib.import_module(path.stem)
