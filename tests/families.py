"""One well-specified model of each family, on which the functions on a fit are all tested."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import pymlfa as mlfa
from tests.fitting import fit
from tests.helpers import ignoring
from tests.sharing import shared
from tests.survey import survey


@dataclass(frozen=True)
class Family:
    data: Callable[[], pd.DataFrame]
    build: Callable
    response: str
    """A response that the others predict."""
    levels: tuple[str, ...] = ("within",)
    """The levels that have latent variables."""
    likelihood: str = "marginal"
    unexplained: float = 0.85
    """The most of that response's sd that predictions may leave. A binary item keeps more."""
    factors: bool = True
    """Without any, the latent variables are the clusters' effects and the true values."""


def pupils():
    data = mlfa.datasets.simulate_two_level(200, 1, missing=0.05, random_seed=0)
    data.iloc[5, 2:] = np.nan
    data["sex"] = data["girl"].map({0: "boy", 1: "girl"})
    return data.set_axis([f"p{k % 150}" for k in range(200)])


def schools():
    data = mlfa.datasets.simulate_two_level(80, 6, missing=0.05, random_seed=0)
    noise = np.random.default_rng(1).normal(0, 0.3, 81)[data["school"]]
    others = mlfa.datasets.simulate_two_level(80, 6, random_seed=0)
    data["z"] = (others.groupby("school")["y6"].transform("mean") + noise).where(
        data["school"] % 9 > 0
    )
    return data.assign(school="s" + data["school"].astype(str)).sample(frac=1, random_state=0)


def answers():
    data = mlfa.datasets.simulate_ordinal(400, 1, 5, missing=0.05, random_seed=0)
    data["u1"] = (data["u1"] > 3).astype("boolean").mask(data["u1"].isna())
    data["u2"] = data["u2"].cat.rename_categories(
        ["never", "rarely", "sometimes", "often", "always"]
    )
    return data.assign(u3=data["u3"].astype(float)).set_axis([f"p{k % 150}" for k in range(400)])


def classrooms():
    data = mlfa.datasets.simulate_ordinal(50, 12, 4, missing=0.05, random_seed=0)
    data["u2"] = data["u2"].astype(float)
    return data.assign(school="s" + data["school"].astype(str)).sample(frac=1, random_state=0)


def incidents():
    data = mlfa.datasets.simulate_crossed_counts(random_seed=0)
    return data.assign(
        school="s" + data["school"].astype(str), y3=data["y3"].where(data.index % 7 > 0)
    )


def ratings():
    data = mlfa.datasets.simulate_crossed(25, random_seed=0).sample(frac=0.7, random_state=0)
    return data.assign(
        target="s" + data["target"].astype(str), y3=data["y3"].where(data.index % 7 > 0)
    )


def countries():
    data = mlfa.datasets.simulate_countries(1600, 16, items=5, random_seed=0)
    return data.assign(
        country="s" + data["country"].astype(str), u3=data["u3"].where(data.index % 7 > 0)
    )


def moods():
    data = mlfa.datasets.simulate_moods(24, (20, 40), items=4, random_seed=0)
    data = data.assign(
        person="s" + data["person"].astype(str), y1=data["y1"].where(data.index % 7 > 0)
    )
    return data.sample(frac=1, random_state=0)


def pretests():
    data = mlfa.datasets.simulate_pretests(360, 30, misclassification=MEALS, random_seed=0)
    return data.assign(
        classroom="s" + data["classroom"].astype(str), maths=data["maths"].where(data.index % 7 > 0)
    ).sample(frac=1, random_state=0)


def imputation_model(data):
    # The survey has an identifier, dates and remarks, which get a notice.
    with ignoring(mlfa.DataWarning):
        return mlfa.mixed_response(data, cluster="school")


MEALS = [[0.95, 0.05], [0.3, 0.7]]
FIVE = ["y1", "y2", "y3", "y4", "y5"]
FOUR = ["u1", "u2", "u3", "u4"]
TWO = "f =~ y1 + y2 + y3; g =~ y4 + y5 + y6"
LINE = "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4; s =~ 0*t1 + 1*t2 + 2*t3 + 3*t4"
ITEMS = ["y1", "y2", "y3"]

