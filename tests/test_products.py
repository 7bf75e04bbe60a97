"""Products of factors and of modelled variables, against integrals that are written out here."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.general.tracing import Entry
from pymlfa.structure.scaling import build_scaling
from tests.fitting import estimates, reloaded, rough_fit
from tests.graphs import compiled, log_density, pymc_point
from tests.handmade import fit_at
from tests.helpers import assert_recovers, assert_same_posterior, ignoring
from tests.zoo import TWO, zoo_data

QUIET = {"progressbar": False}
TEXT = "f =~ x1 + x2; g =~ z1 + z2; y ~ f + g + f:g + f:f + f:g:w"
VALUES = {
    "f =~ x1": 1.1, "f =~ x2": 0.8, "g =~ z1": 0.9, "g =~ z2": -1.2, "f ~~ g": 0.4,
    "y ~ f": 0.4, "y ~ g": -0.3, "y ~ f:g": 0.5, "y ~ f:f": 0.2, "y ~ f:g:w": -0.15, "y ~1": 0.3,
}  # fmt: skip
OTHER_VALUES = {name: 0.6 * value for name, value in VALUES.items()}
ITEMS = ["x1", "x2", "z1", "z2"]
AXIS = np.linspace(-6, 6, 121)


def population(values, more=()):
    """Write each parameter with its value."""
    parts = ((*name.replace("~1", "~ 1").split(), value) for name, value in values.items())
    return [f"{lhs} {op} {value}*{rhs}" for lhs, op, rhs, value in parts] + list(more)


def rows(count=30, binary=False):
    data = mlfa.simulate(population(VALUES), count, missing=0.15, random_seed=0)
    data.loc[0, "y"] = np.nan
    return data.assign(
        **{x: (data[x] > 0).astype("boolean").mask(data[x].isna()) for x in ITEMS if binary}
    )


def model_of(data, **options):
    with ignoring():
        return mlfa.sem(TEXT, data, std_lv=True, **options)


def joint_on_grid(values, row):
    """Return f, g and the log of their density times the row's likelihood, on a fine grid."""
    f, g = np.meshgrid(AXIS, AXIS)
    prior = stats.multivariate_normal(cov=[[1, values["f ~~ g"]], [values["f ~~ g"], 1]])
    logs = prior.logpdf(np.dstack([f, g])) + 2 * np.log(AXIS[1] - AXIS[0])
    terms = {"f": f, "g": g, "f:g": f * g, "f:f": f * f, "f:g:w": f * g * row["w"]}
    means = {"y": values["y ~1"] + sum(values[f"y ~ {name}"] * x for name, x in terms.items())}
    means |= {x: values[f"{k} =~ {x}"] * terms[k] for k, x in zip("ffgg", ITEMS, strict=True)}
    for name, mean in means.items():
        if isinstance(row[name], bool | np.bool_):
            logs = logs + stats.norm.logcdf(mean if row[name] else -mean)
        elif not pd.isna(row[name]):
            logs = logs + stats.norm.logpdf(row[name], mean)
    return f, g, logs


def dense_log_likelihoods(values, data):
    return np.array([special.logsumexp(joint_on_grid(values, x)[2]) for _, x in data.iterrows()])


@pytest.mark.parametrize("binary", [False, True])
def test_the_likelihood_and_the_scores_are_those_of_a_dense_grid(binary):
    data = rows(binary=binary)
    fit = fit_at(model_of(data), VALUES)
    ours = mlfa.log_likelihood(fit, **QUIET)["log_likelihood"]["responses"][0, 0]
    np.testing.assert_allclose(
        ours, dense_log_likelihoods(VALUES, data), atol=5e-3 if binary else 1e-5
    )
    grids = (joint_on_grid(VALUES, row) for _, row in data.iterrows())
    means = [[(special.softmax(logs) * x).sum() for x in (f, g)] for f, g, logs in grids]
    np.testing.assert_allclose(mlfa.factor_scores(fit, **QUIET)[["f", "g"]], means, atol=5e-3)


def table_values(model, values):
    return mlfa.summary(fit_at(model, values, values))["mean"].to_numpy()


