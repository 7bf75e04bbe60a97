"""A person's whole series as one dense normal distribution, from the table alone.

The structural equations are unrolled over a long past, with no filter and no stationary formula.
"""

import numpy as np

PAST = 90


def series_moments(table, group, values, effects, covariates, centres, length):
    """Return the mean, occasions x variables, and the covariance of that array when flattened.

    `effects` has the person's random coefficients and parts of the responses by name. `covariates`
    maps a name to a function of the occasion, which is negative in the past.
    """
    rows = [(k, x) for k, x in enumerate(table.rows) if x.block == (group, 0)]
    names = [x.lhs for _, x in rows if x.is_variance]
    size, total = len(names), PAST + length
    at = {name: k for k, name in enumerate(names)}
    paths, noise = np.zeros((2, total, size, total, size))
    shifts, static, centre = np.zeros((total, size)), np.zeros((size, size)), np.zeros(size)
    scales, lags = np.ones(size), []
    for position, row in rows:
        value = effects[row.random] if row.random else values[position]
        if row.op == "~logvar":
            scales[at[row.lhs]] = np.exp((value - values[position]) / 2)
        elif row.op == "~~":
            for t in range(total):
                noise[t, at[row.lhs], t, at[row.rhs]] = noise[t, at[row.rhs], t, at[row.lhs]] = (
                    value
                )
        elif row.lag:
            lags.append((row, value))
        elif row.op == "~1" or row.cause in covariates:
            function = covariates.get(row.cause, np.ones_like)
            shifts[:, at[row.effect]] += value * function(np.arange(total) - PAST)
            centre[at[row.effect]] += value * centres.get(row.cause, 1.0)
        elif row.op in ("~", "=~"):
            static[at[row.effect], at[row.cause]] += value
    centre = np.linalg.solve(np.eye(size) - static, centre)
    for t in range(total):
        paths[t, :, t] = static
        for row, value in (x for x in lags if t >= x[0].lag):
            weight = value * (covariates[row.moderator](t - PAST) if row.moderator else 1.0)
            paths[t, at[row.effect], t - row.lag, at[row.cause]] += weight
            shifts[t, at[row.effect]] -= weight * centre[at[row.cause]]
    count, scales = total * size, np.tile(scales, total)
    inverse = np.linalg.inv(np.eye(count) - paths.reshape(count, count))[PAST * size :]
    covariance = inverse @ (noise.reshape(count, count) * np.outer(scales, scales)) @ inverse.T
    parts = [0.0 if table.is_latent((group, 0), x) else effects.get(x, 0.0) for x in names]
    return names, (inverse @ shifts.ravel()).reshape(length, size) + parts, covariance


def conditional(mean, covariance, observed):
    """Return the log density of the cells that are not NaN, and the moments given them."""
    mean, observed = mean.ravel(), observed.ravel()
    known = ~np.isnan(observed)
    inner, gap = covariance[np.ix_(known, known)], (observed - mean)[known]
    gain = np.linalg.solve(inner, covariance[known]).T
    log_density = -(np.linalg.slogdet(2 * np.pi * inner)[1] + gap @ np.linalg.solve(inner, gap)) / 2
    return log_density, mean + gain @ gap, covariance - gain @ covariance[known]
