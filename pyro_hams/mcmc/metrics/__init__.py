"""Metrics, or preconditioners: the factors of the inverse mass matrix that a step applies.

``pyro_hams.adaptation.mass_matrix`` fits them during warm-up.
"""
