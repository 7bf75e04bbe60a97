"""LKJ, inverse Wishart, hierarchical and small-variance priors have their textbook densities."""

import numpy as np
import pytest
from scipy import stats

import pymlfa as mlfa
from tests.fitting import estimates, sample
from tests.helpers import FLAT, FLAT_PRIORS, NINE, THREE_FACTORS, assert_log_prior, ignoring

FACTORS = ["visual", "textual", "speed"]
LOADINGS = [f"{FACTORS[k // 3]} =~ {x}" for k, x in enumerate(NINE)]


def covariance(values):
    pairs = [[sorted((a, b), key=FACTORS.index) for b in FACTORS] for a in FACTORS]
    return np.array([[values[" ~~ ".join(pair)] for pair in row] for row in pairs])


def assert_prior(pupils, priors, expected, std_lv=True):
    """All other priors are flat."""
    flat = {key: x for key, x in FLAT_PRIORS.items() if key != "lv.variances"}
    assert_log_prior(mlfa.cfa(THREE_FACTORS, pupils, priors=flat | priors, std_lv=std_lv), expected)


@pytest.mark.parametrize("shape", [0.5, 1, 4])
def test_lkj(shape, pupils):
    def expected(values):
        return (shape - 1) * np.linalg.slogdet(covariance(values))[1]

    assert_prior(pupils, {"lv.covariances": f"lkj({shape})"}, expected)


def test_inverse_wishart(pupils):
    def expected(values):
        return stats.invwishart(6, np.diag([2, 5, 2])).logpdf(covariance(values))

    priors = {"lv.covariances": "inv_wishart(6, 2)", "textual ~~ textual": "inv_wishart(6, 5)"}
    assert_prior(pupils, priors, expected, std_lv=False)


def test_inverse_wishart_with_fixed_variances_is_its_correlations_density(pupils):
    def expected(values):
        """Barnard, McCulloch and Meng (2000), equation 8."""
        r = covariance(values)
        minors = [np.linalg.det(np.delete(np.delete(r, k, 0), k, 1)) for k in range(3)]
        return ((6 - 1) * (3 - 1) / 2 - 1) * np.log(np.linalg.det(r)) - 3 * np.log(minors).sum()

    assert_prior(pupils, {"lv.covariances": "inv_wishart(6, 2)"}, expected)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_hierarchical_loadings(family, pupils):
    def expected(values):
        loadings = values[LOADINGS].to_numpy()
        mean, sd = values["loadings ~mean"], values["loadings ~sd"]
        if family == "normal":
            return stats.norm(mean, sd).logpdf(loadings).sum()
        return stats.lognorm(sd, scale=np.exp(mean)).logpdf(loadings).sum()

    priors = {"loadings": f"{family}(estimated, estimated)"}
    priors |= dict.fromkeys(["loadings ~mean", "loadings ~sd"], FLAT)
    assert_prior(pupils, priors | {"lv.covariances": "lkj(1)"}, expected)


def test_a_hierarchical_prior_draws_the_loadings_together(pupils):
    spreads = [
        estimates(mlfa.cfa(THREE_FACTORS, pupils[:60], priors=priors, std_lv=True))
        .loc[LOADINGS, "mean"]
        .std()
        for priors in ({}, {"loadings": "normal(estimated, estimated)"})
    ]
    assert spreads[1] < 0.7 * spreads[0]


def test_a_lognormal_prior_on_a_reversed_item_gets_a_warning(pupils):
    priors, data = {"loadings": "lognormal(0, estimated)"}, pupils.assign(x3=-pupils["x3"])
    model = mlfa.cfa(THREE_FACTORS, data, priors=priors, std_lv=True)
    with pytest.warns(mlfa.PymlfaWarning) as caught:
        sample(model, draws=200, chains=2)
    assert any("holds 'visual =~ x3' just above 0" in str(x.message) for x in caught)


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"lv.covariances": "lkj(0)"}, "positive arguments"),
        ({"lv.covariances": "inv_wishart(2, 1)"}, "df above 2"),
        ({"visual ~~ speed": "lkj(2)"}, "whole matrix"),
        ({"loadings": "lkj(2)"}, "Give it to covariances"),
        ({"loadings": "normal(estimated, 1)"}, "whose sd is estimated"),
        ({"loadings": "normal(abc, estimated)"}, r"'normal\(abc, estimated\)' cannot be read"),
        ({"visual =~ x2": "normal(0, estimated)"}, "two or more"),
    ],
)
def test_a_joint_prior_in_the_wrong_place_is_refused(priors, words, pupils):
    with pytest.raises(mlfa.Error, match=words):
        mlfa.cfa(THREE_FACTORS, pupils, priors=priors)


def test_small_variance_arguments_add_what_the_text_lacks(pupils):
    text = THREE_FACTORS + "visual =~ x9; x7 ~~ x8"
    model = mlfa.cfa(text, pupils, cross_loadings="normal(0, 0.2)", residual_correlations=0.05)
    added = mlfa.parameters(model).query("rule == 'small_variance'")
    counts = added.groupby(["op", "prior"]).size().to_dict()
    assert counts == {("=~", "normal(0, 0.2)"): 17, ("~~", "normal(0, 0.05)"): 35}
    assert not {"visual =~ x9", "x7 ~~ x8"} & set(added.index)


@pytest.mark.parametrize("ordered", [False, True])
def test_a_number_for_cross_loadings_is_on_about_the_standardised_scale(ordered, pupils):
    text = [name.replace("=~ ", "=~ 1.2*") for name in LOADINGS] + ["visual ~~ 0.3*speed"]
    data = mlfa.simulate(text, 500, random_seed=0) * np.geomspace(0.1, 100, 9)
    data = data.rank(pct=True).mul(3).round() if ordered else data
    # Under so narrow a prior, the posterior is the prior.
    with ignoring():
        model = mlfa.cfa(THREE_FACTORS, data, ordered=ordered, cross_loadings=0.01)
    names = mlfa.parameters(model).query("rule == 'small_variance'").index
    assert estimates(model, standardized=True).loc[names, "sd"].between(0.007, 0.014).all()
