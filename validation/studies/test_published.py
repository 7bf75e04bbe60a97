"""Bias and coverage of 100 fits with default settings, beside Asparouhov and Muthen's (2012)."""

import re

import pandas as pd
import pytest
from scipy import stats

import pymlfa as mlfa
from tests.helpers import ignoring
from validation.studies.designs import DESIGNS, table_9

SHOWN = ["truth", "bias", "bias_mcse", "coverage", "replications", "unconverged", "failed"]


@pytest.mark.parametrize("name", DESIGNS)
def test_bias_and_coverage(name, running):
    """Of the median, as in Mplus. Each criterion has a 1% chance of a false alarm."""
    design = DESIGNS[name]
    with ignoring():
        study = mlfa.simulation_study(
            design.generate, design.build, truth=design.truth, replications=100,
            estimate="median", **running,
        )  # fmt: skip
    theirs = pd.DataFrame(design.published, ["truth", "their bias", "their coverage"]).T
    print(f"\n{study[SHOWN].join(theirs.iloc[:, 1:]).round(3).to_string()}")
    assert not study["failed"].any()
    # They round to two decimals.
    excess = (study["bias"].abs() - theirs["their bias"] - 0.005) / study["bias_mcse"]
    assert excess.max() < stats.t.isf(0.005 / len(study), 99)
    tests = [stats.binomtest(round(100 * own), 100, 0.95).pvalue for own in study["coverage"]]
    assert min(tests) > 0.01 / len(study)


def test_convergence_with_fewer_clusters_than_random_effects(running):
    """They report that none of theirs converged."""
    design = table_9()
    with ignoring():
        study = mlfa.simulation_study(
            design.generate, design.build, truth=design.truth, replications=100, **running
        )
    print(f"\n{study[SHOWN].round(3).to_string()}")
    assert not study["failed"].any()
    assert study["unconverged"].iloc[0] < study["replications"].iloc[0]
    notes = "".join(note for own in study.attrs["notes"].values() for note in own)
    r_hats = [float(own) for own in re.findall(r"R-hat reaches ([\d.]*\d)", notes)]
    print({f"R-hat under {x}": 100 - sum(own >= x for own in r_hats) for x in (1.01, 1.1)})
