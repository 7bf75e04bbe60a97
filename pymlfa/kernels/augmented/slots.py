"""The numbers of the arrays that hold one group's latent responses and their statistics.

They are counted back from the group's first block (`kernels.slots`).

A latent response y* is stored as its position v in its category's interval, so that it stays inside
when the thresholds t move. With the sd s that the model implies for y*, and its mean m,

| the cell is in | y* - m | v |
|---|---|---|
| a middle category | (1 - v) (t_lower - m) + v (t_upper - m) | 0 to 1 |
| the first or last | (t - m) + v s | below or above 0 |
| none, being missing | v s | anything |

So every residual is a weighted sum of a row's *features*, which do not depend on the parameters. An
item with three categories has the weights (t1 - m, t2 - m, s). Its features are (1, 0, v) in the
first category, (1 - v, v, 0) in the second, (0, 1, v) in the third, and (0, 0, v) where it is
missing.

A continuous response has its sample mean in place of t, and 1 in place of s. The centred predictors
are the last features.
"""

RESPONSES = -1  # a row for each
FIRST_FEATURE, SCALE_FEATURE, IS_PROBIT = range(3)  # the feature of s is a response's last

# The sampled table may hold a threshold as its distance from a neighbour, which then comes first.
THRESHOLDS = -2
FEATURE, TABLE_ROW, NEIGHBOUR = range(3)  # the neighbour's feature, or -1

SAMPLE_MEANS = -3  # by feature: a continuous response's mean, and otherwise 0
PREDICTOR_MEANS = -4  # with a 1 first, for the constant
ROW_COUNT = -5
CROSS_PRODUCTS = -6  # features x features, summed over the rows

# An interval is one category of one response, or its missing cells. Its cells have the value
# CONSTANT + SLOPE v in one feature, and v in a second. v lies between LOWEST and HIGHEST.
INTERVAL_FEATURES = -7  # the response, the one feature, and the second
INTERVALS = -8
CONSTANT, SLOPE, LOWEST, HIGHEST = range(4)
DRAWN_CELLS = 4  # the number of its cells, or 0 for observed continuous values, which never move
