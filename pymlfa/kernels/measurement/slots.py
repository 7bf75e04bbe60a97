"""What the measurement model adds to the pack of `kernels.slots`.

A segment is a few units of one level that show the same things, with a tape in the slots of
`kernels.autodiff.slots`. The tapes gather from one flat vector: the latent coordinates, then the
clusters' effects. The clusters' segments come first, from the coarsest level on.

A cluster whose true categories are unknown stands once for each state that they may have, and so do
the clusters and the rows inside it. Each of its own copies is an owner.
"""

# Counted back from the first block.
PLAN = -1
FIRST_SEGMENT, CLUSTER_SEGMENTS, SEGMENTS, FLAT_SIZE, OWNER_COUNT = range(5)
NODES = -2  # the Gauss-Hermite nodes, and their log weights over the normal density
OWNER_BOUNDS = -3  # where each cluster's copies start, then where they end

# From a segment's first slot.
HEADER = 8
UNITS, STATES, FAMILY, INTEGRATED = range(4)
OWNERS = 9  # empty where nothing is summed over
TARGETS = 10  # where a cluster's outputs go in the flat vector, after its log density
CELLS = 11  # the first two numbers of `kernels.responses.densities`
PER_SEGMENT = 12

# The rows' outputs for each state. Without a discrete response there is only the first.
WEIGHT, MEAN, VARIANCE, THIRD, PER_STATE = range(5)
NO_FAMILY = -1
