"""Where the general engine's arrays stand in a pack, the two flat arrays that a kernel reads.

A segment is up to 256 units (rows or clusters) of one level that share a tape, the recorded
arithmetic of their log density. The clusters' segments come first, from the highest level down, and
then the rows'. Tapes read from one vector: the sampler's latent coordinates, and after them the
clusters' effects, which the clusters' tapes write.

A state is one combination of a unit's unknown true categories. A cluster is repeated once for each
of its states, and so are the clusters and the rows inside it. Such a copy of the cluster is called
the owner of all that is repeated with it.
"""

from pymlfa.kernels.autodiff.slots import PER_TAPE

# Counted back from the slots of the first group and level.
SIZES = -1  # its entries follow
FIRST_SEGMENT, WRITING_SEGMENTS, SEGMENTS, VECTOR_SIZE, OWNER_COUNT = range(5)
NODES = -2  # the Gauss-Hermite nodes, and below them their log weights
OWNER_BOUNDS = -3  # where each cluster's owners start, and then where the last ones end
OWNER_WEIGHTS = -4  # the survey weight of each of those clusters
OWNER_PSUS = -5  # and its primary sampling unit

# Counted from a segment's first slot, after those of its tape.
HEADER = PER_TAPE  # its entries follow
UNITS, STATES = range(2)
OWNERS = PER_TAPE + 1  # each unit's owner; empty where there are none
EFFECTS = PER_TAPE + 2  # effects x units: where the vector takes a tape's last outputs
RESPONSES = PER_TAPE + 3  # a row for each response that is not Gaussian, with these columns
DENSITY_CODE, TRUNCATION, BY_QUADRATURE = range(3)
WEIGHTS = PER_TAPE + 4  # each unit's survey weight or 1, and 0 for the padding
PSUS = PER_TAPE + 5  # each unit's primary sampling unit; empty without a survey
PER_SEGMENT = PER_TAPE + 6

# For each state, a tape of rows gives a log density, and then these for each of those responses:
# the moments of its linear predictor, the arguments of its density, and 1 where it is observed.
MEAN, VARIANCE, FIRST, SECOND, AUXILIARY, MASK, PER_RESPONSE = range(7)
