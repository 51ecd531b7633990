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
# This much work is not noticed even when it is done a thousand times, which takes a few seconds.
UNNOTICED_WORK = 5e7
# Draws are thinned by this fraction of the autocorrelation time. A further step would add under two
# thirds of the effective sample size that the first steps add.
THINNING_FRACTION = 0.7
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
# L-BFGS stops when no step is predicted to gain this many nats, far less than a draw's noise.
NEGLIGIBLE_DECREASE = 1e-3
# Two optima are one mode if the log density between them dips no more than this, since a chain
# crosses such a dip freely.
LARGEST_DIP = 1.0
# The path between them is bisected this many times. On a smooth ridge each bisection makes the dip
# along a segment 16 times smaller.
PATH_BISECTIONS = 4
# A mode is negligible if its log mass is this far below the best mode's, after an allowance of
# sqrt(dim) for the error of the estimate. It then holds under 2% of the mass.
NEGLIGIBLE_LOG_MASS = 4.0
# A mode's mass, and a latent field's non-Gaussian terms, are fitted at this many points. More would
# change either little.
FITTING_POINTS = 16
# An offset that reaches too far is multiplied by each of these in turn. They fall ever faster, so
# that a few evaluations cover both a mild excess and one of many orders of magnitude.
SHRINK_FACTORS = (1.0, 0.5, 0.2, 0.02, 1e-3, 1e-6)
# A chain starts this many standard deviations from its mode, overdispersed as R-hat requires.
OVERDISPERSION = 1.4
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
# The last window takes at least this many steps over all chains, which gives the acceptance rate to
# about 0.02.
ACCEPTANCE_SAMPLES = 1000
# A round spans at least this many trajectories. Fewer would say little about the acceptance rate.
TRAJECTORIES_PER_ROUND = 4
# Tuning starts from this step size, half of the largest that HAMS allows.
FIRST_STEP_SIZE = 0.5
# A window stores at least this many rows, the fewest that give an autocorrelation.
FEWEST_ROWS = 4
# It stores at most this many, which is several for each independent draw that it needs.
MOST_ROWS = 1024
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

# ---- Varying curvature ----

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
# On a smooth density, two energy errors this small are seldom followed by a likely rejection. That
# pattern marks a discontinuity.
TINY_ENERGY_ERROR = 2e-3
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
