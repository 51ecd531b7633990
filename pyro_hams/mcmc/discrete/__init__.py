"""Exact updates for the discrete sites that cannot be summed out.

``terms`` splits the energy, ``gibbs_blocks`` groups the entries that share no term, ``updates`` moves one
group after another, and ``step`` puts that between the steps of the continuous coordinates.
``transfers`` proposes the moves of multinomials, which change two entries at once.
"""
