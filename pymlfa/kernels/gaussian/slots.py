"""The numbers of the arrays that hold one group's data for the Gaussian likelihood.

They are counted back from the group's first block, and fill the `PER_GROUP` slots that
`kernels.slots` leaves there.

The rows are not the user's, but fewer rows with the same cross-products. A pattern is a set of
observed responses. A cell is all the rows of one cluster that have one pattern. In two levels each
cell has one row, its mean times the square root of its size, and the other rows stand for the
deviations from those means. Rows are sorted by pattern, and a pattern's cell rows come last.
"""

RESPONSES = -1  # rows x responses, with 0 where one is missing
DESIGN = -2  # rows x predictors
PATTERN_BOUNDS = -3  # for each pattern: its first row, its first cell row, the end of its rows
PATTERN_COUNTS = -4  # how many of the user's rows have the pattern
PATTERN_OBSERVED = -5  # patterns x responses, 1 where observed

# Only two levels have the rest. The clusters are padded to a whole number of SIMD vectors.
ROW_CLUSTERS = -6  # a cell row's cluster
ROW_ROOTS = -7  # the square root of a cell row's size
CLUSTER_WEIGHTS = -8  # how many of the user's clusters each stands for, and 0 for padding
CLUSTER_DESIGN = -9  # clusters x predictors
CLUSTER_RESPONSES = -10  # clusters x cluster-level responses
CLUSTER_OBSERVED = -11  # (row-level, then cluster-level responses) x clusters, 1 if ever observed
CELL_BOUNDS = -12  # each cluster's first cell, then the number of cells
CELL_PATTERNS = -13
CELL_COUNTS = -14  # each cell's size
