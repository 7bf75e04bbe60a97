"""PLmixed's two-level logit item response model: why its variances are smaller than ours.

PLmixed maximises Laplace's approximation, which is poor with five binary items for each pupil.
"""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from validation import two_level_logit
from validation.compare import assert_close, estimates

LOADINGS = [f"f =~ y{k}" for k in range(2, 6)]
PLMIXED = pd.Series(
    [0.737, 0.935, 0.607, 0.586, 1.466, 1.300], [*LOADINGS, "f ~~ f", "f ~~ f @school"]
)


@pytest.fixture
def answers(reference):
    long = reference("irtsim")
    return long.pivot(index=["sid", "school"], columns="item", values="y").add_prefix("y")


def as_arrays(answers):
    return answers.to_numpy(), pd.factorize(answers.index.get_level_values("school"))[0]


def test_plmixed_is_the_maximum_of_laplaces_approximation(answers):
    laplace, exact = (
        pd.Series(two_level_logit.maximize(log_likelihood, *as_arrays(answers)), PLMIXED.index)
        for log_likelihood in (
            two_level_logit.laplace_log_likelihood,
            two_level_logit.exact_log_likelihood,
        )
    )
    print(f"\n{pd.DataFrame({'PLmixed': PLMIXED, 'Laplace': laplace, 'exact': exact}).round(3)}")
    assert laplace.tolist() == pytest.approx(PLMIXED.tolist(), abs=0.0005)
    assert exact["f ~~ f"] == pytest.approx(1.81, abs=0.005)


def test_our_posterior_is_that_of_the_exact_likelihood(answers):
    factor = "f =~ y1 + a*y2 + b*y3 + c*y4 + d*y5"
    syntax = ["level: 1", factor, "level: 2", factor, *(f"{y} ~~ 0*{y}" for y in answers)]
    model = mlfa.sem(
        syntax, answers.reset_index(), cluster="school", family="bernoulli", link="logit"
    )
    table = estimates(model).loc[PLMIXED.index]
    # The thresholds' default priors are 50 times as wide as their posteriors, and count as flat.
    priors = mlfa.parameters(model).loc[["f ~~ f", *LOADINGS, "f ~~ f @school"], "prior"]
    prior_sds = priors.str.extract(r"^normal\(0, ([\d.]+)\)")[0].astype(float).to_numpy()
    means, errors = two_level_logit.exact_posterior_means(*as_arrays(answers), prior_sds)
    tolerances = 4.5 * np.hypot(errors, table["sd"] / np.sqrt(table["ess_bulk"]))
    assert_close(table, dict(zip(table.index, zip(means, tolerances, strict=True), strict=True)))
    assert table.loc["f ~~ f", "mean"] - PLMIXED["f ~~ f"] > tolerances["f ~~ f"]
