"""Bias and coverage after `multiple_imputation`, beside mice and jomo on the same data sets."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.helpers import ignoring
from validation.studies.imputation_designs import DESIGNS, hide_at_random

DATA_SETS = int(os.environ.get("DATA_SETS", 300))
WITH_PEERS = int(os.environ.get("WITH_PEERS", 100))
"""jomo takes several times as long as the rest, so the peers get only the first data sets."""


def write_data_sets(design, folder):
    """Write each complete data set, its incomplete form and its imputations. Count the usable."""
    usable = 0
    for seed in range(DATA_SETS):
        # Hiding values uses a generator of its own, so that the two data sets agree.
        rng = np.random.default_rng([1, seed])
        complete, incomplete = (
            design.simulate(np.random.default_rng(seed), hide)
            for hide in (lambda values, cause: values, partial(hide_at_random, rng=rng))
        )
        with ignoring(mlfa.ConvergenceWarning):
            imputations = mlfa.multiple_imputation(
                incomplete,
                10,
                analysis=design.analysis,
                cores=1,
                random_seed=seed,
                progressbar=False,
            )
        usable += imputations.verdict.usable
        frames = {"complete": complete, "incomplete": incomplete, "pymlfa": imputations.to_long()}
        for name, frame in frames.items():
            frame.to_csv(folder / f"{seed}{name}.csv", index=False)
    return usable


def outcome(rows, truth):
    """Pool one term's analyses of one data set, and say whether the interval covers the truth."""
    if rows["variance"].hasnans:
        return pd.Series({"bias": rows["estimate"].mean() / truth - 1, "covered": np.nan})
    pairs = [({"term": x}, [v]) for x, v in zip(rows["estimate"], rows["variance"], strict=True)]
    # Two equal analyses give the complete data's own interval.
    pooled = mlfa.pool(pairs * (1 + (len(pairs) == 1))).iloc[0]
    covered = pooled["lower"] < truth < pooled["upper"]
    return pd.Series({"bias": pooled["estimate"] / truth - 1, "covered": float(covered)})


@pytest.mark.parametrize("name", DESIGNS)
def test_bias_is_under_5_percent_and_coverage_is_92_to_98(name, run_r, tmp_path):
    design = DESIGNS[name]
    run_r("jomo", "library(mice); library(lme4)")
    usable = write_data_sets(design, tmp_path)
    run_r(
        "jomo",
        f"""source("{Path(__file__).with_name("imputation_peers.R").as_posix()}")
        results <- lapply(seq_len({DATA_SETS}) - 1, function(seed)
          analyse_files("{name}", seed, if (seed < {WITH_PEERS}) c("mice", "jomo"), seed))
        write.csv(do.call(rbind, results), "results.csv", row.names = FALSE)""",
    )
    results = pd.read_csv(tmp_path / "results.csv").query("term in @design.truth")
    outcomes = results.groupby(["term", "method", "seed"]).apply(
        lambda rows: outcome(rows, design.truth[rows.name[0]])
    )
    table = 100 * outcomes.groupby(["term", "method"]).agg(
        bias=("bias", "mean"), error=("bias", "sem"), coverage=("covered", "mean")
    )
    table["data sets"] = outcomes.groupby(["term", "method"]).size()
    print(f"\n{name}: {usable} of {DATA_SETS} usable\n{table.round(1).to_string()}")
    ours = table.xs("pymlfa", level="method")
    assert (ours["bias"].abs() < 5).all()
    assert ours["coverage"].dropna().between(92, 98).all()
