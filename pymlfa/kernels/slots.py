"""The numbers of the arrays that describe a model's parameters and structure to every engine.

A kernel receives all its arrays in a pack (`kernels.pack`), where each has a number, its slot. The
comments give each matrix's columns. "The table" is the parameter table, with a row for every
loading, path, variance, covariance, intercept and threshold, whether free or fixed.

The slots of the parameters come first. Each group then has `PER_GROUP` slots for the engine's own
use, and `PER_BLOCK` for each of its blocks. A block is the model of one level in one group.
"""

from pymlfa.kernels.autodiff.slots import PER_TAPE

SIZES = 0  # the numbers of groups and of levels

# The free parameters, a row each. `parameters.transform` names and explains the columns.
PARAMETER_CODES = 1  # prior family, transform, link, two variances' rows, hierarchical sd
PARAMETER_REALS = 2  # three arguments of the prior, lower and upper bound, origin, unit, power

# The value of a table row is its constant plus its terms, each a weight times a parameter.
ROW_CONSTANTS = 3
TERM_INDEX = 4  # table row, parameter; covariances come last, since they need the variances
TERM_WEIGHTS = 5

# Correlation matrices that are built from a Cholesky factor (`parameters.correlations`).
CHOLESKY_ROWS = 6  # the variable's position in its matrix, its first entry, the end of its entries
CHOLESKY_ENTRIES = 7  # the other variable's Cholesky row, the parameter or -1 for no correlation

# Covariance matrices with fixed or shared values, which must be checked for positive definiteness.
CHECKED_BLOCKS = 8  # size, first entry, end of entries
CHECKED_ENTRIES = 9  # table row, i, j

# Intercepts that are sampled as the mean that they imply (`parameters.intercepts`). An anchor is
# one such mean. Equality constraints can tie several intercepts to one anchor.
ANCHORS = 10  # table row, group, the variable's position at each level or -1
ANCHORED_ROWS = 11  # an intercept's table row, its anchor, group, level, the variable's position

LOGNORMAL_ROWS = 12  # the table rows whose constant and terms add up to their logarithm

# Those matrices of `CHOLESKY_ROWS` that have a joint prior (`parameters.matrix_priors`).
PRIOR_MATRICES = 13  # first Cholesky row, size
PRIOR_MATRIX_POWERS = 14  # the powers of the determinant, and of the inverse's diagonal
WISHART_VARIANCES = 15  # for each Cholesky row, the parameter of its inverse Wishart variance or -1
WISHART_SCALES = 16  # for each Cholesky row, half its entry of the scale matrix

# The rows that nonlinear constraints compute (`parameters.constraints`).
CONSTRAINED_ROWS = 17
CONSTRAINT_TAPE = 18  # the first slot of the tape whose outputs they are

FIRST_GROUP = CONSTRAINT_TAPE + PER_TAPE
# An engine counts these back from the group's first block. `gaussian.slots` needs the most.
PER_GROUP = 17

# Counted from a block's first slot. Its variables v follow v = A v + G x + e, with predictors x
# and residuals e of covariance Psi.
SHAPE = (
    0  # the numbers of observed variables, of all variables, and of predictors with the constant
)
PATHS = 1  # table row, i, j in the matrix [A G]
COVARIANCES = 2  # table row, i, j in Psi
DESIGN_MEANS = 3  # the mean of x
PER_BLOCK = 4
