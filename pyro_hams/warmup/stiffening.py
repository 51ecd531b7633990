"""Learn where the posterior is stiff, so that steps shrink there before they fail.

Curvature usually grows exponentially in some log scale, as it does down a funnel. The squared
force measures curvature, so its logarithm is fitted by c + log(1 + exp(w·position + b)).
"""

import numpy as np
import torch
from torch import Tensor

from pyro_hams.preconditioners.linalg import on_host

_MOST_COORDINATES = 16
_LEAST_EXPLAINED = 0.1
_FEWEST_DRAWS = 20
_ITERATIONS = 8


def fit_stiffening(points: Tensor, forces: Tensor, effective: float) -> Tensor | None:
    """Return w and then b, or None if position says little about the force."""
    response = on_host(forces).clamp(min=float(forces.median()) / 4).log().numpy()
    centre, spread = points.mean(0), points.std(0)
    scores = on_host(((points - centre) / spread).nan_to_num(0.0, 0.0, 0.0)).numpy()
    effective = min(effective, len(points))
    if effective < _FEWEST_DRAWS or not np.isfinite(response).all():
        return None
    response = response - response.mean()
    relevance = np.abs(response @ scores)
    chosen = np.argsort(-relevance, kind="stable")[: min(_MOST_COORDINATES, int(effective / 8))]
    design = np.column_stack([scores[:, chosen], np.ones(len(scores))])
    # Priors of unit width on w and width 2 on b, weighed against the independent draws.
    ridge = np.diag([1.0] * len(chosen) + [0.5]) * response.std() * (len(scores) / effective) ** 0.5

    def residuals(weights: np.ndarray) -> np.ndarray:
        fitted = np.logaddexp(0, design @ weights)
        return np.concatenate([fitted - fitted.mean() - response, ridge @ weights])

    weights = np.zeros(len(ridge))
    errors = residuals(weights)
    for _ in range(_ITERATIONS):  # Gauss and Newton's, which spares the import of scipy.optimize
        slopes = (1 + np.tanh(design @ weights / 2))[:, None] / 2 * design
        jacobian = np.vstack([slopes - slopes.mean(0), ridge])
        step = np.linalg.lstsq(jacobian.T @ jacobian, jacobian.T @ errors, rcond=None)[0]
        trials = [weights - share * step for share in (1, 0.3, 0.1, 0)]
        weights = min(trials, key=lambda trial: np.square(residuals(trial)).sum())
        errors = residuals(weights)
    if not errors @ errors < (1 - _LEAST_EXPLAINED) * (response @ response):
        return None
    index = torch.from_numpy(chosen).to(points.device)
    fitted = torch.zeros_like(centre)
    fitted[index] = (points.new_tensor(weights[:-1]) / spread[index]).nan_to_num(0.0, 0.0, 0.0)
    return torch.cat([fitted, (weights[-1] - fitted @ centre)[None]])
