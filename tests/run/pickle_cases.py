"""The run behind the files in ``pickles``, which earlier releases wrote.

Never write those files with a later release. To add one, put the release first on ``PYTHONPATH``
and run ``python tests/run/pickle_cases.py NUMBER``.
"""

import pickle
import sys
from pathlib import Path

import torch

from pyro_hams import HAMS, VectorizedMCMC

FOLDER = Path(__file__).parent / "pickles"
DRAWS = 30

if __name__ == "__main__":
    from small_models import eight_schools, schools_data

    torch.set_default_dtype(torch.float64)
    mcmc = VectorizedMCMC(HAMS(eight_schools), DRAWS, num_chains=2, seed=0, disable_progbar=True)
    mcmc.run(*schools_data())
    (FOLDER / f"diagnostics-{sys.argv[1]}.pickle").write_bytes(pickle.dumps(mcmc.diagnostics()))
    (FOLDER / f"run-{sys.argv[1]}.pickle").write_bytes(pickle.dumps(mcmc))
