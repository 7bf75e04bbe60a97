"""An incomplete frame with every kind of column, drawn from the mixed-response model."""

import numpy as np
import pandas as pd


def complete_survey(schools=40, size=12):
    """Simulate pupils in schools, with numbers, categories, an identifier, dates and remarks."""
    rng, school = np.random.default_rng(0), np.repeat(np.arange(schools), size)
    # Score, age, girl, meals, grade, and two languages.
    within = np.eye(7)
    within[0, 1:] = within[1:, 0] = [0.2, 0.1, -0.3, 0.5, -0.3, 0.2]
    above = rng.normal(size=(schools, 9))
    above[:, 7:] = 0.6 * above[:, :1] + 0.8 * above[:, 7:]
    z = rng.normal(size=(len(school), 7)) @ np.linalg.cholesky(within).T + above[school, :7] / 2
    rows = np.arange(len(school))
    return pd.DataFrame(
        {
            "school": [f"s{k}" for k in school],
            "pupil_id": 1000 + rows,
            "score": 50 + 10 * z[:, 0],
            "age": pd.array(np.round(130 + 9 * z[:, 1]), "Int64"),
            "girl": 1 * (z[:, 2] > 0),
            "meals": pd.array(z[:, 3] > 0.6, "boolean"),
            "grade": pd.cut(z[:, 4], [-99, -0.5, 0.7, 99], labels=["low", "mid", "high"]),
            "language": np.array(["ar", "en", "zh"])[np.c_[z[:, 5:], 0 * rows].argmax(axis=1)],
            "budget": 20 + 2 * above[school, 7],
            "sector": pd.Categorical.from_codes(1 * (above[school, 8] > 0), ["state", "private"]),
            "seen_on": pd.Timestamp("2020-01-01") + pd.to_timedelta(rows % 90, "D"),
            "remark": [None if k % 5 == 0 else f"seen {k // 2} times" for k in rows],
        },
        index=pd.Index([f"p{k % 400}" for k in rows], name="pupil"),
    ).iloc[rng.permutation(rows)]


def survey():
    """Return `complete_survey` with values of pupils and of schools missing at random."""
    data, rng = complete_survey(), np.random.default_rng(1)
    for name in ("score", "age", "meals", "grade", "language"):
        data[name] = data[name].mask(rng.random(len(data)) < 0.2)
    number = data["school"].str[1:].astype(int)
    # A school's budget stands on only some of its rows.
    data["budget"] = data["budget"].mask((number % 5 == 0) | (rng.random(len(data)) < 0.3))
    return data.assign(sector=data["sector"].mask(number % 7 == 0))
