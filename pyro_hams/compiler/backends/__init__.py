"""Back ends, which run a graph as native code or through torch."""
