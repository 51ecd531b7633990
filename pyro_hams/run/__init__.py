"""A whole run: the sampler, its two drivers, their results and checkpoints."""
