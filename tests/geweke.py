"""Geweke's (2004) joint-distribution test of the mixed-response sampler.

Parameters are drawn with SciPy from the priors that `parameters` states, and data given those.
Gibbs sweeps and new data then alternate. If every step leaves p(parameters | data) invariant, the
parameters keep their prior distribution, so any statistic g has E[g(after) - g(before)] = 0. The
replicates are independent, so that difference has an ordinary standard error.
"""

import numpy as np
import pymc as pm
from scipy import stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.gibbs.steps import as_point, as_state
from pymlfa.kernels.gibbs.records import MISSING
from pymlfa.kernels.simd.special import FAR
from pymlfa.spec.priors import FAMILIES, VARIANCE_POWERS, parse_prior
from tests.fitting import SEED


def _truncated(text, low, high, size, rng):
    """Draw from the prior with this text, restricted to (low, high), by inverting its CDF."""
    prior = parse_prior(text)
    distribution = FAMILIES[prior.family].scipy(*prior.arguments)
    return distribution.ppf(rng.uniform(distribution.cdf(low), distribution.cdf(high), size))


def _covariance(model, rows, count, rng):
    """Draw covariance matrices from their entries' priors, keeping the positive definite ones."""
    listed, size = mlfa.parameters(model), len(rows)
    kept = np.zeros((0, size, size))
    while len(kept) < count:
        matrices = np.tile(np.eye(size), (20_000, 1, 1))
        for i, j in zip(*np.tril_indices(size, -1), strict=True):
            if text := listed["prior"].iloc[rows[i, j]]:
                beta = text.startswith("beta")
                drawn = _truncated(text, -1, 1, len(matrices), rng)
                matrices[:, i, j] = matrices[:, j, i] = 2 * drawn - 1 if beta else drawn
        kept = np.r_[kept, matrices[(np.linalg.eigvalsh(matrices) > 0).all(axis=1)]]
    sds = np.ones((count, size))
    for i, (text, on) in enumerate(listed[["prior", "prior_on"]].to_numpy()[np.diag(rows)]):
        if text:
            sds[:, i] = _truncated(text, 0, np.inf, count, rng) ** (0.5 / VARIANCE_POWERS[on])
    return kept[:count] * sds[:, :, None] * sds[:, None]


def _locations(model, structure, fixed, count, rng):
    """Draw the coefficients and the thresholds from their priors, as the sampler holds them.

    The sampler fixes one threshold of each response at 0, and frees its intercept instead.
    """
    listed, table = mlfa.parameters(model), structure.observations.table
    draw = {
        k: lambda low=-np.inf, text=text: _truncated(text, low, np.inf, count, rng)
        for k, text in enumerate(listed["prior"])
    }
    coefficients = np.zeros((count, len(structure.coefficients)))
    cuts = np.tile(np.where(structure.cut_rows == -1, -FAR, FAR), (count, 1))
    for k, coefficient in enumerate(structure.coefficients):
        if table.rows[coefficient.row].free:
            coefficients[:, k] = draw[coefficient.row]()
    for (_, name), threshold_rows in table.thresholds.items():
        first, on = structure.first_cuts[name] + 1, listed["prior_on"].iloc[threshold_rows].tolist()
        at = fixed[name] - first
        if on == ["value"] * len(threshold_rows):
            # These tests give such thresholds one prior, so that sorting restricts them to order.
            thresholds = np.sort([draw[row]() for row in threshold_rows], axis=0)
            coefficients[:, structure.intercepts[name]] = -thresholds[at]
        else:
            assert on[at].startswith("mean of")
            coefficients[:, structure.intercepts[name]] = draw[threshold_rows[at]]()
            gaps = [draw[row](0.0) for k, row in enumerate(threshold_rows) if k != at]
            thresholds = np.cumsum([np.zeros(count), *gaps], axis=0)
        cuts[:, first : first + len(threshold_rows)] = (thresholds - thresholds[at]).T
    return coefficients, cuts


def _observe(layout, state):
    """Put this state's categories in the observed cells. The residuals carry the numbers."""
    for k, level in enumerate(layout.levels):
        values = layout.means(k, state.coefficients, state.effects) + state[4 + k]
        codes = np.zeros_like(level.codes)
        for column, first, count, _ in level.ordinals:
            codes[column] = (values[column] > state.cuts[first + 1 : first + count, None]).sum(0)
        for first, count in level.nominals:
            utilities = np.r_[values[first : first + count], np.zeros((1, values.shape[1]))]
            codes[first : first + count] = utilities.argmax(axis=0)
        np.copyto(level.codes, codes, where=level.codes != MISSING)


def _statistics(structure, state):
    """Return the parameters, the correlations, and the whitened residuals' first two moments."""
    values = structure.values(*state[:4])
    rows = [positions[0] for positions in structure.observations.table.parameters.values()]
    statistics = [values[rows]]
    for covariance, residuals in ((state.within, state.residuals), (state.between, state.effects)):
        if covariance.size:
            sd, white = np.sqrt(np.diag(covariance)), np.linalg.cholesky(covariance)
            white = np.linalg.solve(white, residuals)
            statistics += [(covariance / np.outer(sd, sd))[np.tril_indices(len(sd), -1)]]
            statistics += [white.mean(axis=1), (white**2).mean(axis=1)]
    return np.concatenate(statistics)


def largest_z(model, replicates, rounds, broken=lambda step: None):
    """Return the statistics' largest absolute z, and the bound that it passes 1 time in 1000.

    Each statistic is compared by its normal scores and by their squares. `broken` may damage each
    step first, to show that the test can fail.
    """
    target, rng = blueprint_of(model).target, np.random.default_rng(SEED)
    problem, structure = target.problem, target.problem.layout.structure
    with pm.Model() as names:
        for name, value in target.start(rng).items():
            pm.Flat(name, shape=value.shape)
    steps = target.steps(names)
    for step, step_rng in zip(steps, rng.spawn(len(steps)), strict=True):
        step.setup_chain(step_rng, 0, 1)
        broken(step)
    priors = [
        *_locations(model, structure, problem.layout.fixed, replicates, rng),
        *(_covariance(model, rows, replicates, rng) for rows in structure.covariance_rows),
    ]
    before, after, observed_mask = (
        [],
        [],
        ~np.isnan(structure.observations.responses[problem.layout.units[0]]),
    )
    for replicate, parameters in enumerate(zip(*priors, strict=True)):
        state = problem.layout.simulated([array.copy() for array in parameters], rng)
        before.append(_statistics(structure, state))
        for number in range(rounds):
            if number:
                state = problem.layout.simulated(state[:4], rng, state.effects)
            _observe(problem.layout, state)
            # No step may change what was observed. Checking takes as long as a sweep.
            observed = None if replicate % 10 else problem.layout.responses(state)
            point = as_point(state)
            for step in steps * 2:
                point, _ = step.step(point)
            state = as_state(point)
            if observed is not None:
                assert abs(problem.layout.responses(state) - observed)[observed_mask].max() < 1e-6
        after.append(_statistics(structure, state))
    both = np.array(before + after)
    scores = stats.norm.ppf(stats.rankdata(both, axis=0) / (len(both) + 1))[:, both.std(axis=0) > 0]
    first, second = np.split(np.c_[scores, scores**2], 2)
    z = (second - first).mean(axis=0) / stats.sem(second - first)
    return abs(z).max(), stats.norm.isf(0.0005 / len(z))
