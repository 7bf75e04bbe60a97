"""Fit with default settings, and set the result beside published figures."""

import pandas as pd
from scipy import stats

import pymlfa as mlfa


def converged(model):
    fit = mlfa.sample(model, random_seed=0, progressbar=False)
    assert mlfa.summary(fit)["r_hat"].max() < 1.01
    assert not fit["sample_stats"]["diverging"].any()
    return fit


def assert_close(table, published):
    """`published` maps a name to a figure and its tolerance, or to a figure alone.

    A figure without a printed error gets one posterior sd.
    """
    rows = {
        name: figure if isinstance(figure, tuple) else (figure, table.loc[name, "sd"])
        for name, figure in published.items()
    }
    both = pd.DataFrame(rows, index=["published", "tolerance"]).T
    both["ours"] = table.loc[both.index, "mean"]
    both["gap"] = abs(both["ours"] - both["published"]) / both["tolerance"]
    print(f"\n{both.round(4).to_string()}")
    assert both["gap"].max() <= 1


def printed(figure, error):
    """A figure as printed, with its standard error plus half its last digit as the tolerance."""
    return float(figure), error + 0.5 * 10 ** -len(figure.split(".")[1])


def assert_recovered(table, truth, few_units=False):
    """No true value is further off than the worst of so many is by chance one time in a hundred.

    With `few_units` a variance's posterior is skewed, so its z is on the scale of the sd, by the
    nearer half-width.
    """
    truth = pd.Series(truth)
    rows = table.loc[truth.index, ["mean", "sd", "lower", "upper"]].assign(truth=truth)
    rows["z"] = (rows["mean"] - truth) / rows["sd"]
    variances = truth.index.isin(table.query("op == '~~' and lhs == rhs").index) & few_units
    roots = table.loc[truth.index[variances], ["lower", "median", "upper"]] ** 0.5
    gap = roots["median"] - truth[variances] ** 0.5
    half = (roots["median"] - roots["lower"]).where(gap > 0, roots["upper"] - roots["median"])
    rows.loc[variances, "z"] = gap / half * stats.norm.isf(0.025)
    covered = truth.between(rows["lower"], rows["upper"]).sum()
    print(f"\n{rows.round(3).to_string()}")
    print(f"{covered} of {len(rows)} covered; largest z {rows['z'].abs().max():.2f}")
    assert rows["z"].abs().max() < stats.norm.isf(0.005 / len(rows))
