"""The mixed-response model, its imputations and their pooling, beside published figures and R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pymlfa as mlfa
from benchmarks.reference_data import SCIENCE_ITEMS
from tests.geweke import largest_z
from tests.helpers import assert_same_posterior, ignoring
from tests.survey import survey
from tests.test_mixed_sampler import CASES, tiny_model
from validation.compare import assert_close, assert_recovered, converged, estimates, printed, sample

QUIET = {"progressbar": False}
GROWTH = {"cluster": "child", "predictors": ["age", "age2", "age3"], "random": "age"}


def pair(table, first, second, level=""):
    return next(
        x
        for x in (f"{first} ~~ {second}{level}", f"{second} ~~ {first}{level}")
        if x in table.index
    )


@pytest.fixture
def junior_schools(reference):
    data = reference("jsp_missing")
    with pytest.warns(mlfa.DataWarning, match=r"'id' \(an identifier\)"):
        return data, converged(
            mlfa.mixed_response(data, cluster="school", family={"fluent": "nominal"})
        )


def test_junior_schools_agree_with_jomo(junior_schools, tmp_path, run_r):
    """The within covariances are compared with jomo's for the continuous responses alone.

    With the categorical ones too, jomo 2.7 gives 456.8, 35.6 and 64.0, with which we do not agree.
    """
    data, fit = junior_schools
    table = mlfa.summary(fit)
    within = ["english ~~ english", "ravens ~~ ravens", pair(table, "english", "ravens")]
    between = ["english ~1", "ravens ~1", "english ~~ english", "ravens ~~ ravens"]
    between = [f"{name} @school" for name in between]
    assert_close(table, dict(zip(between, [41.14, 24.98, 68.0, 3.7], strict=True)))
    data.to_csv(tmp_path / "data.csv", index=False)
    run_r("jomo", JOMO)
    alone = pd.read_csv(tmp_path / "continuous.csv")["x"]
    assert_close(table, dict(zip(within + between, alone, strict=True)))
    theirs, ours = pd.read_csv(tmp_path / "imputed.csv"), mlfa.impute(fit, 20, **QUIET).to_long()

    def imputed(long, name):
        return long[name].to_numpy().reshape(21, -1)[1:, data[name].isna()]

    for name in ("english", "ravens"):
        means = [imputed(long, name).mean(axis=1) for long in (ours, theirs)]
        print(f"mean imputed {name}: {means[0].mean():.2f}, jomo {means[1].mean():.2f}")
        assert stats.ttest_ind(*means, equal_var=False).pvalue > 0.001
    # jomo imputes the two rare levels of fluency far more often than they occur, so lme4 judges.
    run_r("lme4", FLUENCY)
    shares = [(imputed(long, "fluent") == 2).mean(axis=1) for long in (ours, theirs)]
    expected = pd.read_csv(tmp_path / "fluent.csv")["x"].mean()
    print(f"fluent: {shares[0].mean():.3f}, jomo {shares[1].mean():.3f}, lme4 {expected:.3f}")
    assert abs(shares[0].mean() - expected) < 2 * shares[0].std()


FLUENCY = """
data <- read.csv("data.csv", na.strings = "")
fit <- glmer(fluent == 2 ~ sex + behaviour + (1 | school), data, binomial)
gaps <- data[is.na(data$fluent), ]
write.csv(unname(predict(fit, gaps, type = "response", allow.new.levels = TRUE)), "fluent.csv")
"""
JOMO = """
set.seed(1)
data <- read.csv("data.csv", na.strings = "")
chain <- jomo.MCMCchain(data[c("english", "ravens")], clus = data$school, nburn = 5000, output = 0)
mean_of <- function(draws) apply(draws[, , -(1:500), drop = FALSE], 1:2, mean)
within <- mean_of(chain$collectomega)
means <- c(diag(within), within[1, 2], mean_of(chain$collectbeta), diag(mean_of(chain$collectcovu)))
write.csv(unname(means), "continuous.csv")
for (name in c("fluent", "behaviour", "sex")) data[[name]] <- factor(data[[name]])
responses <- data[c("english", "ravens", "fluent", "behaviour", "sex")]
write.csv(jomo(responses, clus = data$school, nburn = 1000, nbetween = 250, nimp = 20, output = 0),
          "imputed.csv")
"""

TABLE_4 = {
    "means": [
        ("0.838", 0.0076),
        ("0.711", 0.0100),
        ("0.684", 0.0109),
        ("0.591", 0.0167),
        ("0.752", 0.0128),
        ("0.664", 0.0128),
    ],
    "girl": [
        ("-0.0030", 0.0059),
        ("-0.0151", 0.0066),
        ("0.0040", 0.0125),
        ("-0.0492", 0.0137),
        ("-0.0696", 0.0073),
        ("-0.0696", 0.0116),
    ],
    " @school": """0.0041  0.68 0.0076  0.51 0.68 0.0037  0.46 0.68 0.45 0.0183
        0.57 0.90 0.76 0.63 0.0104  0.54 0.78 0.57 0.65 0.78 0.0095""",
    "": """0.0206  0.27 0.0261  0.12 0.13 0.0478  0.14 0.27 0.20 0.0585
        0.26 0.42 0.11 0.27 0.0314  0.22 0.33 0.14 0.37 0.41 0.0449""",
}


def test_science_attainment_gives_table_4(reference):
    """Goldstein and Browne's maximum likelihood fit, with correlations off the diagonal."""
    data = reference("science_hungary")
    fit = converged(
        mlfa.mixed_response(data, responses=SCIENCE_ITEMS, cluster="school", predictors="girl")
    )
    table, standardized = (mlfa.summary(fit, standardized=flag) for flag in (False, True))
    covariances = table.query("op == '~~' and lhs != rhs").index
    table.loc[covariances] = standardized.loc[covariances]
    published = {}
    for k, item in enumerate(SCIENCE_ITEMS):
        published[f"{item} ~1 @school"] = printed(*TABLE_4["means"][k])
        published[f"{item} ~ girl"] = printed(*TABLE_4["girl"][k])
    between = {}
    for level, figures in (("", published), (" @school", between)):
        for i, j, figure in zip(*np.tril_indices(6), TABLE_4[level].split(), strict=True):
            name = pair(table, SCIENCE_ITEMS[i], SCIENCE_ITEMS[j], level)
            figures[name] = printed(figure, table.loc[name, "sd"])
    assert_close(table, published)
    assert_close(table, between)


