"""Survey designs, against Mplus, Blimp, R's survey and mirt, and over repeated samples."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymlfa as mlfa
from tests.helpers import ignoring
from validation import mplus
from validation.compare import assert_close, estimates, sample

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The predictor")]


def assert_errors(table, published, lowest=0.9, highest=1.1):
    ratios = pd.Series({x: table.loc[x, "sd"] / error for x, (_, error) in published.items()})
    print(f"sd over standard error: {ratios.min():.2f} to {ratios.max():.2f}")
    assert ratios.between(lowest, highest).all()


def from_r(path):
    return {name: (x, y) for name, x, y in pd.read_csv(path).itertuples(index=False)}


@pytest.fixture
def ess(run_r, tmp_path):
    return mplus.r_data("weights_ess4", "ess4.gb", run_r, tmp_path)


ESS_DESIGN = {"weights": "dweight", "psu": "psu", "strata": "stratval"}
ESS_IN_R = "design <- svydesign(~psu, strata=~stratval, weights=~dweight, data=read.csv('d.csv'))"


@pytest.mark.parametrize("family", ["gaussian", "quasibinomial"])
def test_regressions_against_svyglm(ess, run_r, tmp_path, family):
    data = ess.dropna().assign(y=lambda d: d["gvjbevn"] > 6 if "bin" in family else d["gvjbevn"])
    data.assign(y=1 * data["y"]).to_csv(tmp_path / "d.csv")
    script = f"""{ESS_IN_R}
    fit <- svyglm(y ~ gvhlthc + gvslvue + sbeqsoc, design, family={family})
    write.csv(coef(summary(fit))[-1, 1:2], 'out.csv')"""
    run_r("survey", script)
    published = {f"y ~ {x}": pair for x, pair in from_r(tmp_path / "out.csv").items()}
    link = {"link": "logit"} if "bin" in family else {}
    table = estimates(mlfa.sem("y ~ gvhlthc + gvslvue + sbeqsoc", data, **ESS_DESIGN, **link))
    assert_close(table, published)
    assert_errors(table, published)


def test_factors_against_a_jackknife_of_lavaan(ess, run_r, tmp_path):
    """lavaan.survey's errors assume that the model holds, and here are up to 30% smaller."""
    text = """range =~ gvjbevn + gvhlthc + gvslvol + gvslvue + gvcldcr + gvpdlwk
    goals =~ sbprvpv + sbeqsoc + sbcwkfm"""
    ess.dropna().to_csv(tmp_path / "d.csv")
    script = f"""library(lavaan); {ESS_IN_R}
    fitted <- function(w, d) coef(cfa('{text}', sample.nobs=nrow(d), se='none', test='none',
        sample.cov=cov.wt(d[grep('^gv|^sb', names(d))], w)$cov))
    result <- withReplicates(as.svrepdesign(design), fitted)
    write.csv(cbind(coef(result), SE(result)), 'out.csv')"""
    run_r("survey", script)
    published = {re.sub("(=~|~~)", r" \1 ", x): y for x, y in from_r(tmp_path / "out.csv").items()}
    table = estimates(mlfa.cfa(text, ess.dropna(), **ESS_DESIGN))
    assert_close(table, published)
    assert_errors(table, published)


def test_blimps_weighted_regression(run_r, tmp_path):
    """Blimp's sds are those of the weighted likelihood as it is, and about 40% too small."""
    columns = ["v1", "v2", "v3", "w", "y", "x1", "x2", "x3", "v4", "v5"]
    data = mplus.data("blimp_ex4.22", columns, ["999"])
    published = {"y ~1": (-1.932, 0.775), "y ~ x1": (-0.291, 0.029), "y ~ x2": (-0.019, 0.056)}
    published |= {"y ~ x3": (0.249, 0.031), "y ~~ y": (1.002, 0.020)}
    table = estimates(mlfa.sem("y ~ x1 + x2 + x3", data, weights="w"))
    assert_close(table, published)
    data.to_csv(tmp_path / "d.csv")
    script = """fit <- svyglm(y ~ x1 + x2 + x3, svydesign(~1, weights=~w, data=read.csv('d.csv')))
    write.csv(coef(summary(fit))[-1, 1:2], 'out.csv')"""
    run_r("survey", script)
    assert_errors(table, {f"y ~ {x}": pair for x, pair in from_r(tmp_path / "out.csv").items()})


