"""The benchmark models as a competent PyMC user would write them.

The latent variables are non-centred, the priors follow the data's scale, and missing cells are
left out. All loadings are known to be positive, which spares these models any trouble with signs.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from benchmarks.reference_data import COUNT_FACTORS, SCIENCE_ITEMS


def three_factors(data: pd.DataFrame) -> tuple[pm.Model, list[str]]:
    """Return the model and the names of its structural parameters."""
    y = data[[f"x{k}" for k in range(1, 10)]].to_numpy()
    with pm.Model() as model:
        means = pm.Normal("means", y.mean(axis=0), 5 * y.std(axis=0))
        loadings = pm.HalfNormal("loadings", 2.5 * y.std(axis=0))
        sds = pm.HalfNormal("sds", 2.5 * y.std(axis=0))
        root = pm.LKJCorr("root", n=3, eta=1)
        pm.Deterministic("correlations", (root @ root.T)[np.tril_indices(3, -1)])
        factors = pm.Normal("z", shape=(len(y), 3)) @ root.T
        pm.Normal("y", means + loadings * factors[:, np.arange(9) // 3], sds, observed=y)
    return model, ["means", "loadings", "sds", "correlations"]


def model_a(data: pd.DataFrame) -> tuple[pm.Model, list[str]]:
    scores = data[SCIENCE_ITEMS]
    pupil, item = np.nonzero(scores.notna().to_numpy())
    school, labels = pd.factorize(data["school"])
    scale = scores.std().to_numpy()
    with pm.Model() as model:
        means = pm.Normal("means", scores.mean().to_numpy(), 5 * scale)
        girl = pm.Normal("girl", 0, 10 * scale)
        within, between, within_sds, between_sds = (
            pm.HalfNormal(name, 2.5 * scale) for name in ("within", "between", "sds", "between_sds")
        )
        r = pm.Uniform("correlation", -1, 1)
        z = pm.Normal("z", shape=(2, len(data)))
        factors = pt.stack([z[0], r * z[0] + pt.sqrt(1 - r**2) * z[1]])
        schools = pm.Normal("v", shape=(len(labels), 1)) * between + means
        schools += pm.Normal("u", shape=(len(labels), 6)) * between_sds
        mean = schools[school[pupil], item] + girl[item] * data["girl"].to_numpy()[pupil]
        mean += within[item] * factors[item // 4, pupil]
        pm.Normal("y", mean, within_sds[item], observed=scores.to_numpy()[pupil, item])
    return model, ["means", "girl", "within", "between", "sds", "between_sds", "correlation"]


def counts(data: pd.DataFrame) -> tuple[pm.Model, list[str]]:
    places = [
        (list(data).index(x), k) for k, items in enumerate(COUNT_FACTORS.values()) for x in items
    ]
    item, factor = np.transpose(places)
    with pm.Model() as model:
        intercepts = pm.Normal("intercepts", 0, 2.5, shape=9)
        loadings = pt.zeros((3, 9))[factor, item].set(
            pm.HalfNormal("loadings", 1.5, shape=len(item))
        )
        root = pm.LKJCorr("root", n=3, eta=1)
        pm.Deterministic("correlations", (root @ root.T)[np.tril_indices(3, -1)])
        log_rates = intercepts + pm.Normal("z", shape=(len(data), 3)) @ (root.T @ loadings)
        pm.Poisson("y", pt.exp(log_rates), observed=data.to_numpy())
    return model, ["intercepts", "loadings", "correlations"]


def ordinal(data: pd.DataFrame) -> tuple[pm.Model, list[str]]:
    """Only each answer's own two thresholds are evaluated, which beats pm.OrderedProbit."""
    answers = np.column_stack([data[name].cat.codes for name in data if name != "school"])
    (school, labels), items = pd.factorize(data["school"]), answers.shape[1]
    with pm.Model() as model:
        cuts = pm.Normal(
            "cuts", 0, 5, shape=(items, 4), transform=pm.distributions.transforms.ordered,
            initval=np.tile([-1.5, -0.5, 0.5, 1.5], (items, 1)),
        )  # fmt: skip
        within, between, sds = (
            pm.HalfNormal(x, 2.5, shape=items, initval=np.full(items, 0.5))
            for x in ("within", "between", "sds")
        )
        schools = pm.Normal("v", shape=(len(labels), 1)) * between
        schools += pm.Normal("u", shape=(len(labels), items)) * sds
        eta = schools[school] + pm.Normal("z", shape=(len(data), 1)) * within
        edges = pt.concatenate(
            [np.full((items, 1), -40.0), cuts, np.full((items, 1), 40.0)], axis=1
        ).ravel()
        lower = 6 * np.arange(items) + answers
        low, high = edges[lower] - eta, edges[lower + 1] - eta
        # Reflected into the lower tail, where the difference keeps its precision.
        sign = pt.switch(low + high > 0, -1.0, 1.0)
        below, above = (pt.erfc(-sign * end / np.sqrt(2)) for end in (low, high))
        pm.Potential("y", pt.log(sign * (above - below)).sum())
    return model, ["cuts", "within", "between", "sds"]


def crossed(data: pd.DataFrame) -> tuple[pm.Model, list[str]]:
    y = data.filter(regex=r"^y").to_numpy()
    scale = 2.5 * y.std(axis=0)
    with pm.Model() as model:
        loadings, sds = (pm.HalfNormal(name, scale, shape=(3, 5)) for name in ("loadings", "sds"))
        mean = (
            pm.Normal("means", y.mean(axis=0), 2 * scale)
            + pm.Normal("z", shape=(len(y), 1)) * loadings[0]
        )
        for level, name in enumerate(["rater", "target"], start=1):
            codes, labels = pd.factorize(data[name])
            effects = pm.Normal(f"{name}_factor", shape=(len(labels), 1)) * loadings[level]
            mean += (effects + pm.Normal(f"{name}_items", shape=(len(labels), 5)) * sds[level])[
                codes
            ]
        pm.Normal("y", mean, sds[0], observed=y)
    return model, ["means", "loadings", "sds"]


