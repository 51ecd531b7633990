"""Warm-up: find the posterior's bulk, then tune the sampler over windows of growing length.

Read ``schedule.py`` first, since it calls the rest. ``docs/warmup.md`` gives the user's view.

These terms recur throughout the package:

- The *energy* is the negative log density. The *bulk* is the typical set.
- The *preconditioner* is a linear map W for which W Wᵀ is the inverse mass matrix. A *whitened*
  gradient is one that has been multiplied by Wᵀ. On a Gaussian with a perfect W, its squared norm
  is chi-squared with ``dim`` degrees of freedom.
- The *reparameterization* is a nonlinear change of variables that is read from the model's graph.
  It makes the *latent field* nearly standard normal given the *hyperparameters*, as non-centring
  does. The preconditioner acts in the reparameterized coordinates.
- A *step* is one step of the integrator. A *draw* is kept every ``steps_per_draw`` steps.
- The *conditional scale* of a coordinate is its standard deviation given all the others.
- *Work* is counted in multiplications and never in seconds, so that a seeded run makes the same
  choices however fast it runs.
"""
