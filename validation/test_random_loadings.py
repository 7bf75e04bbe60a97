"""The designs of Asparouhov and Muthen (2012, sections 3 to 6), simulated from their tables."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.datasets.random_loadings import COUNTRY_ITEMS, MOOD_ITEMS, WAVE_ITEMS
from tests.helpers import assert_same_posterior
from validation.compare import assert_recovered, converged, estimates

FIVE = [f"y{k}" for k in range(1, 6)]


def named(pattern, values):
    return {pattern.format(item): value for item, value in values.items()}


def five_items(means, variances, clusters=100, on_factor=(0.0, 0.0)):
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(clusters), 10)
    common = rng.normal(size=(clusters, 1))
    intercepts = rng.normal(on_factor[0] * common, 0.6**0.5, (clusters, 5))
    loadings = rng.normal(means + on_factor[1] * common, np.sqrt(variances), (clusters, 5))
    scores = rng.normal(
        intercepts[cluster] + loadings[cluster] * rng.normal(size=(len(cluster), 1))
    )
    lines = [
        "level: 1",
        *(f'f =~ rv("s_{x}")*{x}' for x in FIVE),
        "level: 2",
        *(f"{x} ~~ {x}" for x in FIVE),
    ]
    truth = named("f =~ {}", pd.Series(means, FIVE)) | named(
        "s_{0} ~~ s_{0} @j", pd.Series(variances, FIVE)
    )
    for pattern, value in {"{0} ~~ {0}": 1, "{0} ~~ {0} @j": 0.6, "{} ~1 @j": 0}.items():
        truth |= named(pattern, pd.Series(value, FIVE))
    return lines, pd.DataFrame(scores, columns=FIVE).assign(j=cluster), truth


@pytest.mark.parametrize(
    ("means", "variances"),
    [([1] * 5, [1] * 5), ([-1, 1, 1, 1, 1], [1, 0.2, 0.2, 0.2, 0.2])],
    ids=["large variances", "a negative loading"],
)
def test_section_3_4(means, variances):
    lines, data, truth = five_items(means, variances)
    assert_recovered(mlfa.summary(converged(mlfa.sem(lines, data, cluster="j"))), truth)


def test_a_factor_over_the_random_effects():
    lines, data, truth = five_items([1] * 5, [0.3] * 5, on_factor=(0.6, 0.4))
    lines += [f"g =~ {x} + s_{x}" for x in FIVE]
    truth |= named("g =~ {} @j", pd.Series(0.6, FIVE)) | named("g =~ s_{} @j", pd.Series(0.4, FIVE))
    assert_recovered(
        mlfa.summary(converged(mlfa.sem(lines, data, cluster="j", std_lv=True))), truth
    )


def test_cluster_specific_variances():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(100), 10)
    means, sds = rng.normal([0, 2], np.sqrt([1.6, 0.5]), (100, 2))[cluster].T
    data = pd.DataFrame({"y": rng.normal(means, abs(sds)), "j": cluster})
    model = mlfa.sem('level: 1\ne =~ rv("s")*y\nlevel: 2\ny ~~ y', data, cluster="j")
    truth = {"y ~1 @j": 0, "y ~~ y @j": 1.6, "e =~ y": 2, "s ~~ s @j": 0.5}
    assert_recovered(mlfa.summary(converged(model)), truth)


def test_the_explicit_model_agrees():
    """With loadings this far from 0 no cluster's sign is in doubt, which that model needs."""
    lines, data, _ = five_items([1.5] * 5, [0.2] * 5, clusters=25)
    models = [mlfa.sem(lines, data, cluster="j", marginalize=flag) for flag in (True, False)]
    assert_same_posterior(*(estimates(model, draws=1500) for model in models))


def test_a_random_slope_matches_the_explicit_model():
    rng, school = np.random.default_rng(0), np.repeat(np.arange(15), 6)
    x = rng.normal(size=90)
    y = rng.normal(rng.normal(size=15)[school] + rng.normal(0.5, 0.7, 15)[school] * x)
    data = pd.DataFrame({"y": y, "x": x, "school": school})
    syntax = 'level: 1\ny ~ rv("s")*x\nlevel: 2\ny ~~ s'
    models = [mlfa.sem(syntax, data, cluster="school", marginalize=flag) for flag in (True, False)]
    assert_same_posterior(*(estimates(model, target_accept=0.95) for model in models))


