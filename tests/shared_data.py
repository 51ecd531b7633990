"""Data sets and reference moments that are not distributed with this repository.

They lie in ``../shared``, beside the checkout. A test that needs one skips without it.
"""

import json
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def read_or_skip(relative):
    """Return the contents of a JSON file, or skip the rest of the calling test."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}")
    return json.loads(path.read_text())
