"""The thresholds of the reparameterization, each with its reason.

*Work* is counted in multiplications for one step of one chain. A *plain step* is one without the
reparameterization. Each threshold changes only the speed of a run, or how closely it is checked.
"""

# Reading a latent field from the graph

# Three stages cover effects, their local scales, and the scales of those. Without a limit, a
# nonlinear recursion would get a stage for each of its steps.
MAX_REPARAM_STAGES = 3
# A site with fewer coordinates than this is taken for an intercept or a slope. It is not
# reparameterized for its own sake, and is not reported.
MIN_EFFECTS_PER_SITE = 3
# A multilevel model gives one group or one observation no more effects than this. So a longer chain
# of sums is taken for a series, and a prior that connects more coordinates for a series or a graph.
MAX_EFFECTS_PER_GROUP = 12
# A quadratic form with more entries than this would take gigabytes to read and to transform.
MAX_QUADRATIC_FORM_ENTRIES = 2**24

# Choosing how much of its precision matrix to factor

# This much work adds only a second or two to a whole run, so nothing is given up to save it.
NEGLIGIBLE_WORK = 3e5
# A transform may cost as many plain steps as it is expected to save. A funnel gets harder with the
# number of the field's coordinates for each hyperparameter, and each adds this many steps.
STEPS_SAVED_PER_FIELD_COORDINATE = 0.5
# No transform is expected to save more plain steps than this, however large its field is. The limit
# also bounds the time that is spent on ordering a factor which proves too costly.
MAX_STEPS_SAVED_BY_REPARAM = 100
# Keeping the blocks between sites is assumed to save this factor in gradients. It is no larger
# because the data couple two sites in few directions, which the mass matrix can take over.
SPEEDUP_FROM_FULL_FACTOR = 3
# A row of a prior links at most this many coordinates: an entry, its parent and their mean. A wider
# row is taken for data, even where every observation has an effect of its own.
MAX_PRIOR_LINK_WIDTH = 3
# One multiplication in a dense product is this much work, with its adjoint, because BLAS is quicker
# than the loops in which work is counted.
WORK_PER_DENSE_MULTIPLICATION = 0.75
# A row of the quadratic form with more coordinates than this would fill the sparse factor in.
MAX_SPARSE_ROW_WIDTH = 32
# Up to this many wider rows are rank-one updates of the factor. Their cost grows as the square of
# their number, so more are added to its dense corner.
MAX_RANK_ONE_UPDATES = 6

# Rounding, and the check of the transform

# A long computation, such as a gradient or a factorization, may be off by this many roundings.
ACCUMULATED_ROUNDING_ERRORS = 64
# Rounding may distort a coordinate by this fraction of its spread, which is too little to slow a
# chain or to show in its draws.
NEGLIGIBLE_SPREAD_FRACTION = 0.03
# The check takes each position as it is, and moves it by about this many standard deviations, since
# a chain cannot reveal a region that the transform keeps it out of.
REPARAM_CHECK_DISTANCES = (0.0, 1.0, 2.0, 4.0)

# Tail transforms

# One standard deviation of a scale's bulk spans this many units of its transformed coordinate. More
# would squeeze the tail until it was too steep to step into.
SCALE_TRANSFORM_UNITS_PER_DEVIATION = 2
# The sinh transform is near the identity up to this many logits, since data seldom put the curved
# region further out. Stored runs rely on this value.
SINH_TRANSFORM_KNEE = 3.0
