"""The data and the pymlfa models of the long benchmarks."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm

import pymlfa as mlfa
from benchmarks.everyday.data import BFI_SCALES
from benchmarks.reference_data import COUNT_FACTORS, FOLDER, SCIENCE_ITEMS

THREE_FACTORS = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
_SMALL = "prior('normal(0, 0.1)')*"


def science() -> pd.DataFrame:
    return pd.read_csv(FOLDER / "science_hungary.csv")


def model_a(data: pd.DataFrame) -> pm.Model:
    return mlfa.multilevel_factor(
        data,
        cluster="school",
        within={"life": SCIENCE_ITEMS[:4], "physical": SCIENCE_ITEMS[4:]},
        between={"science": SCIENCE_ITEMS},
        covariates=["girl"],
    )


def three_factors(data: pd.DataFrame) -> pm.Model:
    return mlfa.cfa(THREE_FACTORS, data, std_lv=True)


def ten_items(data: pd.DataFrame) -> pm.Model:
    items = [f"y{k}" for k in range(1, 11)]
    within = {"a": items[:5], "b": items[5:]}
    if "school" in data:
        return mlfa.multilevel_factor(data, cluster="school", within=within, between={"g": items})
    return mlfa.cfa(
        [f"{name} =~ {' + '.join(indicators)}" for name, indicators in within.items()], data
    )


def rows(count: int) -> pd.DataFrame:
    return mlfa.datasets.simulate_two_level(count, 1, 10, random_seed=0).drop(columns="school")


def clusters(count: int) -> pd.DataFrame:
    return mlfa.datasets.simulate_two_level(count, 20, 10, missing=0.05, random_seed=0)


def thirty_items(missing: float) -> pd.DataFrame:
    return mlfa.datasets.simulate_two_level(50, 30, 30, missing=missing, random_seed=0).filter(
        regex="school|y"
    )


def likert_survey() -> pd.DataFrame:
    answers = np.random.default_rng(0).integers(1, 7, size=(90_000, 100))
    return pd.DataFrame(answers).add_prefix("q")


def five_ordinal_factors(data: pd.DataFrame) -> pm.Model:
    text = [f"{factor} =~ {' + '.join(items)}" for factor, items in BFI_SCALES.items()]
    return mlfa.cfa(text, data, family="ordinal", std_lv=True)


def small_variance_priors(data: pd.DataFrame) -> pm.Model:
    """Five ordinal factors, with every cross-loading and residual correlation of prior sd 0.1."""
    items = [item for scale in BFI_SCALES.values() for item in scale]
    text = [
        f"{factor} =~ " + " + ".join([*scale, *(_SMALL + x for x in items if x not in scale)])
        for factor, scale in BFI_SCALES.items()
    ]
    text += [f"{a} ~~ prior('beta(50, 50)')*{b}" for a, b in itertools.combinations(items, 2)]
    return mlfa.cfa(text, data, family="ordinal", std_lv=True)


def counts() -> pd.DataFrame:
    return pd.read_csv(FOLDER / "poisson_cfa_simulated.csv")


def count_cfa(data: pd.DataFrame) -> pm.Model:
    return mlfa.poisson_cfa(data, factors=COUNT_FACTORS, hierarchical=True)


def answers(schools: int = 100, size: int = 50, items: int = 10) -> pd.DataFrame:
    return mlfa.datasets.simulate_ordinal(schools, size, items, random_seed=0)


def ratings(size: int = 50) -> pd.DataFrame:
    return mlfa.datasets.simulate_crossed(size, random_seed=0)


def factor_at_each_level(data: pd.DataFrame) -> pm.Model:
    labels = [name for name in data if not name[-1].isdigit()]
    factor = {"f": [name for name in data if name not in labels]}
    return mlfa.multilevel_factor(data, cluster=labels, within=factor, between=factor)


def one_factor(data: pd.DataFrame) -> pm.Model:
    return mlfa.cfa("f =~ " + " + ".join(data.columns[1:]), data)


def countries(pupils: int = 9796) -> pd.DataFrame:
    return mlfa.datasets.simulate_countries(pupils, random_seed=0)


def items_by_country(data: pd.DataFrame) -> pm.Model:
    return mlfa.random_loading_irt(
        data, items=data.filter(regex="^(?!country|female)").columns, cluster="country"
    )


def moods(times: int = 1, persons: int = 84) -> pd.DataFrame:
    return mlfa.datasets.simulate_moods(persons, (76 * times, 186 * times), random_seed=0)


def mood_factor(data: pd.DataFrame) -> pm.Model:
    return mlfa.idfa(data, items=data.columns[2:], person="person", covariates="borderline")


def affect_factor(data: pd.DataFrame) -> pm.Model:
    return mlfa.idfa(data, items=data.loc[:, "Afraid":"Lonely"].columns, person="person")


def junior_schools(data: pd.DataFrame) -> pm.Model:
    responses = ["english", "ravens", "fluent", "behaviour", "sex"]
    return mlfa.mixed_response(
        data, responses=responses, cluster="school", family={"fluent": "nominal"}
    )


def pretests(pupils: int = 4625, classes: int = 248) -> pd.DataFrame:
    return mlfa.datasets.simulate_pretests(pupils, classes, random_seed=0)


def class_size_study(data: pd.DataFrame) -> pm.Model:
    return mlfa.measurement_error(
        "posttest ~ class_size + maths + literacy + free_meals + (1 | classroom)",
        data,
        reliability={"maths": 0.9, "literacy": 0.9},
        misclassification={"free_meals": [[0.98, 0.02], [0.6, 0.4]]},
    )
