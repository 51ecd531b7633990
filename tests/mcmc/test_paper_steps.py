"""Single proposals equal those computed from the paper's long-form updates."""

import json
from math import log
from pathlib import Path

import pytest
import torch
from targets import AutogradPotential, chains_at

from pyro_hams.mcmc.dynamics import schemes
from pyro_hams.mcmc.dynamics.step import propose
from pyro_hams.mcmc.metrics.linear_maps import Diagonal

STEPS = json.loads(Path(__file__).with_name("paper_steps.json").read_text())
INTEGRATORS = {
    "baoab": schemes.Baoab,
    "il": schemes.Baoab,
    "gjf": schemes.Gjf,
    "bp": schemes.Bp,
    "vec": schemes.Vec,
    "aboba": schemes.Aboba,
    "spv": schemes.Spv,
    "mannella": schemes.MannellaLeapfrog,
}


def list_settings(case):
    """Return every scheme and friction that should make the proposal of this case."""
    name, eps, params = case["scheme"], case["eps"], case["params"]
    if (family := name.split("_")[0]) in INTEGRATORS:
        return [(INTEGRATORS[family](name.endswith(("rescaled", "modified"))), params["eta"])]
    eta1, eta2 = (-2 * log(params[c]) / eps for c in ("c1", "c2"))
    if family == "shifted":
        return [(schemes.ShiftedHams(eta1, None if name.endswith("_a") else params["b"]), eta2)]
    phi = params["phi"] if "free_phi" in name else None
    special_cases = {
        "hams_a": [(schemes.HamsK(), eta2)],
        "hams_no_noise": [(schemes.HamsK(), 0.0), (schemes.HamsB(), 0.0)],
        "hams_b": [(schemes.HamsB(), eta1)],
        "hams_a_default": [(schemes.HamsK(), "spectral")],
        "hams_b_default": [(schemes.HamsB(), "spectral")],
        "hams_k_default": [(schemes.HamsK(params.get("k")), "spectral")],
    }
    fixed = schemes.FixedHams(params["a1"], params["a2"], params["a3"], phi)
    return [
        *special_cases.get(name, []),
        (schemes.GeneralHams(eta1, phi), eta2),
        (fixed, "spectral"),
    ]


@pytest.mark.parametrize("case", STEPS["cases"], ids=lambda c: f"{c['scheme']}-{c['eps']}")
def test_proposal_matches_the_paper(case):
    potential = AutogradPotential(lambda x: (x**4 / 4 + x**2 / 2).sum(-1) + 0.3 * x[:, 0] * x[:, 1])
    identity = Diagonal(torch.ones(3))
    start = chains_at(potential, identity, torch.tensor([STEPS["x0"]]), torch.tensor([STEPS["u0"]]))
    for scheme, friction in list_settings(case):
        row = torch.tensor([scheme.coefficients(case["eps"], friction)])
        normal = torch.tensor(STEPS["z"])[: scheme.form.noises, None]
        proposal, energy_error = propose(scheme.form, potential, identity, start, row, normal)
        assert proposal.position[0].tolist() == pytest.approx(case["x_star"], abs=1e-10), scheme
        assert proposal.momentum[0].tolist() == pytest.approx(case["u_star"], abs=1e-10), scheme
        assert energy_error.item() == pytest.approx(case["delta_G"], abs=1e-10), scheme