def test_items_across_countries():
    items, data = COUNTRY_ITEMS, mlfa.datasets.simulate_countries(random_seed=0)
    model = mlfa.random_loading_irt(
        data,
        items=list(items.index),
        cluster="country",
        ability_loadings="average",
        discriminations_on_ability=True,
        ability_variances=True,
    )
    truth = (
        named("ability =~ {}", items["discrimination"])
        | named(
            "discrimination[{0}] ~~ discrimination[{0}] @country", items["discrimination_sd"] ** 2
        )
        | named("mean_ability =~ discrimination[{}] @country", items["on_ability"])
        | named("{} | 0|1 @country", items["difficulty"])
        | named("{0} ~~ {0} @country", items["difficulty_sd"] ** 2)
        | named("{0} ~~ {0} @country", {"mean_ability": 0.497**2, "ability_spread": 0.063**2})
    )
    # The paper's values for these are too small for its 40 countries.
    small = [f"{x} ~~ {x} @country" for x in ("discrimination[u]", "ability_spread")]
    assert_recovered(estimates(model), truth, few_units=True, undetectable=small)


def test_random_items():
    """Table 16's values, but with 100 items: the paper's ten cannot tell either variance from 0."""
    data = mlfa.datasets.simulate_random_items(persons=200, items=100, random_seed=0)
    model = mlfa.random_item_irt(data, response="correct", person="person", item="item")
    truth = {"ability =~ correct @person": 0.752, "correct | 0|1 @item": 0.118}
    truth |= named("{0} ~~ {0} @item", {"discrimination": 0.05, "correct": 1.03})
    assert_recovered(estimates(model), truth, few_units=True)


def test_individual_differences():
    items, data = MOOD_ITEMS, mlfa.datasets.simulate_moods(random_seed=0)
    model = mlfa.idfa(data, items=list(items.index), person="person", covariates="borderline")
    explained = items["loading"] ** 2 * 0.268
    truth = (
        named("{0} ~~ {0}", items["residual"])
        | named("factor =~ {}", items["loading"])
        | named("{} ~1 @person", items["intercept"])
        | named("{0} ~~ {0} @person", items["intercept_variance"])
        | named("loading[{0}] ~~ loading[{0}] @person", items["loading_variance"])
        | named("scale_share[{}]", explained / (explained + items["loading_variance"]))
        | named("{} ~ borderline @person", {"factor_mean": 0.613, "factor_scale": 0.087})
        | named("{0} ~~ {0} @person", {"factor_mean": 0.462, "factor_scale": 0.268})
    )
    assert_recovered(mlfa.summary(converged(model)), truth)


def test_pupils_crossed_with_waves():
    items, data = WAVE_ITEMS, mlfa.datasets.simulate_waves(random_seed=0)
    item_effects = [f"{x} ~~ {x}" for x in items.index]
    lines = ["level: 1", *(f'f =~ rv("l_{x}")*{x}' for x in items.index)]
    lines += [
        'f ~ rv("alpha")*1 + rv("beta")*time; g =~ 0.7*rv("gamma")*f',
        "f ~~ 0.51*f; g ~~ 1*g",
    ]
    lines += ["level: pupil", "alpha ~~ alpha; beta ~ 0", *item_effects]
    lines += [
        "level: wave",
        "gamma ~~ gamma",
        *item_effects,
        *(f"l_{x} ~~ l_{x}" for x in items.index),
    ]
    with pytest.warns(mlfa.DataWarning, match="only 8 clusters"):
        model = mlfa.sem(lines, data, cluster=["pupil", "wave"], family="bernoulli")
    truth = (
        named("{} | 0|1 @wave", items["threshold"])
        | named("{0} ~~ {0} @wave", items["wave_variance"])
        | named("{0} ~~ {0} @pupil", items["pupil_variance"])
        | named("f =~ {}", items["loading"])
        | named("l_{0} ~~ l_{0} @wave", items["loading_variance"])
        | named("{0} ~~ {0} @pupil", {"alpha": 1.98, "beta": 0.10})
        | {"gamma ~~ gamma @wave": 1.44}
    )
    assert len(truth) == 48
    # Eight waves are too few to promise anything about a variance over them.
    of_waves = [f"{x} ~~ {x} @wave" for x in ("u", "l_u", "gamma")]
    assert_recovered(estimates(model), truth, few_units=True, undetectable=of_waves)