@pytest.mark.parametrize("binary", [False, True])
def test_the_sampled_density_integrates_to_the_likelihood(binary):
    """The rows are independent, so each one's coordinates are integrated with the others at 0."""
    data = rows(binary=binary)
    model = model_of(data)
    target = blueprint_of(model).target.tuned
    layout, gaps = target.layout, []
    nodes, weights = special.roots_hermitenorm(20)
    for values in (VALUES, OTHER_VALUES):
        working = layout.transform.to_working(table_values(model, values)[None])[0]
        total = at_zero = layout.log_joint(working, np.zeros(layout.latents))[0]
        for pattern, members in layout.system.patterns[0]:
            sampled = layout.plans[pattern].gridded + layout.plans[pattern].pivots
            for row in members:
                places, logs = [layout.places[Entry(x, True)][row] for x in sampled], []
                for chosen in itertools.product(range(len(nodes)), repeat=len(places)):
                    latents, z = np.zeros(layout.latents), nodes[list(chosen)]
                    latents[places] = z
                    weight = np.log(weights[list(chosen)] / np.sqrt(2 * np.pi)).sum() + z @ z / 2
                    logs.append(layout.log_joint(working, latents)[0] - at_zero + weight)
                total += special.logsumexp(logs)
        gaps.append(total - dense_log_likelihoods(values, data).sum())
    assert gaps[0] == pytest.approx(gaps[1], abs=0.02)


def test_the_explicit_graph_has_the_products():
    data = rows().fillna(0.1)
    model = model_of(data, marginalize=False)
    target, rng = blueprint_of(model).target, np.random.default_rng(0)
    x = target.parameters.start + rng.normal(0, 0.2, target.count)
    point = pymc_point(model, target.parameters.variables(x, x))
    latents = [value.name for value in model.value_vars if value.name not in point]
    point |= {name: rng.normal(size=len(data)) for name in latents}
    of_y = model["exact_y"]
    factors = model.replace_rvs_by_values([model[f"true_{name}"] for name in "fg"])
    logp, f, g = compiled(model, [log_density(model, [of_y]), *factors])(point)
    values = pd.Series(target.values(x), mlfa.parameters(model).index)
    terms = {"f": f, "g": g, "f:g": f * g, "f:f": f * f, "f:g:w": f * g * data["w"]}
    mean = values["y ~1"] + sum(values[f"y ~ {name}"] * x for name, x in terms.items())
    assert logp == pytest.approx(stats.norm.logpdf(data["y"], mean, values["y ~~ y"] ** 0.5).sum())


def test_a_product_between_clusters_has_the_dense_marginal_likelihood():
    within = ["level: 1", *(f"{x} ~~ {x}" for x in [*ITEMS, "y"]), "level: 2"]
    values = {name: x for name, x in VALUES.items() if "w" not in name}
    true = [x.replace("~~ ", "~~ 1*") for x in within] + population(values)
    data = mlfa.simulate(true, cluster={"c": 25}, cluster_size=3, random_seed=0)
    with ignoring():
        model = mlfa.sem([*within, TEXT.removesuffix(" + f:g:w")], data, cluster="c", std_lv=True)
    fit = fit_at(model, *[{f"{name} @c": x for name, x in values.items()}] * 2)
    ours = mlfa.log_likelihood(fit, likelihood="marginal", **QUIET)["log_likelihood"]["responses"]
    # Given the factors, a cluster's mean has the variance 1 + 1/3, and is independent of the rest.
    scale, expected = np.sqrt(4 / 3), []
    scaled = {name: x if "~~" in name else x / scale for name, x in values.items()}
    for _, cluster in data.groupby("c")[[*ITEMS, "y"]]:
        of_means = joint_on_grid(scaled | {"y ~ f:g:w": 0}, {"w": 0, **cluster.mean() / scale})[2]
        squares = ((cluster - cluster.mean()) ** 2).sum(axis=None)
        rest = -squares / 2 - 5 * (np.log(2 * np.pi) + np.log(3) / 2 + np.log(scale))
        expected.append(special.logsumexp(of_means) + rest)
    np.testing.assert_allclose(ours[0, 0], expected, atol=0.35)
    assert float(ours[0, 0].sum()) == pytest.approx(sum(expected), abs=1.0)


