"""This package runs whole fits: it holds the sampler, its drivers, results and checkpoints."""
