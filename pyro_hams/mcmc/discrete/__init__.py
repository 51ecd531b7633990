"""Metropolis-within-Gibbs updates for the discrete sites that cannot be marginalized.

``updates`` moves one Gibbs block after another, and ``step`` puts those updates between the steps
of the continuous coordinates. ``transfers`` proposes the moves of multinomials, which change two
entries at once. ``repair`` finds discrete starting values of positive density. The blocks come from
``pyro_hams.target.gibbs_blocks``.
"""
