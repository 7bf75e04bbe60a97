"""Pooled intervals over many incomplete data sets."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats

import pymlfa as mlfa
from tests.helpers import ignoring

QUIET = {"progressbar": False}


def test_pooled_intervals_cover_where_listwise_deletion_does_not():
    truth = pd.Series(
        {
            "Intercept": 0.097,
            "class_size": -0.021,
            "pretest": 0.56,
            "girl": -0.047,
            "free_meals": -0.186,
        }
    )

    def analysis(frame):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return smf.mixedlm(
                f"posttest ~ {' + '.join(truth.index[1:])}", frame, groups="classroom"
            ).fit()

    rows = []
    for seed in range(200):
        data = mlfa.datasets.simulate_class_sizes(missing=0.2, random_seed=seed)
        model = mlfa.mixed_response(data, cluster="classroom")
        with ignoring(mlfa.ConvergenceWarning):
            fit = mlfa.sample(
                model, draws=250, tune=100, chains=2, cores=1, random_seed=seed, **QUIET
            )
        results = {"imputed": list(map(analysis, mlfa.impute(fit, 10, **QUIET)))}
        results["listwise"] = [analysis(data.dropna())] * 2
        for method, analyses in results.items():
            table = mlfa.pool(
                analyses, df=dict.fromkeys(truth.index[:2], analyses[0].model.n_groups - 2)
            )
            outcome = {
                "error": table["estimate"] - truth,
                "covered": truth.between(table["lower"], table["upper"]),
            }
            rows.append(pd.DataFrame(outcome).assign(method=method))
    groups = pd.concat(rows).rename_axis("term").groupby(["method", "term"])
    table = groups["error"].agg(["mean", "sem", "std"]).assign(coverage=groups["covered"].mean())
    print(f"\n{table.round(4).to_string()}")
    # The 1% bound for five terms.
    least, most = np.array(stats.binom.interval(0.998, 200, 0.95)) / 200
    assert table.loc["imputed", "coverage"].between(least, most).all()
    assert table.loc["listwise", "coverage"].min() < least
