"""Every threshold of warm-up, the mass matrix and the reparameterization, each with its reason.

None of them can change the posterior, only how soon it is sampled. Work is counted in
multiplications. ``docs/architecture.md`` says how to judge a change to one of them.
"""

from typing import NamedTuple

# ---- The budget of warm-up, and the thinning ----

# NUTS takes about this many gradients for a draw from an easy posterior.
GRADIENTS_PER_NUTS_DRAW = 32
# Automatic thinning stops here, as NUTS does at its default tree depth of 10.
MOST_STEPS_PER_DRAW = 1024
# Draws are thinned by this fraction of the autocorrelation time. A further step would add under 60%
# of the effective sample size that the first steps add.
THINNING_FRACTION = 0.75
# Expensive draws are thinned by this fraction. Four chains of 1,000 draws then hold about 800
# independent ones.
EXPENSIVE_THINNING_FRACTION = 0.2
# An expensive draw stops at this many trajectories. A coordinate that is slower still is as slow
# under NUTS, and is usually not identified.
TRAJECTORIES_PER_EXPENSIVE_DRAW = 3
# A warm-up draw gets this fraction of the steps that a kept draw may take, so that a posterior
# which never settles still spends most of its run on kept draws.
WARMUP_FRACTION = 0.4
# This many warm-up draws suffice for most posteriors. A request for fewer gets as large a budget,
# and a request for more gets longer windows.
USUAL_WARMUP_DRAWS = 250
# Where a warm-up draw costs only what a kept one does, a short warm-up may still take this many
# steps in all, so that the chains can converge.
STEPS_TO_CONVERGE = 2000
# A gradient with more nodes than this usually comes from an unrolled Python loop. Recording and
# compiling it then take longer than tens of thousands of steps, and so would a second backward
# pass.
UNROLLED_LOOP_NODES = 1000

# ---- The initial search ----

# The optimizer runs from at least this many starts. Those beyond the number of chains serve only to
# find other modes.
FEWEST_STARTS = 8
# An optimization has at most this many rounds. Each refits the preconditioner, which a badly scaled
# posterior needs several times.
OPTIMIZER_ROUNDS = 6
# A round has at most this many L-BFGS iterations, after which a new preconditioner helps more.
OPTIMIZER_ITERATIONS = 30
# L-BFGS builds its inverse Hessian from this many recent steps. Stan uses five.
LBFGS_HISTORY = 6
# Two optima are one mode if the log density between them dips no more than this, since a chain
# crosses such a dip freely.
LARGEST_DIP = 1.0
# The path between them is bisected this many times. On a smooth ridge each bisection makes the dip
# along a segment 16 times smaller.
PATH_BISECTIONS = 4
# A mode is negligible if its log mass is this far below the best mode's, after an allowance of
# sqrt(dim) for the error of the estimate. It then holds under 2% of the mass.
NEGLIGIBLE_LOG_MASS = 4.0
# An offset that reaches too far is multiplied by each of these in turn. They fall ever faster, so
# that a few evaluations cover both a mild excess and one of many orders of magnitude.
SHRINK_FACTORS = (1.0, 0.5, 0.2, 0.02, 1e-3, 1e-6)
# The bulk extends this many nats above the mode's energy for each coordinate, which is three times
# the mean for a Gaussian.
BULK_ENERGY = 1.5
# In the first Gibbs sweeps the discrete proposals adapt at this rate, at which a scale can grow by
# a factor of ten thousand.
FIRST_PROPOSAL_ADAPTATION_RATE = 0.7
# After that they adapt at this rate, at which a scale fluctuates by about a quarter of its value.
PROPOSAL_ADAPTATION_RATE = 0.05

# ---- The windows ----


class WindowSpec(NamedTuple):
    """The requirements on one kind of window.

    It should hold ``draws_per_chain`` independent draws in each chain, and ``draws_in_all`` over
    all chains. It lasts at least ``fewest_steps``, and at most ``max_fraction`` of the steps that
    remain. It is split into ``rounds``, each of which ends in one update of the step size.
    """

    draws_per_chain: int
    draws_in_all: int
    fewest_steps: int
    rounds: int
    max_fraction: float


# A fitting window needs more independent draws than a small dense mass matrix has rows, and must
# leave room for the windows after it.
FITTING_WINDOW = WindowSpec(
    draws_per_chain=10, draws_in_all=72, fewest_steps=48, rounds=8, max_fraction=0.4
)
# The last window's draws give the autocorrelation time to about 12%.
LAST_WINDOW = WindowSpec(
    draws_per_chain=24, draws_in_all=200, fewest_steps=160, rounds=20, max_fraction=1
)
# A round spans at least this many trajectories. Fewer would say little about the acceptance rate.
TRAJECTORIES_PER_ROUND = 4
# Tuning starts from this step size, half of the largest that HAMS allows.
FIRST_STEP_SIZE = 0.5
# These are the fewest rows that show an autocorrelation. A window stores at least this many, and at
# most this many for each independent draw that the last window needs.
FEWEST_ROWS = 4
# A batch of work, or a window's positions, holds about this many numbers: 32 MB in float64.
BATCH_ELEMENTS = 2**22
# This many coordinates get a full estimate of the autocorrelation time, which then takes some tens
# of milliseconds.
EXAMINED_COORDINATES = 256
# The autocorrelation time counts for at most this many times a reliable estimate from the window
# before. One rare, slow excursion should not lengthen every draw of the run.
LARGEST_TIME_GROWTH = 1.5
# If an independent draw takes at most this many steps, the chains mix well enough. A better
# reparameterization or structure would not repay the time to compile it.
FAST_MIXING_STEPS = 4
# A coordinate on which the likelihood is piecewise constant is given this many times the curvature
# of a Gaussian with its variance. The shorter steps keep rejections at the discontinuities few.
PIECEWISE_CURVATURE = 4

