"""Save a small fit in the current format. Run it once, when the format's version is raised."""

import warnings
from pathlib import Path

import numpy as np

import pymlfa as mlfa
from pymlfa.results.record import FORMAT_VERSION

SYNTAX = """
    level: 1
      f =~ y1 + c(a, a)*y2 + prior("normal(1, 1)")*y3
      f ~ c(s1, s2)*sex + y4
    level: 2
      g =~ y1 + c(a, a)*y2 + y3
      g ~ y4
    gap := s1 - s2
"""

if __name__ == "__main__":
    warnings.simplefilter("ignore", mlfa.ModelWarning)
    data = mlfa.datasets.simulate_two_level(40, 4, missing=0.05, random_seed=0)
    data["sex"] = data["girl"].map({0: "boy", 1: "girl"})
    data["region"] = np.where(data["school"] > 20, "north", "south")
    model = mlfa.sem(SYNTAX, data, cluster="school", group="region")
    fit = mlfa.sample(model, draws=10, chains=2, random_seed=0)
    path = Path(__file__).with_name(f"format_{FORMAT_VERSION}.nc")
    mlfa.save(fit, path)
    mlfa.summary(fit, standardized=True)[["free", "mean", "sd"]].to_csv(path.with_suffix(".csv"))