def countries(data: pd.DataFrame) -> tuple[pm.Model, list[str]]:
    """Random-loading IRT. Signed answers need one call of erfc, which beats pm.Bernoulli."""
    signs = 2.0 * data.drop(columns="country").to_numpy() - 1
    (country, labels), items = pd.factorize(data["country"]), signs.shape[1]
    with pm.Model() as model:
        slopes, slope_sds, difficulty_sds = (
            pm.HalfNormal(name, 2.5, shape=items, initval=np.full(items, 0.5))
            for name in ("slopes", "slope_sds", "difficulty_sds")
        )
        difficulties = pm.Normal("difficulties", 0, 5, shape=items)
        means = pm.HalfNormal("ability_sd", 2.5, initval=0.5) * pm.Normal("v", shape=len(labels))
        a = slopes + slope_sds * pm.Normal("a", shape=(len(labels), items))
        b = difficulties + difficulty_sds * pm.Normal("b", shape=(len(labels), items))
        ability = means[country] + pm.Normal("z", shape=len(data))
        eta = a[country] * ability[:, None] - b[country]
        pm.Potential("y", pt.log(pt.erfc(-signs * eta / np.sqrt(2))).sum())
    return model, ["slopes", "slope_sds", "difficulties", "difficulty_sds", "ability_sd"]


def moods(data: pd.DataFrame) -> tuple[pm.Model, list[str]]:
    y, (person, labels) = data.filter(regex=r"^y").to_numpy(), pd.factorize(data["person"])
    covariate, scale = data.groupby(person)["borderline"].first().to_numpy(), y.std(axis=0)
    with pm.Model() as model:
        means = pm.Normal("means", y.mean(axis=0), 5 * scale)
        loadings, sds, intercept_sds, loading_sds = (
            pm.HalfNormal(name, 2.5 * scale, initval=0.4 * scale)
            for name in ("loadings", "sds", "intercept_sds", "loading_sds")
        )
        slopes = pm.Normal("slopes", 0, 5, shape=(2, 1))
        factor_sds = pm.HalfNormal("factor_sds", 2.5, shape=(2, 1), initval=np.full((2, 1), 0.3))
        persons = slopes * covariate + factor_sds * pm.Normal("v", shape=(2, len(labels)))
        shape = len(labels), y.shape[1]
        person_loadings = loadings * (1 + persons[1])[:, None] + loading_sds * pm.Normal(
            "e", shape=shape
        )
        intercepts = means + intercept_sds * pm.Normal("u", shape=shape)
        factor = persons[0][person] + pm.Normal("z", shape=len(data))
        pm.Normal(
            "y", intercepts[person] + person_loadings[person] * factor[:, None], sds, observed=y
        )
    return model, [
        "means",
        "loadings",
        "sds",
        "intercept_sds",
        "loading_sds",
        "slopes",
        "factor_sds",
    ]


def pretests(data: pd.DataFrame) -> tuple[pm.Model, list[str]]:
    """True free meals are summed out, so that nutpie can sample it. The true pretests are centred,
    which suits a reliability of 0.9."""
    tests, room = data[["maths", "literacy"]].to_numpy(), pd.factorize(data["classroom"])[0]
    size, rooms = (data["class_size"] - data["class_size"].mean()).to_numpy(), int(room.max()) + 1
    shown = np.log([[0.98, 0.02], [0.6, 0.4]])[:, data["free_meals"]]
    with pm.Model() as model:
        b, g = pm.Normal("b", 0, 5, shape=5), pm.Normal("g", 0, 5, shape=(3, 2))
        odds, sds = pm.Normal("odds", 0, 1.5, shape=2), pm.HalfNormal("sds", 2.5, shape=2)
        within, between = (
            pm.LKJCholeskyCov(name, n=n, eta=1, sd_dist=pm.HalfNormal.dist(2.5))[0]
            for name, n in (("within", 2), ("between", 3))
        )
        u = sds[1] * pm.Normal("u", shape=rooms)[room]
        v = (pm.Normal("v", shape=(rooms, 3)) @ between.T)[room]
        true = pm.Flat("true", shape=tests.shape, initval=tests)
        pm.Normal("tests", true, np.sqrt(0.1 * tests.var(axis=0)), observed=tests)
        logit, states = odds[0] + odds[1] * size + v[:, 0], []
        gaps, mean = true - g[0] - size[:, None] * g[1] - v[:, 1:], b[0] + b[1] * size + u
        for meals in (0, 1):
            first, second = gaps[:, 0] - meals * g[2, 0], gaps[:, 1] - meals * g[2, 1]
            first_sd, slope = within[0, 0], within[1, 0] / within[0, 0]
            fitted = mean + b[2] * true[:, 0] + b[3] * true[:, 1] + meals * b[4]
            states.append(
                shown[meals]
                + meals * logit
                + pm.logp(pm.Normal.dist(0, first_sd), first)
                + pm.logp(pm.Normal.dist(slope * first, within[1, 1]), second)
                + pm.logp(pm.Normal.dist(fitted, sds[0]), data["posttest"].to_numpy())
            )
        pm.Potential("pupils", (pt.logaddexp(*states) - pt.softplus(logit)).sum())
    return model, ["b", "g", "odds", "sds", "within", "between"]
