"""What the simulations of several workloads share."""

import numpy as np


def draw_bernoulli(rng, logits):
    return (rng.random(logits.shape) < 1 / (1 + np.exp(-logits))).astype(float)


def draw_correlated(rng, rows, columns, correlation):
    lag = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    return rng.normal(size=(rows, columns)) @ np.linalg.cholesky(correlation**lag).T