# ---- The dynamics, and varying curvature ----

# The accept step's uniform drifts by at most this much in a step. Near one its size would alternate
# between two values, and a chain in a tail would wait long for the small one that lets it out.
LARGEST_UNIFORM_DRIFT = 0.4
# The gradient is heavy-tailed if the relative variance of its squared norm exceeds twice a
# Gaussian's by this much. That margin keeps a nearly constant norm in many dimensions from
# counting.
EXCESS_VARIANCE = 0.1
# If the step size and the acceptance rate are both this high, the target is close to a Gaussian,
# and shorter steps only cost time.
NEAR_GAUSSIAN = 0.9
# A tail is this fraction of the draws, at either end of a coordinate's range. A window has too few
# draws to judge a smaller one.
TAIL_FRACTION = 0.05
# Acceptance in a tail is low if it is below this fraction of the mean rate. Near a Gaussian the
# fraction is above 0.75.
LOW_TAIL_ACCEPTANCE = 0.65
# A boundary matters if this fraction of the proposals hit it, about a quarter of the rejections.
BOUNDARY_FRACTION = 0.08
# Shorter trajectories are not used. Single steps with persistent momentum do as well, and short
# trajectories resonate on near-Gaussian targets.
SHORTEST_TRAJECTORY = 6
# The length grows by at most this factor from one window to the next. It is computed from the old
# step size, and a new mass matrix may allow a far longer step.
LARGEST_LENGTH_GROWTH = 8
# With this floor on the mean level, one step in nine is shortened even where the gradient is small.
MIN_MEAN_LEVEL = -0.7
# With this standard deviation of the level, about one step in 20 is under 0.4 of the full size,
# against one in 1,500 with the usual value of one.
WIDE_LEVEL_SPREAD = 2.0

# ---- Blocked sweeps ----

# The force on the hyperparameters bends at these many standard deviations from their means. Few
# draws lie beyond the outermost.
FORCE_KNOTS = (-3.0, -1.5, -0.5, 0.5, 1.5, 3.0)
# However well the field mixes, one hyperparameter takes about this many sweeps for an independent
# draw, as the square of a Gaussian coordinate does. The fitted force errs more in more dimensions.
SWEEPS_PER_INDEPENDENT_DRAW = 2
# A sweep has at most this many steps on the field. Each is traced, which takes time, and further
# ones save little.
MOST_FIELD_STEPS = 8

# ---- Reading a latent field from the graph ----

# Three stages cover effects, their local scales, and the scales of those. Without a limit, a
# nonlinear recursion would get a stage for each of its steps.
MAX_REPARAM_STAGES = 3
# A site with fewer coordinates than this is taken for an intercept or a slope. It is not
# reparameterized for its own sake, and is not reported.
MIN_EFFECTS_PER_SITE = 3
# A multilevel model gives one group or one observation no more effects than this. So a longer chain
# of sums is taken for a series, and a prior that connects more coordinates for a series or a graph.
MAX_EFFECTS_PER_GROUP = 12
# A series is taken to be summed at most this many times, twice as often as the smoothest trends in
# use. Each further level can multiply the number of terms.
MAX_SERIES_ORDER = 6
# A prior uses each coordinate at most this many times. An operation with more rows counts as data,
# which determine its scale too well to make a funnel. A value that more operations use is taken for
# a parameter of a Python loop, such as the coefficient of an autoregression.
MAX_PRIOR_USES = 4
# A quadratic form with more entries than this would take gigabytes to read and to transform.
MAX_QUADRATIC_FORM_ENTRIES = 2**24

# ---- Choosing how much of its precision matrix to factor ----

# This much work in each step of a chain adds only a second or two to a whole run, so nothing is
# given up to save it.
NEGLIGIBLE_WORK = 3e5
# A transform may cost as many plain steps as it is expected to save. A funnel gets harder with the
# number of the field's coordinates for each hyperparameter, and each adds this many steps.
STEPS_SAVED_PER_FIELD_COORDINATE = 0.5
# No transform is expected to save more plain steps than this, however large its field is. The limit
# also bounds the time that is spent on ordering a factor which proves too costly.
MAX_STEPS_SAVED_BY_REPARAM = 100
# A row of a prior links at most this many coordinates: an entry, its parent and their mean. A wider
# row is taken for data, even where every observation has an effect of its own.
MAX_PRIOR_LINK_WIDTH = 3
# A row of the quadratic form with more coordinates than this would fill the sparse factor in.
MAX_SPARSE_ROW_WIDTH = 32
# Up to this many wider rows are rank-one updates of the factor. Their cost grows as the square of
# their number, so more are added to its dense corner.
MAX_RANK_ONE_UPDATES = 6

