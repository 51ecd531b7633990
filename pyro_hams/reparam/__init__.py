"""Automatic reparameterization, which removes the funnels of hierarchical models.

The coordinates are split into a latent field x (effects, or the values of a series or a spatial
field) and its hyperparameters θ. The chain then samples (θ, z), where x = m(θ) + L(θ)⁻ᵀ z, and m
and L Lᵀ are the mean and precision of a Gaussian approximation to x given θ and the data. Unlike
non-centring, this takes the likelihood into account, so it suits weak and strong data alike. The
Jacobian joins the energy, so a poor approximation costs speed and never correctness.
docs/mathematics.md has the formulas, and docs/warmup.md says which models qualify.

The transform is read from the model's graph, in these steps, which ``stages`` runs:

- ``surrogate`` records the graph to analyse.
- ``latent_field`` splits the coordinates into a latent field and hyperparameters.
- ``quadratic_form`` writes the field's part of the energy as a sparse quadratic form. It uses
  ``affine`` to follow the field through the graph, and ``monomials`` for the coefficients.
- ``series`` and ``pivots`` replace the innovations of a series by its values, in which the
  precision matrix is banded.
- ``factor_plan`` decides how much of the precision matrix is worth factoring. ``ordering`` and
  ``symbolic`` plan that factorization.

``transform``, ``assembly`` and ``series_transform`` then build the transform as a graph, and
``target`` lists the transforms for a ``Target``. ``tail_transforms`` shortens the long tails of
coordinates that are in no field. ``verification`` checks the whole transform during a run.
"""