@pytest.mark.parametrize("level", [0, 1])
def test_standardised_values_use_the_variance_that_products_add(level):
    values = {name: x for name, x in VALUES.items() if "w" not in name}
    head = ["level: 1", "x1 ~~ x1", "level: 2"] * level
    data = rows(60).fillna(0.0).assign(c=np.arange(60))
    data = pd.concat([data, data.assign(x1=data["x1"] + np.sin(data["c"]))][: 1 + level])
    with ignoring():
        text = [*head, TEXT.removesuffix(" + f:g:w")]
        model = mlfa.sem(text, data, std_lv=True, cluster="c" if level else None)
    at = " @c" * level
    fit = fit_at(model, *[{name + at: x for name, x in values.items()}] * 2)
    f, g = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 1_000_000).T
    explained = np.var(0.4 * f - 0.3 * g + 0.5 * f * g + 0.2 * f * f)
    standardized = mlfa.summary(fit, standardized=True)["mean"]
    assert standardized[f"y ~ f:g{at}"] == pytest.approx(0.5 / np.sqrt(1 + explained), rel=3e-3)
    r_squared = mlfa.r_squared(fit).loc[f"y{at}", "mean"]
    assert r_squared == pytest.approx(explained / (1 + explained), rel=5e-3)


def test_standardised_values_do_not_depend_on_the_factors_scales():
    data = mlfa.simulate(population(VALUES), 600, random_seed=0)
    tables = [estimates(mlfa.sem(TEXT, data, std_lv=x), standardized=True) for x in (True, False)]
    assert_same_posterior(*(table.query("op == '~'") for table in tables))


def test_one_missing_value_does_not_change_how_a_product_is_standardised(pupils):
    frames = pupils, pupils.assign(x9=pupils["x9"].mask(pupils.index == 0))
    with ignoring(mlfa.DataWarning):
        tables = [estimates(mlfa.sem("x7 ~ x8 + x9 + x8:x9", x), standardized=True) for x in frames]
    assert_same_posterior(*(table.loc[["x7 ~ x8:x9"]] for table in tables))


def test_the_order_of_a_products_parts_does_not_change_its_prior(pupils):
    texts = (f"f =~ x1 + x2 + x3; x8 ~ x4; x7 ~ x8 + x4 + {x}" for x in ("f:x8", "x8:f"))
    first, second = (mlfa.parameters(mlfa.sem(text, pupils))["prior"] for text in texts)
    assert first.tolist() == second.tolist()


def test_a_mediator_times_a_rare_dummy_has_the_variance_of_the_data():
    rng, dummy = np.random.default_rng(0), 1.0 * (np.arange(100_000) % 7 == 0)
    mediator = 1 + 3 * dummy + rng.normal(size=len(dummy))
    explained = 0.2 * mediator + mediator * dummy
    data = pd.DataFrame({"t": dummy, "m": mediator, "y": explained + rng.normal(size=len(dummy))})
    values = {"m ~1": 1, "m ~ t": 3, "y ~ m": 0.2, "y ~ m:t": 1}
    fit = fit_at(mlfa.sem("m ~ t; y ~ m + t + m:t", data[:700]), values, values)
    expected = explained.var() / (1 + explained.var())
    assert mlfa.r_squared(fit).loc["y", "mean"] == pytest.approx(expected, abs=0.003)


def test_a_clusters_factor_times_their_covariate_adds_variance_between_them():
    data = zoo_data(0, clusters=40).assign(w=lambda d: d["w"] + 3)
    text = [
        "level: 1",
        "y1 ~~ y1; y2 ~~ y2; y3 ~~ y3",
        "level: 2",
        "f =~ y2 + y3; y1 ~ f + w + f:w",
    ]
    with ignoring():
        fit = fit_at(mlfa.sem(text, data, cluster="c"), *[{"y1 ~ f:w @c": 0.5}] * 2)
    between = 1 + 0.25 * (data.groupby("c")["w"].first() ** 2).mean()
    assert mlfa.icc(fit).loc["y1 @c", "mean"] == pytest.approx(between / (1 + between), rel=2e-3)
    assert mlfa.r_squared(fit).loc["y1 @c", "mean"] == pytest.approx(1 - 1 / between, rel=1e-2)


