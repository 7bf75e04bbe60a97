"""Bias and coverage of 100 fits with default settings, beside Asparouhov and Muthen's (2012)."""

import pandas as pd
import pytest
from scipy import stats

import pymlfa as mlfa
from tests.helpers import ignoring
from validation.studies.designs import DESIGNS

SHOWN = ["truth", "bias", "bias_mcse", "coverage", "replications", "unconverged", "failed"]


@pytest.mark.parametrize("name", DESIGNS)
def test_bias_and_coverage(name, running):
    """The estimate is the median, as in Mplus. Each criterion is a test at the 1% level."""
    design = DESIGNS[name]
    with ignoring():
        study = mlfa.simulation_study(
            design.generate, design.build, truth=design.truth, replications=100,
            estimate="median", **running,
        )  # fmt: skip
    theirs = pd.DataFrame(design.published, ["truth", "their bias", "their coverage"]).T
    print(f"\n{study[SHOWN].join(theirs.iloc[:, 1:]).round(3).to_string()}")
    assert not study["failed"].any()
    # No more than chance allows if one fit in twenty gives a convergence warning.
    assert study["unconverged"].iloc[0] <= stats.binom.isf(0.01, 100, 0.05)
    # They round to two decimals.
    excess = (study["bias"].abs() - theirs["their bias"] - 0.005) / study["bias_mcse"]
    assert (excess < stats.t.isf(0.005 / len(study), 99)).all()
    side = "two-sided" if design.nominal_coverage else "less"
    tests = [stats.binomtest(round(100 * x), 100, 0.95, side).pvalue for x in study["coverage"]]
    assert min(tests) > 0.01 / len(study)
