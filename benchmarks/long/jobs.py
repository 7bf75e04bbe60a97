"""The timed fits. Each runs in its own process: python -m benchmarks.long.jobs JOB [SEED]."""

import json
import sys
from collections.abc import Callable

import pandas as pd

import pymlfa as mlfa
from benchmarks.everyday.data import bfi
from benchmarks.long import by_hand
from benchmarks.long.models import (
    affect_factor,
    answers,
    class_size_study,
    clusters,
    count_cfa,
    countries,
    counts,
    factor_at_each_level,
    five_ordinal_factors,
    items_by_country,
    junior_schools,
    likert_survey,
    model_a,
    mood_factor,
    moods,
    one_factor,
    pretests,
    ratings,
    rows,
    science,
    small_variance_priors,
    ten_items,
    thirty_items,
    three_factors,
)
from benchmarks.long.timing import (
    Measures,
    time_checks,
    time_fit,
    time_hand_written,
    time_imputation,
    time_r_script,
    time_reading,
    time_study,
)
from benchmarks.reference_data import FOLDER

pupils = mlfa.datasets.holzinger_swineford
ESS = 400

JOBS: dict[str, Callable[[int], Measures]] = {
    "cfa pymlfa": lambda seed: time_fit(three_factors, pupils(), seed),
    "cfa PyMC": lambda seed: time_hand_written(by_hand.three_factors, pupils(), seed),
    "cfa PyMC warm-up": lambda seed: time_hand_written(
        by_hand.three_factors, pupils()[:200], seed, 10
    ),
    "model A pymlfa": lambda seed: time_fit(model_a, science(), seed),
    "model A PyMC": lambda seed: time_hand_written(by_hand.model_a, science(), seed),
    "model A PyMC warm-up": lambda seed: time_hand_written(
        by_hand.model_a, science()[:500], seed, 10
    ),
    "model A JAGS": lambda seed: time_r_script("model_a.R", "science_hungary", seed),
    "counts pymlfa": lambda seed: time_fit(count_cfa, counts(), seed),
    "counts PyMC": lambda seed: time_hand_written(by_hand.counts, counts(), seed),
    "counts PyMC warm-up": lambda seed: time_hand_written(
        by_hand.counts, counts()[:200], seed, 10, 10
    ),
    "counts Stan": lambda seed: time_r_script("count_cfa.R", "poisson_cfa_simulated", seed),
    "ordinal pymlfa": lambda seed: time_fit(factor_at_each_level, answers(), seed),
    "ordinal PyMC": lambda seed: time_hand_written(by_hand.ordinal, answers(), seed, 500),
    "ordinal PyMC warm-up": lambda seed: time_hand_written(
        by_hand.ordinal, answers(20, 10), seed, 10, 10
    ),
    "crossed pymlfa": lambda seed: time_fit(factor_at_each_level, ratings(), seed),
    "crossed PyMC": lambda seed: time_hand_written(by_hand.crossed, ratings(), seed),
    "crossed PyMC warm-up": lambda seed: time_hand_written(
        by_hand.crossed, ratings(10), seed, 10, 10
    ),
    "countries pymlfa": lambda seed: time_fit(items_by_country, countries(), seed),
    "countries PyMC": lambda seed: time_hand_written(by_hand.countries, countries(), seed, 500),
    "countries PyMC warm-up": lambda seed: time_hand_written(
        by_hand.countries, countries(400), seed, 10, 10
    ),
    "moods pymlfa": lambda seed: time_fit(mood_factor, moods(), seed),
    "moods PyMC": lambda seed: time_hand_written(by_hand.moods, moods(), seed),
    "moods PyMC warm-up": lambda seed: time_hand_written(by_hand.moods, moods(1, 4), seed, 10, 10),
    "ten times the occasions": lambda seed: time_fit(mood_factor, moods(10), seed),
    "iccs2016": lambda seed: time_fit(items_by_country, pd.read_csv(FOLDER / "iccs2016.csv"), seed),
    "affect_wright2017": lambda seed: time_fit(
        affect_factor, pd.read_csv(FOLDER / "affect_wright2017.csv"), seed
    ),
    "jsp pymlfa": lambda seed: time_fit(
        junior_schools, pd.read_csv(FOLDER / "jsp_missing.csv"), seed
    ),
    "jsp jomo": lambda seed: time_r_script("jomo.R", "jsp_missing", seed),
    "pretests pymlfa": lambda seed: time_fit(class_size_study, pretests(), seed),
    "pretests PyMC": lambda seed: time_hand_written(by_hand.pretests, pretests(), seed),
    "pretests PyMC warm-up": lambda seed: time_hand_written(
        by_hand.pretests, pretests(400, 20), seed, 10, 10
    ),
    "pretests JAGS": lambda seed: time_r_script("pretests.R", pretests(), seed),
    "1,000 pretests": lambda seed: time_fit(class_size_study, pretests(1000, 50), seed),
    "248 classes": lambda seed: time_fit(class_size_study, pretests(), seed, ESS),
    "ten times the classes": lambda seed: time_fit(
        class_size_study, pretests(46_250, 2480), seed, ESS
    ),
    "ten times the class size": lambda seed: time_fit(
        class_size_study, pretests(46_250), seed, ESS
    ),
    "50 ordinal clusters": lambda seed: time_fit(factor_at_each_level, answers(50, 20), seed, ESS),
    "500 ordinal clusters": lambda seed: time_fit(
        factor_at_each_level, answers(500, 20), seed, ESS
    ),
    "30 complete items": lambda seed: time_fit(factor_at_each_level, thirty_items(0), seed, ESS),
    "30 items, 5% missing": lambda seed: time_fit(
        factor_at_each_level, thirty_items(0.05), seed, ESS
    ),
    "five ordinal factors": lambda seed: time_fit(five_ordinal_factors, bfi()[:600], seed, ESS),
    "small-variance priors": lambda seed: time_fit(small_variance_priors, bfi()[:600], seed, ESS),
    "checks of 600 ordinal rows": lambda seed: time_checks(five_ordinal_factors, bfi()[:600], seed),
    "reading decimals": lambda seed: time_reading(rows(95_000)),
    "reading digits": lambda seed: time_reading(likert_survey()),
    "1,000 mixed rows": lambda seed: time_imputation(1000, seed),
    "20,000 mixed rows": lambda seed: time_imputation(20_000, seed),
    "200,000 mixed rows": lambda seed: time_imputation(200_000, seed),
    "500 ordinal rows": lambda seed: time_fit(one_factor, answers(500, 1, 20), seed),
    "100,000 ordinal rows": lambda seed: time_fit(one_factor, answers(100_000, 1, 20), seed),
    "checks of model A": lambda seed: time_checks(model_a, science(), seed),
    "checks of 1,000 rows": lambda seed: time_checks(ten_items, rows(1000), seed),
    "checks of 50,000 rows": lambda seed: time_checks(ten_items, rows(50_000), seed),
    "one worker": lambda seed: time_study(1, seed),
    "two workers": lambda seed: time_study(2, seed),
    "1,000 rows": lambda seed: time_fit(ten_items, rows(1000), seed),
    "1,000,000 rows": lambda seed: time_fit(ten_items, rows(1_000_000), seed),
    "500 clusters": lambda seed: time_fit(ten_items, clusters(500), seed),
    "5,000 clusters": lambda seed: time_fit(ten_items, clusters(5000), seed),
}

if __name__ == "__main__":
    print(json.dumps(JOBS[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 0)))
