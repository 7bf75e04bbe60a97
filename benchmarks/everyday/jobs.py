"""The everyday jobs. Each names its data, its factory call and its peer in peers.R."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pymc as pm

import pymlfa as mlfa
from benchmarks.everyday import data


@dataclass(frozen=True)
class Peer:
    package: str
    method: str


@dataclass(frozen=True)
class Job:
    """One analysis. Its name is also that of its peer's entry in peers.R."""

    name: str
    load_data: Callable[[], pd.DataFrame]
    factory: Callable[..., pm.Model]
    arguments: dict[str, Any]
    peer: Peer | None = None
    # Whether warm-ups and smoke tests may use a subsample, and whose clusters it draws whole.
    may_subsample: bool = True
    subsample_by: str | None = None
    # Whether the peer's estimates are on the standardised scale.
    standardized: bool = False
    # How many completed data sets the job makes after the fit.
    imputations: int = 0

    def small_data(self, full_data: pd.DataFrame) -> pd.DataFrame:
        return data.subsample(full_data, self.subsample_by) if self.may_subsample else full_data


def _loadings(factors: dict[str, list[str]]) -> list[str]:
    return [f"{factor} =~ {' + '.join(items)}" for factor, items in factors.items()]


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{k}" for k in range(1, count + 1)]


_THREE_ABILITIES = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
_RANDOM_SLOPE = """
    level: 1
      mAch ~ rv("slope")*cses
    level: 2
      mAch + slope ~ meanses + catholic
      mAch ~~ slope
"""
_LINEAR_GROWTH = [
    f"i =~ 1*wage{year}; s =~ {time}*wage{year}" for time, year in enumerate(data.WAGE_YEARS)
]

JOBS = [
    Job(
        "cfa",
        data.holzinger_swineford,
        mlfa.cfa,
        {"syntax": _THREE_ABILITIES, "std_lv": True},
        Peer("lavaan", "ML"),
    ),
    Job(
        "incomplete_cfa",
        data.bfi,
        mlfa.cfa,
        {"syntax": _loadings(data.BFI_SCALES), "std_lv": True},
        Peer("lavaan", "FIML"),
    ),
    Job(
        "efa",
        data.bfi,
        mlfa.efa,
        {"factors": 5, "items": [item for items in data.BFI_SCALES.values() for item in items]},
        Peer("lavaan", "FIML"),
        standardized=True,
    ),
    Job(
        "two_level_cfa",
        data.bdf,
        mlfa.multilevel_factor,
        {
            "cluster": "school",
            "within": {"pupil_ability": data.BDF_TESTS},
            "between": {"school_ability": data.BDF_TESTS},
        },
        Peer("lavaan", "FIML"),
        # On 20 of these schools lavaan runs for minutes, and on all of them for seconds.
        may_subsample=False,
    ),
    Job(
        "random_slope",
        data.high_school_and_beyond,
        mlfa.sem,
        {"syntax": _RANDOM_SLOPE, "cluster": "school"},
        Peer("lme4", "REML"),
        subsample_by="school",
    ),
    Job(
        "graded_response",
        data.bfi_neuroticism,
        mlfa.cfa,
        {
            "syntax": _loadings({"N": data.BFI_SCALES["N"]}),
            "family": "ordinal",
            "link": "logit",
            "std_lv": True,
        },
        Peer("mirt", "EM"),
    ),
    Job(
        "ordinal_cfa",
        data.bfi,
        mlfa.cfa,
        {"syntax": _loadings(data.BFI_SCALES), "family": "ordinal", "std_lv": True},
        Peer("lavaan", "WLSMV"),
        standardized=True,
    ),
    Job("imputation", data.boys, mlfa.imputation_model, {}, Peer("mice", "FCS"), imputations=20),
    Job("cohort", data.nhefs, mlfa.imputation_model, {}, Peer("mice", "FCS"), imputations=20),
    Job("joint_normal", data.boys, mlfa.mixed_response, {}, imputations=20),
    Job("growth", data.wages, mlfa.growth, {"syntax": _LINEAR_GROWTH}, Peer("lavaan", "ML")),
    Job(
        "counts",
        data.crossed_counts,
        mlfa.poisson_cfa,
        {"factors": {"trouble": _numbered("y", 5)}, "cluster": ["school", "neighbourhood"]},
        Peer("glmmTMB", "Laplace"),
    ),
    Job(
        "random_items",
        data.verbal_aggression,
        mlfa.random_item_irt,
        # One discrimination for all items makes it a model that lme4 can fit.
        {"response": "agrees", "person": "person", "item": "item", "random_discriminations": False},
        Peer("lme4", "Laplace"),
        subsample_by="person",
    ),
    Job(
        "measurement_error",
        data.pretests,
        mlfa.measurement_error,
        {
            "formula": "posttest ~ class_size + maths + literacy + (1 | classroom)",
            "reliability": {"maths": 0.9, "literacy": 0.9},
        },
        Peer("lavaan", "ML"),
        subsample_by="classroom",
    ),
    Job(
        "random_loadings",
        data.countries,
        mlfa.random_loading_irt,
        {"items": _numbered("u", 8), "cluster": "country"},
        subsample_by="country",
    ),
    Job(
        "idfa",
        data.moods,
        mlfa.idfa,
        {"items": _numbered("y", 10), "person": "person", "covariates": "borderline"},
        subsample_by="person",
    ),
    Job(
        "diary",
        data.diary,
        mlfa.multilevel_var,
        {
            "variables": ["stress", "mood"],
            "person": "person",
            "time": "day",
            "random_variances": True,
        },
        subsample_by="person",
    ),
]


def factories_without_a_job() -> list[str]:
    """Name the public functions that return a PyMC model, but that no job calls."""
    public = {name: getattr(mlfa, name) for name in mlfa.__all__}
    return [
        name
        for name, function in public.items()
        if inspect.isfunction(function)
        and inspect.signature(function).return_annotation is pm.Model
        and all(job.factory is not function for job in JOBS)
    ]
