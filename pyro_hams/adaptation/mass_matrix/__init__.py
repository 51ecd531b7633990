"""Estimators of the mass matrix, and the choice among its structures.

Each estimator returns a preconditioner W, or a part of one, such that W Wᵀ is the inverse mass
matrix. ``selection.py`` decides which to use. A poor estimate costs only speed, since every mass
matrix leaves the posterior invariant.
"""
