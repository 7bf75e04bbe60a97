"""The numbers of the arrays that hold one group's data for the Gaussian likelihood.

They are counted back from the group's first block, and fill the `PER_GROUP` slots that
`kernels.slots` leaves there.

The rows are not the user's, but fewer rows with the same cross-products. A pattern is a set of
observed responses. A cell is all the rows of one cluster that have one pattern. In two levels each
cell has one row, its mean times the square root of its size, and the other rows stand for the
deviations from those means. Rows are sorted by pattern, and a pattern's cell rows come last.
"""

RESPONSES = -1  # rows x responses, with 0 where one is missing, padded to whole SIMD vectors
DESIGN = -2  # rows x predictors
PATTERN_BOUNDS = -3  # for each pattern: its first row, its first cell row, the end of its rows
PATTERN_COUNTS = -4  # how many of the user's rows have the pattern
MISSING_BOUNDS = -5  # where each pattern starts in MISSING, and then its length
MISSING = -6  # the responses that each pattern lacks

# Only two levels have the rest. The clusters are padded to a whole number of SIMD vectors.
ROW_CLUSTERS = -7  # a cell row's cluster
ROW_ROOTS = -8  # the square root of a cell row's size
CLUSTER_WEIGHTS = -9  # how many of the user's clusters each stands for, and 0 for padding
CLUSTER_DESIGN = -10  # clusters x predictors
CLUSTER_RESPONSES = -11  # clusters x cluster-level responses
CLUSTER_OBSERVED = -12  # (row-level, then cluster-level responses) x clusters, 1 if ever observed

# A frequent pattern has its precision matrix tabulated. The rows of a rare one count as complete,
# and their cluster gets a correction for each value that they lack (`gaussian.missing`).
COUNT_BOUNDS = -13  # where each cluster starts in the next two, and then their length
TABULATED = -14  # the number of a tabulated pattern; 0 is the complete one
COUNTS = -15  # the cluster's rows that count as having it
CORRECTION_BOUNDS = -16  # where each tabulated pattern and then each cluster starts, and the end
CORRECTIONS = -17  # a position in MISSING, its pattern, and the number of rows that lack the value