def test_blimps_two_weighted_levels():
    """Its sds ignore the design too, so the errors are held to a jackknife of the schools."""
    columns = ["school", "w1", "w2", "v1", "y", "x1", "x2", "x3", "x4", "x5"]
    data = mplus.data("blimp_ex6.19", columns, ["999"])
    published = {"y ~ x1": (-0.322, 0.030), "y ~ x2": (-0.129, 0.071), "y ~ x3": (0.204, 0.034)}
    published |= {"y ~~ y": (0.907, 0.020), "y ~~ y @school": (0.096, 0.027)}
    text, weights = "level: 1\ny ~ x1 + x2 + x3\nlevel: 2\ny ~~ y", {"within": "w1", "school": "w2"}
    with pytest.warns(mlfa.ModelWarning, match="about 5 degrees of freedom"):
        table = mlfa.summary(sample(mlfa.sem(text, data, cluster="school", weights=weights)))
    assert_close(table, published)
    schools = data["school"].unique()
    left_out = np.array([weighted_maximum(data[data["school"] != x]) for x in schools])
    errors = np.sqrt((len(schools) - 1) * left_out.var(axis=0))
    # A few schools carry much of the weight, so the draws have the tails of that t distribution.
    table["sd"] = (table["upper"] - table["lower"]) / (2 * stats.t.ppf(0.975, 5))
    assert_errors(table, {x: (0, error) for x, error in zip(published, errors, strict=True)})


def weighted_maximum(data):
    """Return the slopes and the two variances that maximise the weighted likelihood, by EM."""
    school = pd.factorize(data["school"])[0]
    x, y = np.c_[data[["x1", "x2", "x3"]], np.ones(len(data))], data["y"].to_numpy()
    within = (data["w1"] / data.groupby("school")["w1"].transform("mean")).to_numpy()
    between, sizes = data.groupby(school)["w2"].first().to_numpy(), np.bincount(school)
    w, effects, residual, of_schools = within * between[school], 0 * between, 1.0, 0.1
    for _ in range(300):
        slopes = np.linalg.solve(x.T @ (w[:, None] * x), x.T @ (w * (y - effects[school])))
        variances = 1 / (sizes / residual + 1 / of_schools)
        effects = variances * np.bincount(school, within * (y - x @ slopes)) / residual
        squares = (y - x @ slopes - effects[school]) ** 2 + variances[school]
        residual = np.average(squares, weights=w)
        of_schools = np.average(effects**2 + variances, weights=between)
    return [*slopes[:3], residual, of_schools]


def test_ordinal_items_against_weighted_maximum_likelihood(run_r, tmp_path):
    """Mplus's WLSMV gives other loadings, since one factor fits badly: its RMSEA is 0.21."""
    items = [f"a{k}" for k in range(1, 7)]
    data = mplus.data("weights_pisa_ict", ["w", *items], ["."], name="access")
    data.dropna(subset=items, how="all").to_csv(tmp_path / "d.csv", index=False)
    script = """d <- read.csv('d.csv'); fit <- mirt(d[-1], 1, survey.weights=d$w, TOL=1e-6)
    write.csv(coef(fit, simplify=TRUE)$items[, 1], 'out.csv')"""
    run_r("mirt", script)
    slopes = pd.read_csv(tmp_path / "out.csv", index_col=0).squeeze().rename("f =~ {}".format)
    options = {"ordered": True, "std_lv": True, "link": "logit", "weights": "w"}
    assert_close(
        estimates(mlfa.cfa("f =~ " + " + ".join(items), data, **options)), slopes.to_dict()
    )


def test_sampled_factors_give_the_posterior_of_the_exact_grid(monkeypatch):
    """The weights are informative, and their sd exceeds their mean."""
    items = [f"a{k}" for k in range(1, 7)]
    data = mplus.data("weights_pisa_ict", ["w", *items], ["."], name="access")
    noise = np.random.default_rng(0).normal(0, 0.9, len(data))
    data["w"] = np.exp(noise + 0.15 * data[["a1", "a2"]].fillna(3).sum(axis=1))

    def fitted():
        model = mlfa.cfa("f =~ " + " + ".join(items), data, ordered=True, std_lv=True, weights="w")
        return mlfa.summary(sample(model, ess=1000)).query("sd > 0")

    exact = fitted()
    monkeypatch.setattr("pymlfa.spec.table.Table._integrates_latents_out", False)
    table = fitted()
    assert_close(table, {x.Index: (x.mean, 0.25 * x.sd) for x in exact.itertuples()})
    assert_errors(table, {x.Index: (x.mean, x.sd) for x in exact.itertuples()}, 0.85, 1.15)