def test_a_covariate_that_multiplies_an_incomplete_one_explains_it(pupils):
    with ignoring(mlfa.DataWarning):
        model = mlfa.sem("x1 ~ x2 + x2:x3", pupils.assign(x2=pupils["x2"].where(pupils["x3"] < 4)))
    assert "x2 ~ x3" in mlfa.parameters(model).index


def test_a_product_changes_sign_with_each_of_its_factors():
    table = blueprint_of(model_of(rows())).formulation.table
    scaling = build_scaling(table)
    for factor, expected in {"f": [-1, 1, -1, 1, -1], "g": [1, -1, -1, 1, -1]}.items():
        signs = np.array([-1.0 if x[2] == factor else 1.0 for x in scaling.latents] + [1.0])
        flipped = pd.Series(scaling.apply(np.ones(len(table.rows)), signs), table.names)
        assert flipped.filter(regex="^y ~ ").tolist() == expected


def test_an_incomplete_covariate_in_products_is_modelled():
    """It is missing where the outcome is high, so the complete rows alone would mislead."""
    truth = {"y ~ f": 0.4, "y ~ w": 0.5, "y ~ v": 0.2, "y ~ f:w": 0.3, "y ~ v:w": 0.4}
    data = mlfa.simulate(population(truth, ["f =~ 1*x1 + 1*x2 + 1*x3"]), 3000, random_seed=0)
    with pytest.warns(mlfa.DataWarning, match="'w' is missing"):
        model = mlfa.sem(
            "f =~ x1 + x2 + x3; y ~ f + w + v + f:w + v:w",
            data.assign(w=data["w"].where(data["y"] < 0.8)),
        )
    assert_recovers(estimates(model), truth)


def test_latent_centred_predictors_multiply_within_clusters():
    truth = {"y ~ x": 0.4, "y ~ z": 0.3, "y ~ x:z": 0.3}
    true = [
        "level: 1",
        *population(truth),
        "x ~~ 1*x; z ~~ 1*z",
        "level: 2",
        "y ~ 1*x; x ~~ 2*x; z ~~ 2*z",
    ]
    data = mlfa.simulate(true, cluster={"c": 100}, cluster_size=10, random_seed=0)
    model = mlfa.sem(["level: 1", "y ~ x + z + x:z", "level: 2", "y ~ x + z"], data, cluster="c")
    assert_recovers(estimates(model), truth)


def test_a_cluster_outcome_is_recovered_with_a_factor_times_a_covariate():
    within = ["level: 1", "x1 ~~ 1*x1; x2 ~~ 1*x2; x3 ~~ 1*x3", "level: 2"]
    truth = {"o ~ f": 0.5, "o ~ w": 0.2, "o ~ f:w": 0.6}
    true = [*within, "f =~ 2*x1 + 2*x2 + 2*x3", *population(truth)]
    data = mlfa.simulate(true, cluster={"c": 150}, cluster_size=4, random_seed=0)
    text = [*within, "f =~ x1 + x2 + x3; o ~ f + w + f:w"]
    table = estimates(mlfa.sem(text, data, cluster="c", std_lv=True))
    assert_recovers(table, {f"{name} @c": x for name, x in truth.items()})


def test_a_mediator_times_dummies_and_covariates_is_the_regression_on_those_columns(pupils):
    ours = estimates(mlfa.sem("x1 ~ x2; x4 ~ x1 + school + school:x1 + x2:x1:ageyr", pupils))
    dummy = 1.0 * (pupils["school"] == "Pasteur")
    columns = {"x1": pupils["x1"], "school[Pasteur]": dummy}
    columns |= {
        "school[Pasteur]:x1": dummy * pupils["x1"],
        "x2:x1:ageyr": pupils.eval("x2 * x1 * ageyr"),
    }
    slopes = np.linalg.lstsq(pd.DataFrame(columns).assign(one=1.0), pupils["x4"])[0][:-1]
    table = ours.loc[[f"x4 ~ {name}" for name in columns]]
    assert (abs(table["mean"] - slopes) < 0.2 * table["sd"]).all()


