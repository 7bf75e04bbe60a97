"""D2, D3 and exponentiated estimates, against mitml 0.4.5 and mice 3.19."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import pymlfa as mlfa


def frames():
    """Return five imputations. None is random, so R can be given the same."""
    k = np.arange(60)
    data = pd.DataFrame({"x": np.sin(k), "z": np.cos(2.3 * k), "w": np.sin(k**2), "g": k % 10})
    data["y"] = 0.5 * data["x"] + 0.4 * data["z"] + np.sin(7.1 * k**1.5)
    data["u"] = 1 * (data["y"] > 0)
    return [data.assign(z=data["z"].mask(k % 3 == 0, np.sin(j * k + j))) for j in range(1, 6)]


def logits(formula, **options):
    return [smf.glm(formula, x, family=sm.families.Binomial()).fit(**options) for x in frames()]


def test_d2_of_wald_statistics_and_of_likelihood_ratios():
    full = logits("u ~ x + z + w")
    wald = mlfa.pool_test(full, ["z", "w"], method="D2")
    np.testing.assert_allclose(wald, [0.47236669, 2, 26298.437, 0.62353012, 0.010118788], rtol=1e-3)
    ratios = mlfa.pool_test(full, reduced=logits("u ~ x"), method="D2")
    np.testing.assert_allclose(
        ratios, [0.47788445, 2, 21666.668, 0.62010038, 0.011159496], rtol=1e-6
    )


def test_d3_follows_meng_and_rubin():
    def deviances(results, parameters):
        signs = 2 * results[0].model.endog - 1
        pairs = zip(results, parameters, strict=True)
        return np.mean([-2 * special.log_expit(signs * (x.model.exog @ b)).sum() for x, b in pairs])

    full, reduced = logits("u ~ x + z + w"), logits("u ~ x")
    of_each = [deviances(x, [y.params for y in x]) for x in (reduced, full)]
    pooled = [deviances(x, [np.mean([y.params for y in x], axis=0)] * 5) for x in (reduced, full)]
    increase = 6 / (2 * 4) * (of_each[0] - of_each[1] - pooled[0] + pooled[1])
    result = mlfa.pool_test(full, reduced=reduced, method="D3")
    assert result["riv"] == pytest.approx(increase)
    assert result["statistic"] == pytest.approx((pooled[0] - pooled[1]) / (2 * (1 + increase)))


def test_d3_of_linear_models_is_near_both_programs():
    """mice estimates the intercept again, and mitml pools the residual variance."""
    full, reduced = ([smf.ols(f, x).fit() for x in frames()] for f in ("y ~ x + z + w", "y ~ x"))
    result = mlfa.pool_test(full, reduced=reduced, method="D3")
    np.testing.assert_allclose(result, [1.96254, 2, 47.632, 0.151698, 0.32570], rtol=0.01)
    np.testing.assert_allclose(result, [1.92400, 2, 44.228, 0.158047, 0.34542], rtol=0.08)


def test_reduced_models_name_the_terms_of_d1():
    full = logits("u ~ x + z + w")
    expected = mlfa.pool_test(full, ["z", "w"])
    pd.testing.assert_series_equal(mlfa.pool_test(iter(full), reduced=logits("u ~ x")), expected)


def test_ratios_are_pooled_as_logarithms():
    plain, ratios = (mlfa.pool(logits("u ~ x + z"), exponentiate=x) for x in (False, True))
    changed = ["estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(ratios[changed], np.exp(plain[changed]))
    pd.testing.assert_frame_equal(ratios.drop(columns=changed), plain.drop(columns=changed))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"terms": "z", "method": "D3"}, "D3 takes reduced"),
        (lambda: {}, "either terms or reduced"),
        (lambda: {"terms": "z", "method": "D2", "df": 20}, "takes no df"),
        (lambda: {"reduced": logits("u ~ w")}, "which the full ones lack"),
        (lambda: {"reduced": logits("u ~ x + z")}, "leave no term out"),
        (lambda: {"reduced": logits("u ~ x")[:3], "method": "D3"}, "3 in reduced"),
        (lambda: {"reduced": logits("I(1 - u) ~ x"), "method": "D3"}, "different responses"),
        (lambda: {"reduced": logits("u ~ x", cov_type="HC0"), "method": "D2"}, "robust errors"),
    ],
)
def test_what_cannot_be_pooled_is_refused(options, message):
    with pytest.raises(mlfa.ModelError, match=message):
        mlfa.pool_test(logits("u ~ x + z"), **options())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.filterwarnings("ignore:.*(singular|boundary|converge)")
def test_reml_likelihoods_are_refused():
    full, reduced = (
        [smf.mixedlm(f, x.assign(y=x["y"] + x["g"] / 4), groups="g").fit() for x in frames()]
        for f in ("y ~ x + z", "y ~ x")
    )
    with pytest.raises(mlfa.ModelError, match="REML"):
        mlfa.pool_test(full, reduced=reduced, method="D2")
