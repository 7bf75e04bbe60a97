"""Save a small fit in the current format. Run it once, when the format's version is raised."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymlfa as mlfa
from pymlfa.results.record import FORMAT_VERSION

SYNTAX = """
    level: 1
      f =~ y1 + c(a, a)*y2 + prior("normal(1, 1)")*y3 + grade
      f ~ c(s1, s2)*sex + rv("slope")*days
      y3 ~ f:days
    level: school
      g =~ y1 + c(a, a)*y2 + y3 + grade
      slope ~~ g
    level: neighbourhood
      y1 ~~ y1
    gap := s1 - s2
"""

if __name__ == "__main__":
    warnings.simplefilter("ignore", mlfa.ModelWarning)
    data = mlfa.datasets.simulate_crossed_counts(160, 12, 5, random_seed=0)
    data["grade"] = pd.cut(data["y5"], [-1, 1, 4, 99], labels=["low", "middle", "high"])
    data["sex"], data["days"] = np.where(data["y4"] % 2, "girl", "boy"), 1 + data.index % 3
    data["region"] = np.where(data["school"] > 6, "north", "south")
    model = mlfa.sem(
        SYNTAX,
        data,
        cluster=["school", "neighbourhood"],
        group="region",
        family={"y1": "poisson", "y2": "negative_binomial"},
        offset="days",
    )
    fit = mlfa.sample(model, draws=10, chains=2, random_seed=0)
    path = Path(__file__).with_name(f"format_{FORMAT_VERSION}.nc")
    mlfa.save(fit, path)
    mlfa.summary(fit, standardized=True)[["free", "mean", "sd"]].to_csv(path.with_suffix(".csv"))
