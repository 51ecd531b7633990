"""The posterior as the sampler sees it: its energy, its back end and its discrete blocks."""
