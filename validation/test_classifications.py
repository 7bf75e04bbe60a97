"""Crossed and three-level models: published fits, and Asparouhov and Muthen's designs."""

import numpy as np
import pandas as pd

import pymlfa as mlfa
from validation.compare import assert_close, assert_recovered, converged

FIVE = [f"y{k}" for k in range(1, 6)]


def variances(items, modifier):
    return "; ".join(f"y{k} ~~ {modifier}*y{k}" for k in items)


def test_students_crossed_with_teachers(reference):
    long = reference("judgesim")
    # Some teachers rated a student more than once.
    long["repeat"] = long.groupby(["item", "stu", "tch"]).cumcount()
    ratings = long[long["item"] <= 6].pivot(
        index=["stu", "class", "tch", "repeat"], columns="item", values="response"
    )
    self_reports = long[long["item"] > 6].pivot(index="stu", columns="item", values="response")
    data = ratings.add_prefix("y").reset_index().merge(self_reports.add_prefix("y").reset_index())
    syntax = f"""
        level: within
          {variances(range(1, 7), "residual")}
        level: stu
          rated1 =~ y1 + y2 + y3; rated2 =~ y4 + y5 + y6
          self1 =~ y7 + y8 + y9; self2 =~ y10 + y11 + y12
          {variances(range(1, 7), 0)}; {variances(range(7, 13), "residual")}
        level: tch
          t1 =~ y1 + y2 + y3; t2 =~ y4 + y5 + y6
          {variances(range(1, 7), 0)}
        level: class
          room =~ {" + ".join(f"1*y{k}" for k in range(1, 13))}
          {variances(range(1, 13), 0)}
    """
    table = mlfa.summary(converged(mlfa.sem(syntax, data, cluster=["stu", "tch", "class"])))
    published = {"t1 =~ y2": 1.128, "t1 =~ y3": 0.999, "t2 =~ y5": 0.973, "t2 =~ y6": 1.219}
    assert_close(
        table, {f"{name} @tch": value for name, value in published.items()} | {"y1 ~~ y1": 0.390}
    )


def test_three_levels_converge(reference):
    loadings = "=~ y1 + a*y2 + b*y3"
    syntax = f"""
        level: within
          pupil {loadings}
        level: teacher
          teaching {loadings}
        level: school
          attainment {loadings}
          quality =~ NA*q1 + q2 + q3; quality ~~ 1*quality
          attainment ~ quality
    """
    model = mlfa.sem(syntax, reference("xxm_threelevel"), cluster=["teacher", "school"])
    table = mlfa.summary(converged(model))
    print(f"\nR-hat {table['r_hat'].max():.3f}, least ESS {table['ess_bulk'].min():.0f}")
    assert table["ess_bulk"].min() > 400


def test_crossed_factor_analysis():
    """Section 2.1, with M = 30."""
    data = mlfa.datasets.simulate_crossed(30, random_seed=0)
    model = mlfa.multilevel_factor(
        data, cluster=["rater", "target"], within={"f": FIVE}, between={"f": FIVE}
    )
    truth = {f"{y} ~1 @target": 2.2 for y in FIVE}
    for level, loading, variance in [("", 1.5, 1.2), (" @rater", 0.8, 0.5), (" @target", 1.0, 1.5)]:
        truth |= {f"f =~ {y}{level}": loading for y in FIVE} | {
            f"{y} ~~ {y}{level}": variance for y in FIVE
        }
    assert_recovered(mlfa.summary(converged(model)), truth, few_units=True)


def test_crossed_paths_with_binary_variables():
    """Section 2.2, with M = 30."""
    rng, slopes = np.random.default_rng(0), np.array([[0.3, -0.3], [0.5, -0.5]])
    blocks = {"person": [[0.5, 0.4], [0.4, 0.8]], "situation": [[1.5, 0.7], [0.7, 0.9]]}
    codes = dict(zip(blocks, np.divmod(np.arange(900), 30), strict=True))
    latent, truth = rng.normal(size=(900, 4)), {}
    for level, psi in blocks.items():
        residuals, causes = rng.multivariate_normal([0, 0], psi, (2, 30))
        latent += np.column_stack([causes @ slopes.T + residuals, causes])[codes[level]]
        for first, (i, j) in (
            (first, pair) for first in (1, 3) for pair in [(0, 0), (0, 1), (1, 1)]
        ):
            truth[f"y{first + i} ~~ y{first + j} @{level}"] = psi[i][j]
    thresholds = [0.2, -0.5, 0.2, -0.5]
    data = pd.DataFrame(latent > thresholds, columns=FIVE[:4]).assign(**codes)
    paths = "y1 ~ b1*y3 + b2*y4; y2 ~ b3*y3 + b4*y4; y1 ~~ y2; y3 ~~ y4"
    model = mlfa.sem([f"level: {level}\n{paths}" for level in blocks], data, cluster=list(blocks))
    truth |= {f"y{i + 1} ~ y{j + 3} @person": slopes[i, j] for i, j in np.ndindex(2, 2)}
    truth |= {f"{y} | False|True @situation": x for y, x in zip(FIVE, thresholds, strict=False)}
    assert_recovered(mlfa.summary(converged(model)), truth, few_units=True)
