"""The thresholds by which mass matrices and sparse factors are chosen, fitted and applied."""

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
# This many random probes estimate the norms of a matrix's rows to within about a fifth.
NUM_RANDOM_PROBES = 16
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
# Below this size a sparse program factors a dense block as quickly as LAPACK does, and saves
# loading that library.
MIN_DENSE_CORNER_SIZE = 40

# A user's matrix may differ from its transpose by this fraction of its diagonal, as an inverse that
# was computed in float32 does.
SYMMETRY_TOLERANCE = 1e-4
