"""The numbers of a tape's arrays in a pack, counted from the first slot of its segment.

A tape is a recorded list of arithmetic steps (`autodiff.tape`). A segment is a set of units, rows
or clusters, that run the same tape. An engine puts its own arrays after these. The comments give
each matrix's shape or columns.
"""

DATA = 0  # data columns x units, padded to whole SIMD vectors
STEPS = 1  # operation, the result's register, two operands' registers, sign
REGISTERS = 2  # the number of shared registers, and of all
INPUTS = 3  # a shared input's source, its position there, and for an effect its row of CLUSTERS
CONSTANTS = 4
GATHERS = 5  # an effect that differs between the units, and its row of CLUSTERS
CLUSTERS = 6  # levels x units: each unit's cluster, as a column of the effects
OUTPUTS = 7  # each output's register, or -1 if it is always 0
PER_TAPE = 8