# ---- Rounding, and the check of the transform ----

# A long computation, such as a gradient or a factorization, may be off by this many roundings.
ACCUMULATED_ROUNDING_ERRORS = 64
# Rounding may distort a coordinate by this fraction of its spread, which is too little to slow a
# chain or to show in its draws.
NEGLIGIBLE_SPREAD_FRACTION = 0.03
# The check takes each position as it is, and moves it by about this many standard deviations, since
# a chain cannot reveal a region that the transform keeps it out of.
REPARAM_CHECK_DISTANCES = (0.0, 1.0, 2.0, 4.0)

# ---- Tail transforms ----

# One standard deviation of a scale's bulk spans this many units of its transformed coordinate. More
# would squeeze the tail until it was too steep to step into.
SCALE_TRANSFORM_UNITS_PER_DEVIATION = 2
# A sinh transform is near the identity up to this many logits or standard deviations, since the
# curved bulk seldom reaches further. Stored runs rely on this value.
SINH_TRANSFORM_KNEE = 3.0

# ---- Choosing and fitting the mass matrix ----

# Up to this dimension a dense mass matrix costs next to nothing, and draws alone can fit it.
MAX_ALWAYS_DENSE_DIM = 64
# Above this dimension an eigendecomposition costs more than a window does, so a dense mass matrix
# is held as a Cholesky factor.
MAX_EIGENDECOMPOSITION_DIM = 256
# Probing every column of the Hessian takes a gradient for each coordinate. Above this dimension
# that is more than most warm-ups take in all, so it is done only for ``preconditioner="dense"``.
MAX_FULL_HESSIAN_DIM = 8192
# A banded fit takes ``Pattern.width`` Hessian products at each point, and holds as many vectors.
# This many of them take half a gigabyte at 100,000 coordinates.
MAX_BANDED_WIDTH = 600
# Torch runs Hessian products of up to this much work in less time than compiling them would take.
MAX_INTERPRETED_HESSIAN_WORK = 3e6
# A dense fit holds this many matrices in memory at its peak.
DENSE_FIT_COPIES = 8
# A fit that the user did not ask for may take this fraction of the memory, which leaves the rest to
# the model and the draws.
DENSE_FIT_MEMORY_FRACTION = 0.5
# A step takes this many multiplications for each coordinate, apart from the gradient and the
# mass matrix.
STEP_WORK_PER_COORDINATE = 40

# The first guess at a coordinate's scale is this fraction of one plus its size. It errs on the
# small side, because a fit can widen it, whereas a probe that is too long may leave the support.
INITIAL_SCALE_FRACTION = 0.02
# Curvature may nearly vanish by chance, and a chain may hardly move. So one fit changes a scale by
# at most this factor.
MAX_SCALE_CHANGE = 1e3
# A scale that is far too small is multiplied by ``MAX_SCALE_CHANGE`` in up to this many rounds. An
# energy that is exactly linear takes them all, so they must be few.
MAX_RESCALINGS = 4
# A width that is wrong by less than this factor costs a step little, and is not corrected.
NEGLIGIBLE_WIDTH_RATIO = 1.5
# Relative curvature below this power of the dtype's epsilon is taken for rounding error. The error
# of a Hessian product exceeds epsilon, and the square root would waste half of float32's digits.
CURVATURE_FLOOR_EXPONENT = 0.7
# An average over this many random points or probes is right to within about a quarter, which is
# enough for the norms of a Hessian's rows, a mode's mass or the fit of a non-Gaussian term.
MONTE_CARLO_SAMPLES = 16
# The Hessian is averaged over at least this many points. One-sided differences alternate their side
# from point to point, so their leading errors cancel in a pair.
MIN_HESSIAN_POINTS = 2
# A dense fit averages at least this many, even if that costs more than the window did. No window
# pays for many points in a large model, and no draws correct the fit there.
MIN_DENSE_HESSIAN_POINTS = 12

# A low-rank mass matrix corrects this many directions, which about doubles the work of a step apart
# from the gradient.
LOW_RANK_DIRECTIONS = 16
# Those directions are sought in a Krylov space of this many blocks. The first block alone holds
# only what a few draws show of them.
KRYLOV_DEPTH = 5
# This many discrete indicators are tried for each coordinate, because the indicator of a correlated
# coordinate changes its row of the Hessian too.
INDICATOR_CANDIDATES = 3

# A block of the banded solve has about this many rows. Smaller blocks need more levels, each of
# which costs torch several calls, and larger ones need more arithmetic.
BANDED_BLOCK_SIZE = 16
