"""Markov transitions: the continuous and discrete steps, their metrics, and the loops over them."""