def test_a_saved_fit_keeps_its_products(tmp_path):
    fit = rough_fit(model_of(rows()), draws=10)
    tables = (mlfa.summary(x, standardized=True) for x in (fit, reloaded(fit, tmp_path)))
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x7 ~ f:g + g:f", "written twice"),
        ("x7 ~ f:f:f:f:f", "2 to 4 predictors"),
        ("f ~ g:x7; x7 ~ f", "feedback loop"),
        ("h =~ x7 + x8; k =~ x9; x9 ~~ 0.2*x9; ageyr ~ f:f + g:g + h:h + k:k", "At most 3"),
    ],
)
def test_what_products_cannot_do_is_refused(text, words, pupils):
    with ignoring(), pytest.raises(mlfa.Error, match=words):
        mlfa.sem(["f =~ x1 + x2 + x3; g =~ x4 + x5 + x6", text], pupils)


def test_a_product_with_another_levels_response_is_refused_with_its_remedy():
    with pytest.raises(mlfa.UnsupportedError, match="cross-level interaction"):
        mlfa.sem("level: 1\ny1 ~ x1:w\nlevel: 2\nw ~~ y1", zoo_data(0), cluster="c")


def test_a_binary_outcome_of_a_product_has_the_dense_likelihood():
    data = rows()
    data["y"] = (data["y"] > 0).astype("boolean").mask(data["y"].isna())
    values = {name: x for name, x in VALUES.items() if name != "y ~1"}
    ours = mlfa.log_likelihood(fit_at(model_of(data), values), **QUIET)["log_likelihood"]
    expected = dense_log_likelihoods(values | {"y ~1": 0.0}, data)
    np.testing.assert_allclose(ours["responses"][0, 0], expected, atol=1e-4)


OTHER_FEATURES = {
    "groups": ("", {"group": "half", "group_equal": ["loadings", "intercepts"]}),
    "wiggle": ("", {"group": "half", "wiggle": ["loadings"]}),
    "ordinal outcome": ("u ~ f:g; u ~~ 0*y7", {"ordered": "u"}),
    "count outcome": ("n ~ f + f:f", {"family": {"n": "poisson"}}),
    "heavy tails": ("", {"family": {"y7": "student_t"}}),
    "missing categories": ("y7 ~ gaps + f:g:gaps", {}),
    "small variances": ("", {"cross_loadings": 0.1}),
    "joint priors": (
        "",
        {"priors": {"lv.covariances": "lkj(2)", "loadings": "normal(0, estimated)"}},
    ),
    "exploratory": ('efa("a")*h + efa("a")*k =~ y8 + y9 + x1 + x2 + z1', {}),
    "random slope": ('y8 ~ rv("s")*f:g\nlevel: 2\ny8 ~~ s', {"cluster": "c"}),
    "chained": ("y8 ~ y7:f + y7; d := 2*b; y9 ~ b*y8:y7", {}),
}


@pytest.mark.parametrize("feature", OTHER_FEATURES)
def test_products_combine_with_other_features(feature):
    more, options = OTHER_FEATURES[feature]
    data = zoo_data(0, clusters=24, missing=0.05)
    data = data.assign(u=1 * (data["x2"] > 0), n=np.arange(len(data)) % 5)
    data["gaps"] = data["kind"].mask(data.index % 9 == 0)
    text = ["level: 1"] * ("cluster" in options) + [TWO, "y7 ~ f + g + f:g", more]
    with ignoring():
        fit = rough_fit(mlfa.sem(text, data, **options), draws=4, tune=20)
        assert np.isfinite(mlfa.summary(fit, standardized=True)["mean"]).all()
        assert mlfa.impute(fit, 1, **QUIET)[0]["y7"].notna().all()
        assert np.isfinite(mlfa.simple_slopes(fit, "y7 ~ g")["mean"]).all()
