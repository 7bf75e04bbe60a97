"""The numbers of the arrays that hold one group's latent responses and their statistics.

They are counted back from the group's first block (`kernels.slots`).

A latent response y* is stored as its position v in its category's interval, so that it stays inside
when the thresholds t move. With the sd s that the model implies for y*, and its mean m,

| the cell is in | y* - m | v |
|---|---|---|
| a middle category | (1 - v) (t_lower - m) + v (t_upper - m) | 0 to 1 |
| the first or last | (t - m) + v s | below or above 0 |
| none, being missing | v s | anything |

A continuous response has its sample mean in place of t, and 1 in place of s. So every residual is a
weighted sum of a row's *features*. A response has one feature for each threshold and one for s, of
which at most two are not 0 in any row. The centred predictors are the last features.
"""

RESPONSES = -1  # its first feature, the feature of its s, which is its last, and 1 if it is probit
THRESHOLDS = -2  # feature, table row, the feature that it is a gap from or -1; inner ones first
FIXED_THRESHOLDS = -3  # by feature: a continuous response's sample mean, and otherwise 0
PREDICTOR_MEANS = -4  # with a 1 first, for the constant
ROW_COUNT = -5
CROSS_PRODUCTS = -6  # features x features, summed over the rows

# An interval is one category of one response, or its missing cells. Its cells have the value
# CONSTANT + SLOPE v in its first feature, and v in its second.
INTERVAL_FEATURES = -7  # response, first feature, second feature
INTERVALS = -8
CONSTANT, SLOPE, LOWEST, HIGHEST, DRAWN_CELLS = range(5)
