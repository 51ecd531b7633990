"""Transforms from the sampler's coordinates onto the support of each site."""
