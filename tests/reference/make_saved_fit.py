"""Save small fits in the current format. Run it when that is raised, or a family is added:

python -m tests.reference.make_saved_fit
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymlfa as mlfa
from pymlfa.results.record import FORMAT_VERSION
from tests.factories import FACTORIES
from tests.measurement_zoo import model_of

SAVED_MODELS = [
    "growth",
    "multilevel_factor",
    "poisson_cfa",
    "random_loading_irt",
    "random_item_irt",
    "idfa",
]
SYNTAX = """
    level: 1
      f =~ y1 + c(a, a)*y2 + prior("normal(1, 1)")*y3 + grade
      f ~ c(s1, s2)*sex + rv("slope")*age
      y3 ~ f:age
    level: school
      g =~ y1 + c(a, a)*y2 + y3 + grade
      slope ~~ g
    level: neighbourhood
      y1 ~~ y1
    gap := s1 - s2
"""


def keep(model, name):
    """A stored fit is never written again: later versions must open it as it is."""
    path = Path(__file__).with_name(f"{name}.nc")
    if path.exists():
        return
    fit = mlfa.sample(model, draws=10, chains=2, random_seed=0)
    mlfa.save(fit, path)
    mlfa.summary(fit, standardized=True)[["free", "mean", "sd"]].to_csv(path.with_suffix(".csv"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mlfa.PymlfaWarning)
    data = mlfa.datasets.simulate_crossed_counts(160, 12, 5, random_seed=0)
    data["grade"] = pd.cut(data["y5"], [-1, 1, 4, 99], labels=["low", "middle", "high"])
    data["sex"], data["days"] = np.where(data["y4"] % 2, "girl", "boy"), 1 + data.index % 3
    data["region"] = np.where(data["school"] > 6, "north", "south")
    data["age"] = data.index % 7 - 3
    model = mlfa.sem(
        SYNTAX,
        data,
        cluster=["school", "neighbourhood"],
        group="region",
        family={"y1": "poisson", "y2": "negative_binomial"},
        offset="days",
    )
    keep(model, f"format_{FORMAT_VERSION}")
    data = data[["school", "region", "sex", "grade", "y1", "y2", "days"]].assign(note="kept")
    data["y1"], data["days"] = data["y1"].where(data.index % 5 > 0), data["days"].astype("category")
    responses = ["region", "grade", "y1", "days"]
    model = mlfa.mixed_response(data, responses=responses, cluster="school", random={"y1": "y2"})
    keep(model, f"mixed_format_{FORMAT_VERSION}")
    keep(model_of("correlated"), f"measurement_format_{FORMAT_VERSION}")
    for name in SAVED_MODELS:
        keep(FACTORIES[name].build(FACTORIES[name].data(12)), f"{name}_format_{FORMAT_VERSION}")
