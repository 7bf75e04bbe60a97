"""Random coefficients on real data, beside lme4 where it can fit the model."""

import pandas as pd

import pymlfa as mlfa
from validation.compare import assert_close, converged

SLEEP = """
fit <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy)
write.csv(sleepstudy, "data.csv", row.names = FALSE)
write.csv(data.frame(coef(summary(fit))), "fixed.csv")
write.csv(as.data.frame(VarCorr(fit)), "random.csv")
write.csv(coef(fit)$Subject, "subjects.csv")
"""
AGGRESSION = """
fit <- glmer(r2 ~ (1 | id) + (1 | item), VerbAgg, binomial("probit"))
write.csv(VerbAgg, "data.csv", row.names = FALSE)
write.csv(coef(fit)$item, "items.csv")
write.csv(ranef(fit)$id, "persons.csv")
"""


def show_mixing(fit):
    table = mlfa.summary(fit)
    print(f"\nR-hat {table['r_hat'].max():.4f}, least ESS {table['ess_bulk'].min():.0f}")
    return table


def assert_positive_mean_loadings(fit, items):
    loadings = show_mixing(fit).query("op == '=~' and level == 'within'")
    assert len(loadings) == items
    assert (loadings["lower"] > 0).all()


def test_a_random_slope_agrees_with_lmer(tmp_path, run_r):
    run_r("lme4", SLEEP)
    fixed, random, subjects = (
        pd.read_csv(tmp_path / f"{name}.csv", index_col=0)
        for name in ("fixed", "random", "subjects")
    )
    syntax = 'level: 1\nReaction ~ rv("s")*Days\nlevel: 2\nReaction ~~ s'
    fit = converged(mlfa.sem(syntax, pd.read_csv(tmp_path / "data.csv"), cluster="Subject"))
    names = ["Reaction ~1 @Subject", "Reaction ~ Days"]
    published = dict(zip(names, map(tuple, fixed.to_numpy()[:, :2]), strict=True))
    table = mlfa.summary(fit)
    names = ["Reaction ~~ Reaction @Subject", "s ~~ s @Subject"]
    names += [*table.query("op == '~~' and lhs != rhs").index, "Reaction ~~ Reaction"]
    assert_close(table, published | dict(zip(names, random["vcov"], strict=True)))
    slopes = mlfa.factor_scores(fit, level="Subject", progressbar=False)
    assert (abs(slopes["s"] - subjects["Days"]) / slopes["s_sd"]).max() < 0.5


def test_verbal_aggression_with_random_items(tmp_path, run_r):
    """lme4 holds the discriminations equal, so only the order of items and persons compares."""
    run_r("lme4", AGGRESSION)
    data = pd.read_csv(tmp_path / "data.csv")
    fit = converged(mlfa.random_item_irt(data, response="r2", person="id", item="item"))
    print(show_mixing(fit).query("free").loc[:, "mean":].round(3).to_string())
    items = mlfa.cluster_parameters(fit, level="item", progressbar=False)["mean"].unstack()
    persons = mlfa.factor_scores(fit, level="id", progressbar=False)["ability"]
    for name, ours in {"items": -items["r2 | N|Y"], "persons": persons}.items():
        agreement = ours.corr(pd.read_csv(tmp_path / f"{name}.csv", index_col=0).iloc[:, 0])
        print(f"{name}: correlation {agreement:.5f}")
        assert agreement > 0.998


def test_citizenship_norms_converge(reference):
    data = reference("iccs2016")
    model = mlfa.random_loading_irt(data, items=data.columns[2:], cluster="country")
    assert_positive_mean_loadings(converged(model), items=12)


def test_negative_affect_converges(reference):
    data = reference("affect_wright2017")
    model = mlfa.idfa(data, items=data.loc[:, "Afraid":"Lonely"].columns, person="person")
    assert_positive_mean_loadings(converged(model), items=21)
