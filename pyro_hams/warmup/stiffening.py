"""Learn where the posterior is stiff, so that steps shrink there before they fail.

Curvature usually grows exponentially in some log scale, as it does down a funnel. The squared
force measures curvature, so its logarithm is fitted by c + log(1 + exp(w·position + b)).
"""

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.special import expit
from torch import Tensor

from pyro_hams.preconditioners.linalg import on_host

_MOST_COORDINATES = 16
_LEAST_EXPLAINED = 0.1
_FEWEST_DRAWS = 20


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

    def jacobian(weights: np.ndarray) -> np.ndarray:
        slopes = expit(design @ weights)[:, None] * design
        return np.vstack([slopes - slopes.mean(0), ridge])

    fit = least_squares(residuals, np.zeros(len(ridge)), jacobian, ftol=1e-3, max_nfev=12)
    if not 2 * fit.cost < (1 - _LEAST_EXPLAINED) * (response @ response):
        return None
    index = torch.from_numpy(chosen).to(points.device)
    weights = torch.zeros_like(centre)
    weights[index] = (points.new_tensor(fit.x[:-1]) / spread[index]).nan_to_num(0.0, 0.0, 0.0)
    return torch.cat([weights, (fit.x[-1] - weights @ centre)[None]])
