"""Series whose steps a hyperparameter, the knob, can switch off, with the knob's exact posterior.

Given the knob, the level is linear in standard normal moves, so the data are jointly normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch

DAYS = 30
# With this many readings a day, a step costs enough for a map to pay beside a discrete site.
READINGS = 40


def days():
    return torch.arange(float(DAYS))


class Case(NamedTuple):
    make_prior: Callable
    grid: np.ndarray  # Evenly spaced values of the knob that hold all its mass
    compute_level: Callable  # It takes the knob, and moves along the last dimension.
    signal: np.ndarray

    @property
    def daily_means(self):
        return torch.tensor((self.signal + np.random.default_rng(0).normal(size=DAYS)).tolist())

    def model(self):
        knob = pyro.sample("knob", self.make_prior(), infer={"enumerate": None})
        moves = pyro.sample("moves", dist.Normal(0.0, 1.0).expand([DAYS]).to_event(1))
        level, y = self.compute_level(knob, moves), self.daily_means
        # A day's readings are equal, and together say as much as one with an error of one.
        errors = torch.tensor(np.random.default_rng(1).uniform(0.5, 2, (READINGS, DAYS)).tolist())
        errors = errors * (errors**-2).sum(0).sqrt()
        pyro.sample("y", dist.Normal(level, errors).to_event(2), obs=y.expand_as(errors))

    def compute_moments(self):
        """Return the knob's posterior mean and standard deviation."""
        grid, log_weights = torch.tensor(self.grid.tolist()), []
        for knob in grid:
            mean = self.compute_level(knob, torch.zeros(DAYS)).double()
            matrix = self.compute_level(knob, torch.eye(DAYS)).double() - mean
            evidence = dist.MultivariateNormal(mean, matrix.T @ matrix + torch.eye(DAYS))
            log_weights.append(
                evidence.log_prob(self.daily_means) + self.make_prior().log_prob(knob)
            )
        weights, grid = torch.stack(log_weights).softmax(0), grid.double()
        mean = weights @ grid
        return float(mean), float((weights @ (grid - mean) ** 2).sqrt())


def restart(knob, moves):
    levels = [moves[..., 0]]
    for day in range(1, DAYS):
        levels.append((1 - knob * (day == 15)) * levels[-1] + 0.6 * moves[..., day])
    return torch.stack(levels, -1)


def make_walk(gate):
    return lambda knob, moves: (gate(knob) * moves).cumsum(-1)


def midpoints(low, high, count=400):
    return low + (high - low) * (np.arange(count) + 0.5) / count


DAY = np.arange(DAYS)
LATE_RISE = 0.5 * (DAY - 18).clip(min=0)
AROUND_ZERO = lambda: dist.Normal(0.0, 0.3), midpoints(-1.5, 1.5)
ANY_DAY = lambda: dist.Uniform(0.0, 30.0), midpoints(0, 30, 300)
ANY_RATE = lambda: dist.Exponential(2.0), midpoints(0, 7)
WHOLE_DAY = lambda: dist.Poisson(15.0), np.arange(45.0)

CASES = {
    "rectified": Case(*AROUND_ZERO, make_walk(torch.relu), 0.04 * DAY),
    "signed": Case(*AROUND_ZERO, make_walk(lambda knob: knob), 0.02 * DAY),
    "chosen by where": Case(
        *AROUND_ZERO, lambda k, moves: torch.where(k > 0, k * moves, 0).cumsum(-1), 0.04 * DAY
    ),
    "rectified, with a drift": Case(
        *AROUND_ZERO, lambda k, moves: (k.relu() * moves + 50).cumsum(-1), 50.04 * DAY + 50
    ),
    "rectified slope": Case(
        *AROUND_ZERO, lambda k, moves: make_walk(torch.relu)(k, moves).cumsum(-1) / 30, 0.03 * DAY
    ),
    "beginning late": Case(
        *ANY_DAY, make_walk(lambda k: 0.7 * (days() - k).clamp(0, 1)), LATE_RISE
    ),
    "ending early": Case(
        *ANY_DAY, make_walk(lambda k: 0.7 * (k - days()).clamp(0, 1)), DAY.clip(max=8) / 2
    ),
    "dying down": Case(*ANY_RATE, make_walk(lambda k: (-k * days()).exp()), 2 + 0 * DAY),
    "beginning on a whole day": Case(
        *WHOLE_DAY, make_walk(lambda k: 0.7 * (days() > k)), LATE_RISE
    ),
    "drifting from a whole day": Case(
        *WHOLE_DAY, lambda k, moves: (0.35 * moves + 0.4 * (k <= days())).cumsum(-1), LATE_RISE
    ),
    "scaled by a count": Case(
        lambda: dist.Poisson(1.5), np.arange(20.0), make_walk(lambda k: 0.08 * k.sqrt()), 0 * DAY
    ),
    "restarted": Case(lambda: dist.Bernoulli(0.9), np.arange(2.0), restart, 2 + 0 * DAY),
}