def test_mplus_weighted_mimic_model():
    """A factor carries the residual covariance, and the paths are put on Mplus's delta scale.

    The model leaves out strong paths from ictenq to both mediators. WLSMV moves that misfit into
    three other paths, and a likelihood does not, so those three are not compared. Nor are
    the errors of the paths from the mediators, which are up to a third larger here.
    """
    predictors = ["sex", "escs", "ictenq", "icthome", "ictwkend", "sdleff"]
    items = [*(f"gen{k}" for k in range(1, 7)), "spec1", "spec2", "spec3"]
    data = mplus.data("weights_pisa_ict", ["w", *predictors, *items], ["."], name="mimic")
    text = f"""gen_dse =~ gen3 + gen1 + gen2 + gen4 + gen5 + gen6; spec_dse =~ spec2 + spec1 + spec3
    pair =~ 1*gen1 + 1*gen2; pair ~~ 0*gen_dse + 0*spec_dse
    ictwkend ~ sex; sdleff ~ escs; ictwkend ~~ 0*sdleff
    gen_dse + spec_dse ~ {" + ".join(predictors)}"""
    data = data.dropna(subset=predictors[:4])
    table = mlfa.summary(sample(mlfa.sem(text, data, ordered=items, weights="w"), ess=400))
    output = mplus.model_results(mplus.output("weights_pisa_ict", "mimic")).query("op == '~'")
    published, means = {}, table["mean"].copy()
    for row in output.itertuples():
        published[name := f"{row.lhs} ~ {row.rhs}"] = row.mplus, row.se
        if row.lhs.endswith("dse"):
            mediated = sum(
                means[f"{row.lhs} ~ {x}"] ** 2 * means[f"{x} ~~ {x}"] for x in predictors[4:]
            )
            table.loc[name, ["mean", "sd"]] /= np.sqrt(
                1 + means[f"{row.lhs} ~~ {row.lhs}"] + mediated
            )
    for name in ("gen_dse ~ ictenq", "spec_dse ~ ictenq", "sdleff ~ escs"):
        del published[name]
    assert_close(table, published)
    assert_errors(table, {x: y for x, y in published.items() if x.split()[-1] in predictors[:4]})


def informative_sample(rng):
    """Draw 80 schools in 4 strata, and 25 pupils of each. High achievers are likelier at both."""
    offered = rng.normal(0, 0.5, 4000)
    chances = special.expit(1.5 * offered)
    chosen = np.flatnonzero(rng.random(4000) < chances)[:80]
    frames = []
    for number, school in enumerate(chosen):
        x, residual = rng.normal(size=(2, 200))
        of_pupils = special.expit(0.5 + 0.7 * residual)
        kept = np.flatnonzero(rng.random(200) < of_pupils)[:25]
        ability = offered[school] + 0.5 * x[kept] + residual[kept]
        columns = {"school": number, "stratum": number % 4, "x": x[kept], "y": ability}
        columns |= {"w1": 1 / of_pupils[kept], "w2": 1 / chances[school]}
        columns |= {f"y{k}": ability + rng.normal(size=25) for k in range(4)}
        frames.append(pd.DataFrame(columns))
    data = pd.concat(frames, ignore_index=True)
    items = {f"u{k}": data[f"y{k}"] > 0 for k in range(4)}
    return data.assign(w=data["w1"] * data["w2"], **items)


ONE_LEVEL = {"weights": "w", "psu": "school", "strata": "stratum"}
TWO_LEVELS = {"cluster": "school", "weights": {"within": "w1", "school": "w2"}, "strata": "stratum"}
STUDIES = {
    "factor": (
        "f =~ y0 + y1 + y2 + y3; f ~ x",
        ONE_LEVEL,
        {"f ~ x": 0.5, "f ~~ f": 1.25, "f =~ y1": 1, "y0 ~1": 0, "y1 ~~ y1": 1},
    ),
    "binary items": (
        "f =~ u0 + u1 + u2 + u3",
        ONE_LEVEL,
        {"f ~~ f": 1.5, "f =~ u1": 1, "u0 | False|True": 0},
    ),
    "two levels": (
        "level: 1\ny ~ x\nlevel: 2\ny ~~ y",
        TWO_LEVELS,
        {"y ~ x": 0.5, "y ~~ y": 1, "y ~1 @school": 0, "y ~~ y @school": 0.25},
    ),
}


@pytest.mark.parametrize("study", STUDIES)
def test_coverage_under_informative_clustered_sampling(study):
    """Without the design, the mean's interval is the negative control."""
    text, design, truth = STUDIES[study]

    def coverage(options, samples):
        covered = []
        for seed in range(samples):
            model = mlfa.sem(text, informative_sample(np.random.default_rng(seed)), **options)
            with ignoring():
                fit = sample(model, chains=2, draws=500, random_seed=seed)
            table, true = mlfa.summary(fit).loc[list(truth)], pd.Series(truth)
            covered.append((table["lower"] < true) & (true < table["upper"]))
        print(f"\n{options}\n{pd.DataFrame(covered).mean().round(3)}")
        return pd.DataFrame(covered).mean()

    assert coverage(design, 1000).between(0.92, 0.98).all()
    assert coverage({"cluster": design.get("cluster")}, 20).min() < 0.3
