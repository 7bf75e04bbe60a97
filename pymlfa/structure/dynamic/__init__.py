"""What a model with lags implies. Given a person's effects, it is a linear state space model.

The state s(t) holds the lagged variables of the last few occasions, each less its mean. With the
covariates' deviations x(t) from their means and the innovations e(t), it follows

    s(t) = F s(t - 1) + G x(t) + e(t).

`system` adds a row for each missed occasion, `state_space` derives F and G and the state before the
first occasion, `simulation` draws series, and `persons` gives each person's variances.
"""
