"""The likelihood and posterior of a two-level logit item response model, written without pymlfa.

Pupil i of school j answers item k rightly with the log odds
intercept[k] + loading[k] * (pupil_sd * u[i] + school_sd * v[j]), where u and v are standard normal
and the first loading is 1. `answers` is pupils x items, and `school` has the pupils' codes from 0.
"""

import numpy as np
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

# The trapezoid rule's error falls exponentially once its step is under the posterior sd of an
# effect, which is about 0.6 for a pupil and 0.3 for a school.
PUPIL_GRID, SCHOOL_GRID = np.linspace(-6, 6, 31), np.linspace(-6, 6, 61)
PUPIL_WEIGHTS, SCHOOL_WEIGHTS = (special.softmax(-(x**2) / 2) for x in (PUPIL_GRID, SCHOOL_GRID))


def exact_log_likelihood(answers, school, intercepts, loadings, pupil_sd, school_sd):
    """Integrate over both effects on a grid."""
    ability = school_sd * SCHOOL_GRID[:, None] + pupil_sd * PUPIL_GRID
    log_odds = intercepts + loadings * ability[..., None]
    patterns, pattern = np.unique(answers, axis=0, return_inverse=True)
    given_both = log_odds @ patterns.T - np.logaddexp(0, log_odds).sum(axis=-1, keepdims=True)
    given_school = np.log(PUPIL_WEIGHTS @ np.exp(given_both))
    counts = np.zeros((school.max() + 1, len(patterns)))
    np.add.at(counts, (school, pattern), 1)
    return special.logsumexp(counts @ given_school.T, b=SCHOOL_WEIGHTS, axis=1).sum()


def laplace_log_likelihood(answers, school, intercepts, loadings, pupil_sd, school_sd):
    """Use Laplace's approximation about the effects' joint mode, as lme4 and so PLmixed do."""
    u, v = np.zeros(len(school)), np.zeros(school.max() + 1)
    for _ in range(50):
        log_odds = intercepts + loadings * (pupil_sd * u + school_sd * v[school])[:, None]
        probability = special.expit(log_odds)
        score = (answers - probability) @ loadings
        information = (probability * (1 - probability)) @ loadings**2
        # Newton's step, with the pupils eliminated from their school's equation.
        of_pupil = 1 + pupil_sd**2 * information
        of_school = 1 + np.bincount(school, school_sd**2 * information / of_pupil)
        coupling, gradient = pupil_sd * school_sd * information, pupil_sd * score - u
        school_gradient = np.bincount(school, school_sd * score - coupling * gradient / of_pupil)
        school_step = (school_gradient - v) / of_school
        pupil_step = (gradient - coupling * school_step[school]) / of_pupil
        longest = max(abs(pupil_step).max(), abs(school_step).max())
        if longest < 1e-10:
            at_mode = (answers * log_odds - np.logaddexp(0, log_odds)).sum() - (u @ u + v @ v) / 2
            return at_mode - (np.log(of_pupil).sum() + np.log(of_school).sum()) / 2
        u, v = u + pupil_step / max(longest, 1), v + school_step / max(longest, 1)
    raise RuntimeError("Newton's method did not reach the mode.")


def maximize(log_likelihood, answers, school):
    """Return the loadings after the first, and then the pupils' and the schools' variance."""
    items = answers.shape[1]

    def loss(x):
        return -log_likelihood(answers, school, x[:items], np.r_[1, x[items:-2]], *x[-2:])

    start = np.r_[np.zeros(items), np.ones(items + 1)]
    result = optimize.minimize(loss, start, jac="3-point", options={"gtol": 1e-4})
    assert result.success, result.message
    return np.r_[result.x[items:-2], result.x[-2:] ** 2]


def exact_posterior_means(answers, school, prior_sds, draws=4000):
    """Return the means of the quantities of `maximize`, and their Monte Carlo errors.

    The method is importance sampling from a t distribution about the posterior's mode. The priors
    are flat on the intercepts, and half-normal with `prior_sds` on each loading times `pupil_sd`
    and then on `school_sd / pupil_sd`. Those are sampled as logs.
    """
    items = answers.shape[1]

    def unpack(x):
        positive = np.exp(x[items:])
        return x[:items], positive[:-1] / positive[0], positive[0], positive[0] * positive[-1]

    def loss(x):
        log_prior = (x[items:] - (np.exp(x[items:]) / prior_sds) ** 2 / 2).sum()
        return -exact_log_likelihood(answers, school, *unpack(x)) - log_prior

    mode = optimize.minimize(loss, np.zeros(2 * items + 1)).x
    proposal = stats.multivariate_t(mode, np.linalg.inv(approx_hess(mode, loss)), df=7, seed=0)
    points = proposal.rvs(draws)
    weights = special.softmax(-np.array([loss(x) for x in points]) - proposal.logpdf(points))
    quantities = np.array(
        [[*loadings[1:], *np.square(sds)] for _, loadings, *sds in map(unpack, points)]
    )
    means = weights @ quantities
    return means, np.sqrt(weights**2 @ (quantities - means) ** 2)
