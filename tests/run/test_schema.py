"""The stored format is complete, and does not follow the names in the code."""

import dataclasses
import json
from typing import NamedTuple

import pytest
import torch

import pyro_hams
from pyro_hams.run.checkpoint import schema
from pyro_hams.run.checkpoint.fingerprint import _describe_settings
from pyro_hams.run.checkpoint.schema import SCHEMA, decode, encode


@pytest.mark.parametrize("stored", SCHEMA, ids=lambda stored: stored.name)
def test_every_field_is_stored(stored):
    kind = stored.kind
    fields = getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(kind) if f.init]
    repeated = ["window"] if stored.name == "Progress" else []  # A resumed run repeats the window.
    assert sorted([*stored.attributes.values(), *repeated]) == sorted(fields)


def test_a_renamed_type_reads_and_writes_the_old_names(monkeypatch):
    class Scaling(NamedTuple):
        widths: torch.Tensor
        added_later: int = 3

    old, arrays = encode(schema.Diagonal(torch.arange(3.0)))
    renamed = schema._declare("Diagonal", Scaling, "scale", scale="widths")
    monkeypatch.setitem(schema._BY_NAME, "Diagonal", renamed)
    monkeypatch.setitem(schema._BY_KIND, Scaling, renamed)
    read = decode(old, arrays, "cpu")
    assert (read.widths.tolist(), read.added_later) == ([0, 1, 2], 3)
    assert encode(read)[0] == old


def test_containers_survive_json_and_unknown_types_are_refused():
    tree = ({"type": (1, 2.5, "a"), "array": None}, float("inf"), ())
    assert decode(json.loads(json.dumps(encode(tree)[0])), {}, "cpu") == tree
    with pytest.raises(TypeError, match="no stored form"):
        encode(pyro_hams.TunerState(0.1))


def test_every_setting_is_in_the_fingerprint():
    settings = pyro_hams.HAMS(print)._settings
    assert len(_describe_settings(settings)) == len(dataclasses.fields(settings))


@pytest.mark.parametrize(
    ("kernel", "options", "stored"),
    [
        ("HAMS", {}, {"name": "HamsK", "k": 0}),
        ("HAMSB", {}, {"name": "HamsB"}),
        ("GeneralHAMS", {}, {"name": "GeneralHams", "position_friction": 0, "phi": None}),
        (
            "GeneralHAMS",
            {"a1": 0.5, "a2": 0.1, "a3": 1},
            {"name": "FixedHams", "a1": 0.5, "a2": 0.1, "a3": 1, "phi": None},
        ),
        ("ShiftedHAMS", {}, {"name": "ShiftedHams", "position_friction": 0, "shift": None}),
        *[
            (kernel, {}, {"name": kernel.capitalize(), "matched": False})
            for kernel in ("BAOAB", "GJF", "BP", "VEC", "ABOBA", "SPV", "Mannella")
        ],
    ],
)
def test_schemes_keep_their_stored_names(kernel, options, stored):
    settings = getattr(pyro_hams, kernel)(print, **options)._settings
    assert _describe_settings(settings)["scheme"] == stored