def test_the_growth_model_is_recovered_and_its_predictions_cover():
    fit = converged(mlfa.mixed_response(mlfa.datasets.simulate_heights(random_seed=0), **GROWTH))
    table, effects = mlfa.summary(fit), ["height", "slope[height:age]", "adult_height"]
    truth = {"height ~1 @child": 153.05, "adult_height ~1 @child": 174.70, "height ~~ height": 3.21}
    truth |= {"height ~ age": 7.07, "height ~ age2": 0.294, "height ~ age3": -0.208}
    for i, j, value in zip(
        *np.tril_indices(3), [55.77, 1.30, 0.53, 50.01, 1.24, 69.42], strict=True
    ):
        truth[pair(table, effects[i], effects[j], " @child")] = value
    assert_recovered(table, truth)
    covered = []
    for seed in range(1, 41):
        model = mlfa.mixed_response(mlfa.datasets.simulate_heights(random_seed=seed), **GROWTH)
        with ignoring(mlfa.ConvergenceWarning):
            fit = sample(model, draws=250, tune=100, chains=2, cores=1, random_seed=seed)
        # New children, some with a single measurement.
        new = mlfa.datasets.simulate_heights(100, random_seed=100 + seed).sample(
            frac=0.6, random_state=seed
        )
        predicted = mlfa.predict(fit, new, variables="adult_height", **QUIET)
        inside = new["adult_height"].between(
            predicted["adult_height_lower"], predicted["adult_height_upper"]
        )
        covered.append(inside.groupby(new["child"]).first().mean())
    print(f"95% intervals cover {np.mean(covered):.3f} (standard error {stats.sem(covered):.3f})")
    assert abs(np.mean(covered) - 0.95) < 3 * stats.sem(covered)


MICE = """
imputed <- source("imputed.csv.R")$value
grade <- complete(imputed, 12)$grade
stopifnot(is.ordered(grade), identical(levels(grade), c("low", "mid", "high")))
stopifnot(imputed$m == 12, !anyNA(complete(imputed, 12)$language))
models <- list(with(imputed, lm(score ~ age + language + budget)),
               with(imputed, glm(meals ~ score, binomial, control = list(epsilon = 1e-14))))
for (k in 1:2) {
  pooled <- pool(models[[k]])
  table <- cbind(summary(pooled, conf.int = TRUE), fmi = pooled$pooled$fmi)
  write.csv(table[c("estimate", "std.error", "df", "2.5 %", "97.5 %", "p.value", "fmi")],
            paste0(k, ".csv"), row.names = FALSE)
}
terms <- c("languageen", "languagezh")
freedom <- df.residual(models[[1]]$analyses[[1]])
write.csv(mitml::testConstraints(models[[1]]$analyses, constraints = terms, df.com = freedom)$test,
          "test.csv", row.names = FALSE)
"""


def test_mice_reads_the_export_and_pools_alike(tmp_path, run_r):
    # The pooling rules must agree on any imputations, so a short chain will do.
    with ignoring():
        fit = sample(mlfa.mixed_response(survey(), cluster="school"), chains=2, draws=100, tune=50)
        imputations = mlfa.impute(fit, 12, **QUIET)
    imputations.export(tmp_path / "imputed.csv")
    run_r("mitml", "")
    run_r("mice", MICE)
    frames = [frame.astype({"age": float, "meals": float}) for frame in imputations]
    linear = [smf.ols("score ~ language + age + budget", frame).fit() for frame in frames]
    logistic = [smf.logit("meals ~ score", frame).fit(disp=0) for frame in frames]
    ours = mlfa.pool(linear).iloc[[0, 3, 1, 2, 4]], mlfa.pool(logistic)
    ours += (mlfa.pool_test(linear, "language").to_frame().T,)
    tolerances = {"1": 1e-9, "2": 1e-9, "test": 5e-7}
    for (name, tolerance), table in zip(tolerances.items(), ours, strict=True):
        theirs = pd.read_csv(tmp_path / f"{name}.csv").to_numpy()
        print(f"\nlargest relative gap {np.nanmax(abs(table.to_numpy() / theirs - 1)):.1e}")
        np.testing.assert_allclose(table, theirs, rtol=tolerance, atol=1e-14, equal_nan=False)


@pytest.mark.parametrize("case", CASES)
def test_the_joint_distribution_at_length(case):
    z, bound = largest_z(tiny_model(case), 6000, 3)
    print(f"\nlargest z {z:.2f}, bound {bound:.2f}")
    assert z < bound


def test_the_steps_agree_with_nuts_on_the_graph():
    data = survey().query("school.str.len() == 2 or school < 's20'")
    options = {"responses": ["score", "grade", "language", "sector"], "cluster": "school"}
    model = mlfa.mixed_response(data, predictors="girl", **options)
    assert_same_posterior(*(estimates(model, sampler=name) for name in ("compound", "nuts")))
