"""Name the arrays that the generalised linear latent and mixed model adds to `kernels.slots`.

The kernels read a model from a pack: one integer and one real buffer, with a directory of numbered
arrays, the slots. Each group has a `PLAN`, which points to its own slots and to its segments'.

A unit is a row of the data or a cluster. A segment is a few units of one level that lack the same
Gaussian responses. Its matrices have a column for each unit, padded to whole SIMD vectors. An item
is a response that is not Gaussian, and a cell is one of its observed values.

A segment's variables are its observed Gaussian responses, then its targets: the items' linear
predictors, and the effects that it passes to finer levels. An effect is a cluster's part of a
response, or its value of a latent variable that reaches the rows through a varying path. Given the
Gaussian responses, the targets are base + R z with standard normal z.
"""

PLAN = -1  # counted back from the group's first block; its entries follow
FIRST_SLOT, FIRST_SEGMENT, SEGMENT_COUNT, RESPONSE_COUNT, DESIGN_WIDTH, CLUSTER_COUNT = range(6)
FIRST_CLUSTER, CLUSTER_SEGMENTS, WIDEST_BLOCK = 6, 7, 8

# From a group's first slot.
ITEMS = 0  # a row for each item, with the columns below
ITEM_NOISE = 1  # the variance of the link's standard distribution
CUTS = 2  # by threshold as evaluated: position, table row, the position that it adds to or -1
CUT_WEIGHTS = 3  # by position: the share in the item's centre, or the threshold where infinite
HELD_ROWS = 4  # the varying paths, which the moments take at fixed values
HELD_VALUES = 5
LEVELS = 6  # then PER_LEVEL slots for each level

# The columns of ITEMS: the item's position among the effects, its level, its position in that
# level's block, its density's code, its truncation or 0, and the range of its thresholds among the
# group's, with an infinite one at each end.
RESPONSE, LEVEL, VARIABLE, FAMILY, LIMIT, FIRST_CUT, END_CUT = range(7)
# Then the table row behind the density's auxiliary argument and what that row is, the table row of
# its second argument or -1, and two facts about its family as 0 or 1.
AUXILIARY_ROW, AUXILIARY_KIND, SECOND_ROW, CONTINUOUS, LOG_CONCAVE, ITEM_COLUMNS = range(7, 13)
# The kinds of auxiliary argument: none, 1 / scale from a residual variance, the same for a probit
# item whose residual covaries with or explains something, and a parameter as it is.
NO_AUXILIARY, OWN_NOISE, SHARED_NOISE, PARAMETER = range(4)

PLACES = 0  # a response's position in the block, and among the group's responses
COLUMNS = 1  # where the block's design stands in the group's
BASIS = 2  # variables whose covariance is invertible, if some noise is shared
PER_LEVEL = 3

# From a segment's first slot. Those under 8 are a tape's, as in `kernels.autodiff.slots`.
HEADER = 8
SEGMENT_LEVEL, GAUSSIANS, UNITS, ROWS, FIRST_LATENT, EXPANSION_START = range(6)
LATENTS, FULL_RANK, SIGN_FLIPS = 6, 7, 8

PIVOTS = 9  # the observed Gaussian responses, then the variables that are integrated or sampled
VARIABLES = 10  # position in the block, and among the responses or one past them
RESPONSES = 11
DESIGN = 0  # a tape's DATA
LINKS = 12  # a unit, and a coarser cluster that holds some of its rows
SHARES = 13  # the share of the unit's rows in it
MEMBERS = 14  # each unit's own row among the clusters; empty for the rows of the data
PRECISION = 15  # of the targets' pseudo-observations: full, diagonal, or packed triangles
SCORE = 16  # their precision times their value

CELL_RUNS = 17  # target, item, first cell, end of cells
CELL_UNITS = 18
CELL_DATA = 19  # the category's position or the value, and the trials or the log exposure

# With quadrature a unit is a set of rows with equal linear predictors, and a cell is a value that
# some of them have on some item. A run then holds one unit's cells of one item. An empty run
# comes last.
NODES = 20  # the log weight, then each coordinate
UNIT_BOUNDS = 21  # each unit's first run, first response pattern and first partial sum
PARTIAL_SUMS = 22  # two rows to add, in the unit's table of its cells and then its partial sums
PATTERN_BOUNDS = 23
PATTERN_ENTRIES = 24  # the rows of the table whose sum is the pattern's log density
PATTERN_WEIGHTS = 25

SIGN_FLIPPED = 26  # independent effects: position in the block, among the effects, flips as bits
SIGN_WEIGHTS = 27  # the weights of each cluster's coefficients in the log odds of a sign flip
LOADING_NORM_TERMS = 28
LOADING_NORM_WEIGHTS = 29

# Rows with varying paths have a tape in place of pivots and links, and its data as their design.
# Its outputs are the Gaussian responses' log density, the base, R', and the wanted variances.

RIDGES = 30  # three targets whose posterior has a curved ridge: see `ridge_reparameterization`
RIDGE_CENTRES = 31  # by unit, the weight and the point with which each ridge is straightened
PER_SEGMENT = 32

# The rows of `expansion`, from which the pseudo-observations are fitted. It has a column for each
# target of each unit: a number to add to the target, and then as results the target's value, the
# log-likelihood's gradient by it, and the curvature of its own item's log density.
PERTURBATION, ETA, D_ETA, CURVATURE, EXPANSION_ROWS = range(5)
