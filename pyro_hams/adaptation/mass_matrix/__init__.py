"""Estimators of the mass matrix, and the choice among its structures."""
