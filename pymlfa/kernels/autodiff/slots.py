"""Where a tape's arrays stand in a pack, counted from the first slot of its segment.

A segment is a few units that share a tape. An engine puts its own arrays after these.
"""

DATA = 0  # data columns x units
STEPS = 1  # a row for each: kind, result, two operands, sign
REGISTERS = 2  # the number of shared ones, and of all
INPUTS = 3  # kind, position, an effect's row of CLUSTERS
CONSTANTS = 4
GATHERS = 5  # effect, row of CLUSTERS
CLUSTERS = 6  # levels x units
OUTPUTS = 7  # a register, or -1 for 0
PER_TAPE = 8
