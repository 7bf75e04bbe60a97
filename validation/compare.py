"""Fit with default settings, and set the result beside published figures or known values."""

import re
import warnings

import pandas as pd
from scipy import stats

import pymlfa as mlfa


def sample(model, **options):
    """`mlfa.sample` with a seed and without a progress bar."""
    return mlfa.sample(model, **{"random_seed": 0, "progressbar": False} | options)


def converged(model, **options):
    """A fit that gives no convergence warning, and has every R-hat under 1.01.

    Chains that are nearly there, or whose R-hat pymlfa puts down to chance, are doubled in length.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error", mlfa.ConvergenceWarning)
        warnings.filterwarnings("always", "Nearly there")
        fit = sample(model, **options)
    if not _r_hats_are_low(fit) or any(x.category is mlfa.ConvergenceWarning for x in caught):
        print("\nThe chains were doubled.")
        with warnings.catch_warnings():
            warnings.simplefilter("error", mlfa.ConvergenceWarning)
            fit = mlfa.sample_more(fit, model=model, random_seed=0, progressbar=False)
    # Checked again here, so that a lost warning is noticed.
    assert _r_hats_are_low(fit)
    assert not fit["sample_stats"]["diverging"].any()
    return fit


def _r_hats_are_low(fit):
    """A chain that never moved gives NaN, which is not low."""
    return (mlfa.summary(fit).query("free or sd > 0")["r_hat"] < 1.01).all()


def estimates(model, standardized=False, **options):
    return mlfa.summary(converged(model, **options), standardized=standardized)


def assert_close(table, published):
    """`published` maps a name to a figure and its tolerance, or to a figure alone.

    A figure without a printed error gets one posterior sd. A posterior as wide as its prior would
    then agree with anything, so most figures must also lie over two tolerances from 0.
    """
    rows = {
        name: figure if isinstance(figure, tuple) else (figure, table.loc[name, "sd"])
        for name, figure in published.items()
    }
    both = pd.DataFrame(rows, index=["published", "tolerance"]).T
    both["ours"] = table.loc[both.index, "mean"]
    both["gap"] = abs(both["ours"] - both["published"]) / both["tolerance"]
    print(f"\n{both.round(4).to_string()}")
    print(f"largest gap {both['gap'].max():.2f} in {len(both)}")
    assert (both["gap"] <= 1).all()
    assert (abs(both["published"]) / both["tolerance"]).median() > 2, "the tolerances are too wide"


def printed(figure, error):
    """Return a printed figure and its tolerance: the standard error plus half its last digit."""
    return float(figure), error + 0.5 * 10 ** -len(figure.split(".")[1])


def variance_names(table):
    return table.query("op == '~~' and lhs == rhs").index


def z_scores(table, truth, few_units=False):
    """The distance of each posterior mean from its true value, in posterior sds.

    With `few_units` a variance's posterior is skewed. Its z is then that of the median on the scale
    of the sd, by the half of the 95% interval on the true value's side.
    """
    z = (table.loc[truth.index, "mean"] - truth) / table.loc[truth.index, "sd"]
    if few_units:
        variances = truth.index.intersection(variance_names(table))
        roots = table.loc[variances, ["lower", "median", "upper"]] ** 0.5
        gap = roots["median"] - truth[variances] ** 0.5
        half = (roots["median"] - roots["lower"]).where(gap > 0, roots["upper"] - roots["median"])
        z[variances] = gap / half * stats.norm.isf(0.025)
    return z


def assert_recovered(table, truth, few_units=False, undetectable=()):
    """No true value is further off than the Bonferroni bound of the 1% level allows.

    As a negative control, the same criterion must fail when the true variances of any one kind are
    replaced by 0. A kind is a name without its items' numbers, such as `y ~~ y @school`. Those that
    the design has too few units to tell from 0 must be listed as `undetectable`.
    """
    truth = pd.Series(truth, dtype=float)
    bound = stats.norm.isf(0.005 / len(truth))
    rows = table.loc[truth.index, ["mean", "sd", "lower", "upper"]]
    rows = rows.assign(truth=truth, z=z_scores(table, truth, few_units))
    covered = truth.between(rows["lower"], rows["upper"]).sum()
    print(f"\n{rows.round(3).to_string()}")
    print(f"{covered} of {len(rows)} covered; largest z {rows['z'].abs().max():.2f} < {bound:.2f}")
    assert (rows["z"].abs() < bound).all()

    zeros = pd.Series(0.0, truth.index.intersection(variance_names(table)))
    by_kind = z_scores(table, zeros, few_units).groupby(lambda name: re.sub(r"\d", "", name)).max()
    print(f"largest z with the true variances at 0: {by_kind.round(1).to_dict()}")
    assert (by_kind.drop(list(undetectable)) > bound).all(), "variances of 0 would pass as well"