FAMILIES = {
    "sem": Family(pupils, lambda d: mlfa.sem(TWO + "; g ~ f; f ~ sex", d), "y2"),
    "groups": Family(pupils, lambda d: mlfa.cfa(TWO, d, group="sex", group_equal="loadings"), "y2"),
    "efa": Family(pupils, lambda d: mlfa.efa(d, factors=2, items=[*FIVE, "y6"]), "y2"),
    "products": Family(
        pupils, lambda d: mlfa.sem(TWO.replace(" + y6", "") + "; y6 ~ f + g + f:g", d), "y2"
    ),
    "growth": Family(
        lambda: mlfa.datasets.simulate_growth(200, missing=0.1, random_seed=0),
        lambda d: mlfa.growth(LINE, d),
        "t3",
    ),
    "multilevel_factor": Family(
        schools,
        lambda d: mlfa.multilevel_factor(
            d,
            cluster="school",
            within={"w": ITEMS},
            between={"b": [*ITEMS, "z"]},
            covariates="girl",
        ),
        "y2",
        ("within", "school"),
    ),
    "ordinal": Family(
        answers,
        lambda d: mlfa.cfa("f =~ u4 + u1 + u2 + u3 + u5", d, family={"u3": "ordinal"}),
        "u3",
    ),
    "two-level ordinal": Family(
        classrooms,
        lambda d: mlfa.multilevel_factor(
            d, cluster="school", within={"w": FOUR}, between={"b": FOUR}, family="ordinal"
        ),
        "u2",
        ("within", "school"),
        "conditional",
    ),
    "poisson_cfa": Family(
        incidents,
        lambda d: mlfa.poisson_cfa(
            d, factors={"f": FIVE}, cluster=["neighbourhood", "school"], hierarchical=True
        ),
        "y2",
        ("within", "neighbourhood", "school"),
        "conditional",
    ),
    "crossed": Family(
        ratings,
        lambda d: mlfa.multilevel_factor(
            d, cluster=["rater", "target"], within={"w": FIVE}, between={"b": FIVE}
        ),
        "y2",
        ("within", "rater", "target"),
        "conditional",
    ),
    "random_loading_irt": Family(
        countries,
        lambda d: mlfa.random_loading_irt(d, items=[*FOUR, "u5"], cluster="country"),
        "u2",
        ("within", "country"),
        "conditional",
        0.95,
    ),
    "idfa": Family(
        moods,
        lambda d: mlfa.idfa(d, items=FIVE[:4], person="person", covariates="borderline"),
        "y3",
        ("within", "person"),
        "conditional",
    ),
    "lags": Family(
        lambda: mlfa.simulate(
            "level: 1\n f =~ 1*y1 + 1*y2 + 1*y3; f ~ 0.5*lag(f)\n"
            "level: 2\n g =~ 1*y1 + 1*y2 + 1*y3",
            cluster={"person": 40},
            cluster_size=10,
            time="day",
            missing=0.1,
            random_seed=0,
        ).assign(person=lambda d: "s" + d["person"].astype(str)),
        lambda d: mlfa.sem(
            "level: 1\n f =~ y1 + y2 + y3; f ~ lag(f)\n level: 2\n g =~ 1*y1 + 1*y2 + 1*y3",
            d,
            cluster="person",
            time="day",
        ),
        "y3",
        ("within", "person"),
        "conditional",
    ),
    "mixed_response": Family(
        survey, imputation_model, "score", ("school",), "conditional", factors=False
    ),
    "measurement_error": Family(
        pretests,
        lambda d: mlfa.measurement_error(
            "posttest ~ class_size + maths + literacy + free_meals + (1 | classroom)",
            d,
            reliability={"maths": 0.9},
            misclassification={"free_meals": MEALS},
        ),
        "posttest",
        ("within", "classroom"),
        "conditional",
        factors=False,
    ),
}
ONE_OF_EACH_KIND = [
    "groups",
    "two-level ordinal",
    "idfa",
    "lags",
    "mixed_response",
    "measurement_error",
]


@shared
def fit_of(name):
    """Return a converged fit of this family's model, sampled once for the whole run."""
    family = FAMILIES[name]
    return fit(family.build(family.data()))


def survey_fit():
    return fit_of("mixed_response")
