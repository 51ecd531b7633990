"""Whitening of a field given the globals, read from the model's graph. See docs/warmup.md.

``surrogate`` records the energy, ``field`` splits its coordinates, and ``terms`` writes the field's
part as rows of a sparse matrix. ``plan`` counts what a factor would cost, ``maps`` builds the map
as a graph, and ``target`` puts it in front of the model. ``scale_transform`` and ``stretch`` shorten the
long tails of coordinates that are in no field. ``series``, ``pivots`` and ``series_map`` exchange a
series' innovations for its values, and ``verification`` checks the whole map during a run.
"""
