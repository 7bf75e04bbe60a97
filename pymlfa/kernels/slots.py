"""What each slot of a latent variable model's pack holds.

The slots of the parameters come first. Each group then has `PER_GROUP` slots for its data, and
`PER_BLOCK` for each level. The data's slots are counted back from the group's first block.
"""

SIZES = 0  # groups, levels

# Free parameters, a row each.
PARAMETER_CODES = 1  # family, transform, link, a covariance's variance rows, the prior's scale
PARAMETER_REALS = 2  # three prior arguments, lower, upper, origin, unit

# Table rows: a constant plus weighted parameters.
ROW_CONSTANTS = 3
TERM_INDEX = 4  # row, parameter; the terms of covariance parameters come last
TERM_WEIGHTS = 5

# Correlations that are positive definite by construction.
CHOLESKY_ROWS = 6  # position in its block, first entry, end of entries
CHOLESKY_ENTRIES = 7  # the other variable's Cholesky row, parameter or -1 for a correlation of 0

# Covariance blocks that hold fixed or shared values, and so must be checked.
CHECKED_BLOCKS = 8  # size, first entry, end of entries
CHECKED_ENTRIES = 9  # table row, i, j

# Intercepts that are sampled as the mean they imply.
ANCHORS = 10  # table row, group, the variable's position at each level or -1
ANCHORED_ROWS = 11  # table row, anchor, group, level, the variable's position

FIRST_GROUP = 12

# A block: v = A v + G x + e, where e has covariance Psi.
SHAPE = 0  # observed variables, all variables, predictors with the constant
PATHS = 1  # table row, i, j in [A G]
COVARIANCES = 2  # table row, i, j in Psi
DESIGN_MEANS = 3
PER_BLOCK = 4

# A group's data, as rows that have the data's own cross-products.
RESPONSES = -1
DESIGN = -2
PATTERN_BOUNDS = -3  # where each pattern's rows start, then its cell rows, then where they end
PATTERN_COUNTS = -4
PATTERN_SEEN = -5
ROW_CLUSTERS = -6
ROW_ROOTS = -7  # the square root of a cell's size
CLUSTER_WEIGHTS = -8
CLUSTER_DESIGN = -9
CLUSTER_RESPONSES = -10
CLUSTER_SEEN = -11  # variables x clusters
CELL_BOUNDS = -12
CELL_PATTERNS = -13
CELL_COUNTS = -14
PER_GROUP = 14
