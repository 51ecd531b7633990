"""Linear maps from whitened coordinates, and their fits."""
