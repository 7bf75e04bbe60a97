"""Table 9 of Asparouhov and Muthen (2012): one factor over 20 random effects in 10 clusters.

Ten items have random intercepts and random loadings, and each cluster has 100 rows. None of their
fits converged with flat priors on the factor's loadings, and all did with small-variance priors.
"""

import pandas as pd
from scipy import stats

import pymlfa as mlfa
from tests.helpers import ignoring
from validation.studies.designs import each, random_loadings

# Each fit is slow. Averaging over the ten items makes up for some of the lost power.
REPLICATIONS = 12
ITEMS = [f"y{k}" for k in range(1, 11)]
POPULATION = random_loadings(ITEMS) + each(
    "g =~ 0.6*{0} + 0.3*s{0}; {0} ~~ 0.6*{0}; s{0} ~ 1*1; s{0} ~~ 0.3*s{0}", ITEMS
)
# Each kind of parameter, with the pattern of its ten names and its true value. The covariance is
# that of an item's intercept and loading, which does not depend on the scale of the factor g.
KINDS = {
    "residual variance": ("{0} ~~ {0}", 1.0),
    "mean intercept": ("{} ~1 @j", 0.0),
    "mean loading": ("f =~ {}", 1.0),
    "intercept variance": ("{0} ~~ {0} @j", 0.6),
    "loading variance": ("s{0} ~~ s{0} @j", 0.3),
    "covariance": ("covariance_{}", 0.6 * 0.3),
}
# Their Table 10 has a bias of up to 0.11 in a loading's variance of 0.3, with 10 clusters. They say
# that an intercept's variance is biased too, and give no figure, so it is allowed the same share.
ALLOWED_BIAS = {"loading variance": 0.11, "intercept variance": 0.22}


def with_default_priors(data):
    lines = each("g =~ a{0}*{0} + b{0}*s{0}; covariance_{0} := a{0} * b{0}", ITEMS)
    return mlfa.sem(random_loadings(ITEMS) + lines, data, cluster="j", std_lv=True)


def with_small_variance_priors(data):
    """Their remedy: g has a free variance, and its loadings a prior of mean 1 and variance 0.5."""
    lines = each("g =~ NA*a{0}*{0} + b{0}*s{0}; covariance_{0} := a{0} * b{0} * psi", ITEMS)
    priors = dict.fromkeys(each("a{}", ITEMS) + each("b{}", ITEMS), f"normal(1, {0.5**0.5})")
    return mlfa.sem(
        [*random_loadings(ITEMS), *lines, "g ~~ psi*g"], data, cluster="j", priors=priors
    )


def run_study(build, running):
    """Return the summary of every parameter in every replication."""
    truth = {name: value for pattern, value in KINDS.values() for name in each(pattern, ITEMS)}
    # The parameters of g are listed for their R-hat alone.
    truth |= dict.fromkeys(each("a{}", ITEMS), 0.6) | dict.fromkeys(each("b{}", ITEMS), 0.3)
    truth["g ~~ g @j"] = 1.0
    with ignoring():
        return mlfa.simulation_study(
            lambda rng: mlfa.simulate(
                POPULATION, cluster={"j": 10}, cluster_size=100, random_seed=rng
            ),
            build,
            truth=truth,
            replications=REPLICATIONS,
            by_replication=True,
            **running,
        )


def accuracy(study):
    """Bias of the median and coverage, averaged over the items, with errors over replications."""
    kind_of = {name: kind for kind, (pattern, _) in KINDS.items() for name in each(pattern, ITEMS)}
    outcomes = pd.DataFrame(
        {
            "bias": study["median"] - study["truth"],
            "coverage": study["truth"].between(study["lower"], study["upper"]),
            "kind": study.index.get_level_values("parameter").map(kind_of),
        }
    )
    by_replication = outcomes.groupby(["kind", "replication"]).mean()
    return by_replication.groupby("kind").agg(["mean", "sem"]).loc[list(KINDS)]


def inaccurate_kinds(study):
    """Return the kinds that are biased, and those whose intervals cover too seldom.

    Each of the two criteria has a 1% probability of a false alarm.
    """
    table = accuracy(study)
    print(table.round(3).to_string())
    bias, coverage = table["bias"], table["coverage"]
    bound = stats.t.isf(0.005 / len(table), REPLICATIONS - 1)
    allowed = pd.Series(ALLOWED_BIAS).reindex(table.index, fill_value=0.0)
    unbiased = bias["mean"].abs() - allowed < bound * bias["sem"]
    covering = coverage["mean"] >= 0.95 - bound * coverage["sem"]
    return set(table.index[~unbiased]), set(table.index[~covering])


def assert_rate(passed, rate, criterion):
    """No fewer replications pass than a long-run `rate` makes plausible, at the 1% level."""
    print(f"{criterion}: {passed.sum()} of {len(passed)}")
    assert passed.sum() >= stats.binom.ppf(0.01, len(passed), rate)


def convergence(study):
    """For each replication, whether it has R-hat under 1.1, and whether it meets pymlfa's rule."""
    assert (study["status"] != "failed").all()
    r_hat = study["r_hat"].groupby("replication").max()
    print(f"\nlargest R-hat {r_hat.max():.2f}")
    return r_hat < 1.1, study["status"].groupby("replication").first() == "converged"


def test_table_9_with_default_priors(running):
    study = run_study(with_default_priors, running)
    roughly, by_our_rule = convergence(study)
    assert_rate(roughly, 0.9, "R-hat under 1.1")
    print(f"no convergence warning: {by_our_rule.sum()}")
    biased, undercovering = inaccurate_kinds(study)
    assert not undercovering
    # A known shortfall: ten clusters leave g's loadings too large, and the mean loadings too small.
    assert biased <= {"mean loading", "covariance"}


def test_table_9_with_small_variance_priors(running):
    study = run_study(with_small_variance_priors, running)
    roughly, by_our_rule = convergence(study)
    # The lowest rate that they report for this remedy, in any of its 15 designs.
    assert_rate(roughly, 0.96, "R-hat under 1.1")
    # Without the remedy most fits fail this rule.
    assert_rate(by_our_rule, 0.8, "no convergence warning")
    biased, undercovering = inaccurate_kinds(study)
    assert not undercovering
    assert not biased
