"""Models with lags: the language, the times, the refusals, and results against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.conditioner import Draws
from pymlfa.engines.general.conditioner import expanded_layout
from pymlfa.engines.general.dynamic_conditioner import DynamicConditioner
from pymlfa.structure.blocks import fill_rows
from tests.fitting import reloaded, rough_fit
from tests.helpers import ignoring
from tests.sharing import shared

QUIET = {"progressbar": False}
AR1 = "level: 1\n mood ~ lag(mood)\n level: 2\n mood ~~ mood"


@pytest.fixture(scope="module")
def diary():
    return mlfa.datasets.simulate_diary(12, 10, missed=0.2, random_seed=1)


def built(text, data, **options):
    return blueprint_of(
        mlfa.sem(text, data, **{"cluster": "person", "time": "day"} | options)
    ).formulation


def alone(text, data, **options):
    return built(text, data, cluster=None, **options)


def values_of(model, **named):
    """Every free parameter is 0, or 1 if it is a variance, unless its label is given."""
    rows = {x: model.table.rows[model.table.home_row(x)] for x in model.table.parameters}
    return fill_rows(
        model.table, {x: named.get(row.label, 1.0 * row.is_variance) for x, row in rows.items()}
    )


def steps_of(times, **options):
    data = pd.DataFrame({"day": times, "y": np.sin(np.arange(len(times)))})
    occasions = alone("y ~ lag(y)", data, **options).data.occasions
    return [
        f"{series}.{step}" for series, step in zip(occasions.series, occasions.steps, strict=True)
    ]


def test_lagged_rows_are_regressions_and_innovations_covary(diary):
    text = "level: 1\n mood + stress ~ lag(mood) + lag(stress,2)\n level: 2\n mood ~~ stress"
    table = mlfa.parameters(mlfa.sem(text, diary, cluster="person", time="day"))
    assert table.loc["mood ~ lag(stress, 2)", ["op", "rhs", "free"]].tolist() == [
        "~",
        "lag(stress, 2)",
        True,
    ]
    assert table.loc["mood ~~ stress", "free"]


CLOCK = pd.Timestamp("2024-03-29 11:50") + pd.to_timedelta([0, 24.4, 47.7, 96.3, 120.1], "h")
EVENLY = ["0.0", "0.1", "0.2", "0.4", "0.5"]


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        ([5, 3, 4, 9, 8], {}, ["0.2", "0.0", "0.1", "0.6", "0.5"]),
        ([0, 7, 14, 28, 35], {"time_step": 7}, EVENLY),
        # Rounding each time, or each gap, would misplace these.
        ([0.3, 1.7, 2.4, 4.6, 5.5], {"time_step": 1}, EVENLY),
        (CLOCK, {"time_step": "1D"}, EVENLY),
        (CLOCK.date, {}, EVENLY),
        (CLOCK.astype(str), {"time_step": "1D"}, EVENLY),
        (
            [x.tz_localize("UTC").tz_convert(f"Etc/GMT+{k * 3}") for k, x in enumerate(CLOCK)],
            {"time_step": "1D"},
            EVENLY,
        ),
        # The clocks change on the third day.
        (CLOCK.normalize().tz_localize("Europe/Paris"), {}, EVENLY),
        (CLOCK, {"time_step": "1D", "breaks": "36h"}, ["0.0", "0.1", "0.2", "1.0", "1.1"]),
    ],
)
def test_rows_go_to_their_occasions(times, options, expected):
    assert steps_of(times, **options) == expected


def test_a_row_whose_occasion_is_taken_moves_on_with_a_warning():
    with pytest.warns(mlfa.DataWarning, match="taken already for.* 2"):
        assert steps_of([0, 1, 1.1, 4, 5], time_step=1) == EVENLY


def test_a_break_makes_the_days_independent(diary):
    halves = diary.assign(half=diary["day"] > 5, day=(diary["day"] - 1) % 5)
    occasions = built(AR1, halves, breaks="half").data.occasions
    assert len(occasions.lengths) == 24
    with pytest.raises(
        mlfa.DataError, match=r"is \d in .*rows.* of 'person' 1, and .* more .*breaks="
    ):
        built(AR1, halves)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (AR1, {"time": None}, "Name it with time="),
        (AR1, {"time": "stress"}, "time_step="),
        (AR1, {"time_step": "1D"}, "for times that are numbers"),
        (AR1, {"time_step": 0.5}, "No two rows of one series are 1 occasion apart"),
        (AR1, {"time_step": 1e-300}, "Give a longer time_step="),
        (AR1, {"weights": {"within": "day"}}, "weights a person's occasions"),
        (AR1, {"marginalize": False}, "cannot have marginalize=False"),
        (AR1 + " \n mood ~ lag(neuroticism)", {}, "under 'level: 1'"),
        (AR1.replace("lag(mood)", "lag(mood, 0)"), {}, "an order from 1"),
        (AR1.replace("lag(mood)", "lag(mod)"), {}, "Did you mean 'mood'"),
        (AR1.replace("lag(mood)", "lag(mood):mood"), {}, "only one modelled variable"),
        (AR1.replace("~ lag(mood)", "~ lag(mood) + stress; stress ~ mood"), {}, "at the same time"),
        (AR1.replace("mood", "high"), {}, "cannot be lagged themselves"),
        (AR1, {"time_step": 30}, "Most rows lie nearer together"),
        (AR1, {"time": "text"}, "has text such as '1'"),
        (
            AR1.replace("lag(mood)", 'lag(mood); floor ~~ rv("v")*floor'),
            {},
            "never varies inside 3 of",
        ),
    ],
)
def test_a_mistake_is_named(text, options, message, diary):
    added = {"high": diary["mood"] > 5, "text": diary["day"].astype(str)}
    added["floor"] = diary["stress"].mask(diary["person"] == 3, 1.0)
    with pytest.raises(mlfa.Error, match=message):
        built(text, diary.assign(**added), **options)


def test_dates_written_as_numbers_are_warned_of():
    with pytest.warns(mlfa.DataWarning, match="Up to 69 occasions in a row"):
        steps_of([20240129, 20240130, 20240131, 20240201, 20240202])


def test_simulating_explosive_series_is_warned_of():
    with pytest.warns(mlfa.ModelWarning, match="not stationary"):
        assert mlfa.simulate("y ~ 1.5*lag(y)", 3, time="t", time_step=7)["t"].tolist() == [
            7,
            14,
            21,
        ]


def test_an_autoregression_without_person_means_is_warned_of(diary):
    with pytest.warns(mlfa.ModelWarning, match="no mean for each person"):
        built(AR1.replace("mood ~~ mood", "neuroticism ~~ neuroticism"), diary)


def test_lags_identify_what_one_occasion_cannot(diary):
    one = diary.assign(day=np.arange(len(diary)))
    alone("f =~ mood; mood ~~ NA*mood; f ~ lag(f)", one)
    with pytest.warns(mlfa.IdentificationWarning, match="mood ~ stress"):
        alone("mood + stress ~ lag(mood) + lag(stress); mood ~ stress; mood ~~ stress", one)


def test_absent_rows_and_empty_rows_give_one_likelihood(diary):
    text = AR1.replace("lag(mood)", "a*lag(mood) + b*stress")
    spans = (
        diary.groupby("person")["day"].agg(lambda x: list(range(x.min(), x.max() + 1))).explode()
    )
    padded = spans.astype(int).reset_index().merge(diary, how="left")
    totals = []
    for data in (diary, padded):
        with pytest.warns(mlfa.DataWarning, match="'stress'.* modelled as normal"):
            model = built(text, data)
        draws = Draws(values_of(model, a=0.5, b=0.3)[None], np.ones((1, *model.effects_shape)))
        totals.append(sum(x.sum() for _, x in DynamicConditioner(model, draws).log_likelihood()))
    assert totals[0] == pytest.approx(totals[1])


def test_an_explosive_process_has_a_density_and_no_standardised_value(diary):
    model = alone(
        "mood ~ a*lag(mood) + b*lag(stress); stress ~ lag(mood)",
        diary.assign(day=np.arange(len(diary))),
    )
    values = np.array([values_of(model, a=a, b=0.5) for a in (0.99, 1.01, 1.4, 3.0)])
    assert all(
        np.isfinite(expanded_layout(model.system, x).log_joint(x, np.zeros(0))[0]) for x in values
    )
    assert model.nonstationary_share(0, values).tolist() == [0, 1, 1, 1]
    assert np.isnan(model.standardize(values, "std.all")[:, 0]).tolist() == [
        False,
        True,
        True,
        True,
    ]


def test_a_covariates_past_enters_the_first_occasion():
    """With an independent covariate the first response's variance is (1 + a^2 b^2) / (1 - a^2)."""
    data = mlfa.simulate("y ~ 1*x", 4000, random_seed=1).assign(day=np.arange(4000))
    model, x = alone("y ~ a*lag(y) + b*x", data), data["x"]
    draws = Draws(values_of(model, a=0.8, b=1.0)[None])
    _, first = next(DynamicConditioner(model, draws).log_likelihood())
    sd = np.sqrt((1 + 0.64 * x.var()) / 0.36)
    # The sample's own autocorrelation of x is about 0.016, and not 0.
    assert first[0, 0] == pytest.approx(stats.norm.logpdf(data["y"][0], x[0], sd), abs=0.05)


def test_a_trend_inside_the_lags_has_its_long_run_variance():
    """With y = 0.5 lag(y) + day, the trend is twice as steep. z shows the covariance with m."""
    days = np.arange(50)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=[*"ymz"]).assign(
        day=days
    )
    model = alone("y ~ a*lag(y) + b*day; m ~ b*day; z ~ b*y + b*m", data)
    values = values_of(model, a=0.5, b=1.0)[None]
    assert model.variance_of((0, 0, "y"), values) == pytest.approx(4 * days.var() + 4 / 3)
    assert model.variance_of((0, 0, "z"), values) == pytest.approx(9 * days.var() + 4 / 3 + 2)


def total_log_likelihood(model, values, effects=None):
    draws = Draws(values[None], None if effects is None else effects[None])
    return sum(x.sum() for _, x in DynamicConditioner(model, draws).log_likelihood())


def test_crossed_effects_are_those_of_each_rows_own_day():
    text = 'level: 1\n mood ~ rv("p")*lag(mood)'
    text += "".join(f"\n level: {x}\n mood ~~ mood; p ~~ v*p" for x in ("person", "date"))
    complete = mlfa.datasets.simulate_diary(12, 10, missed=0, random_seed=1).eval("date = day")
    model = built(text, complete, cluster=["person", "date"])
    values, rng = values_of(model, v=0.05), np.random.default_rng(0)
    layout = expanded_layout(model.system, values)
    latents = rng.normal(size=layout.latents)
    effects, of_clusters = layout.draw_clusters(values, latents, rng)
    of_rows = layout.log_joint(values, latents)[0] - sum(x.sum() for x in of_clusters.values())
    assert of_rows == pytest.approx(
        total_log_likelihood(model, values, model.stack_effects(effects))
    )
    fitted = model.for_fitted_persons(model.stack_effects(effects)[None])
    expected = sum(x.mean() for variable, x in effects.items() if variable.name == "p")
    assert fitted.standardize(values[None], "std.all")[0, 0] == pytest.approx(expected)


def test_a_persons_weight_multiplies_their_log_density(diary):
    text = AR1.replace("lag(mood)", "a*lag(mood)")
    weights = np.linspace(0.5, 1.5, 12)
    data = diary.assign(w=weights[diary["person"] - 1])
    model = mlfa.sem(text, data, cluster="person", time="day", weights={"person": "w"})
    target, plain = (
        blueprint_of(model).target,
        blueprint_of(mlfa.sem(text, data, cluster="person", time="day")).target,
    )
    values, latents = values_of(target.model, a=0.5), np.linspace(-1, 1, 12)
    # A weighted unit's coordinate is scaled by the root of its weight.
    by_person = target.layout.psu_log_densities(values, latents * weights**0.5)
    np.testing.assert_allclose(
        by_person, weights * plain.layout.log_joint_by_cluster(values, latents)
    )


def test_without_stored_effects_the_average_is_the_populations(diary):
    model = built(AR1.replace("lag(mood)", 'rv("p")*a*lag(mood)') + "; p ~~ v*p", diary)
    values = np.tile(values_of(model, a=0.3, v=0.01), (3, 1))
    standardized = model.standardize(values, "std.all")
    np.testing.assert_allclose(standardized[:, 0], 0.3)
    # The innovations' share is 1 - E(p^2).
    np.testing.assert_allclose(standardized[:, model.table.names.index("mood ~~ mood")], 0.9)


def test_the_origin_of_a_moderated_cause_does_not_matter():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=[*"ymw"]).assign(
        day=range(40)
    )
    text = "y ~ a*lag(y) + b*w + g*m:w; m ~ a*lag(m) + mean*1"
    first, shifted = (alone(text, data.assign(m=data["m"] + x)) for x in (0, 5))
    assert total_log_likelihood(first, values_of(first, a=0.5, g=0.3)) == pytest.approx(
        total_log_likelihood(shifted, values_of(shifted, a=0.5, g=0.3, b=-1.5, mean=5))
    )


def test_missed_occasions_get_the_exact_values_of_curves_in_time():
    days = np.delete(np.arange(40.0), [20, 21, 22])
    data = pd.DataFrame({"day": days, "decay": np.exp(-days / 6), "y": np.sin(days)})
    values = alone("y ~ lag(y) + day + decay", data).system.data.values
    np.testing.assert_allclose(values["day"][-3:], [20, 21, 22])
    np.testing.assert_allclose(values["decay"], np.exp(-values["day"] / 6), rtol=1e-6)


def test_a_forecast_across_unknown_covariates_warns():
    data = mlfa.simulate("y ~ 0.5*lag(y) + 1*x", 40, time="day", random_seed=1)
    fit = rough_fit(mlfa.sem("y ~ lag(y) + x", data, time="day"), draws=10, chains=1)
    future = pd.concat([data, pd.DataFrame({"day": [44], "x": [0.0]})], ignore_index=True)
    with pytest.warns(mlfa.DataWarning, match="'x' acts on later occasions"):
        mlfa.predict(fit, future, **QUIET)


def binary_series():
    """A model of binary items with its values, and the exact forward-backward pass on a grid."""
    text = "f =~ 1*a + 1*b + 1*c; f ~ 0.7*lag(f); a + b + c | 0*t1"
    data = mlfa.simulate(text, 30, time="day", missing=0.2, random_seed=2).drop(index=[7, 8])
    model = alone(text.replace("0.7*", "phi*"), data)
    grid = np.linspace(-8, 8, 401)
    answers = data.set_index("day").reindex(range(1, 31))[[*"abc"]].astype(float).to_numpy()
    likelihoods = np.nanprod(special.ndtr((2 * answers[..., None] - 1) * grid), axis=1)
    step = stats.norm.pdf(grid, 0.7 * grid[:, None]) * 0.04
    forward, backward = (
        [stats.norm.pdf(grid, 0, 0.51**-0.5) * 0.04 * likelihoods[0]],
        [1 + 0 * grid],
    )
    for t in range(1, 30):
        forward.append(forward[-1] @ step * likelihoods[t])
        backward.insert(0, step @ (likelihoods[30 - t] * backward[0]))
    weights = (np.array(forward) * backward / forward[-1].sum())[data["day"] - 1]
    means = weights @ grid
    return (
        model,
        values_of(model, phi=0.7),
        np.log(forward[-1].sum()),
        means,
        np.sqrt(weights @ grid**2 - means**2),
    )


def test_the_factor_of_binary_items_follows_its_exact_posterior():
    model, values, _, means, sds = binary_series()
    conditioner = DynamicConditioner(model, Draws(np.tile(values, (600, 1))))
    draws = np.array(
        [x.latents[0][:, 0] for x in conditioner.draw(np.random.default_rng(1), [["f"]])]
    )
    assert np.abs((draws.mean(axis=0) - means) / sds).max() < 4.5 / 600**0.5
    assert np.abs(draws.std(axis=0) / sds - 1).max() < 4.5 / 1200**0.5


def test_the_likelihood_of_binary_items_is_near_the_exact_one_and_says_so():
    model, values, exact, *_ = binary_series()
    with pytest.warns(mlfa.ModelWarning, match="normal approximation"):
        total = sum(
            x.sum() for _, x in DynamicConditioner(model, Draws(values[None])).log_likelihood()
        )
    assert total == pytest.approx(exact, abs=0.001 * model.data.size)


def test_a_persons_reversed_loadings_have_the_summed_prior(diary):
    text = 'level: 1\n f =~ rv("p")*mood + rv("q")*stress; f ~ lag(f)\n level: 2\n p + q ~ 0.4*1'
    with ignoring():
        model = built(text, diary)
    values = values_of(model)
    layout = expanded_layout(model.system, values)
    by_point = []
    for latents in np.random.default_rng(0).normal(size=(2, layout.latents)):
        effects, log_density = layout.draw_clusters(values, latents, np.random.default_rng(0))
        loadings = np.array(list(effects.values()))
        both = [stats.norm.logpdf(sign * loadings, 0.4).sum(axis=0) for sign in (1, -1)]
        by_point.append(log_density[1] - np.logaddexp(*both))
    # What is left is the Jacobian, which is the same at every point.
    np.testing.assert_allclose(*by_point)


@shared
def var_fit():
    data = mlfa.datasets.simulate_diary(25, 20, random_seed=2)
    data = data.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(data["day"], "D"))
    model = mlfa.multilevel_var(
        data, variables=["stress", "mood"], person="person", time="day", random_variances=True
    )
    return data, rough_fit(model, draws=100, chains=1)


def person_draws(fit):
    """Each person's transition and innovation matrices and means, as draws x persons x ..."""
    stored, names = fit["posterior"]["level2_effects"][0], ["stress", "mood"]
    of = {x: stored.sel(level2_response=x).values for x in stored["level2_response"].values}
    transition = np.moveaxis(
        [[of[f"{y} on lag({x})"] for x in names] for y in names], (0, 1), (2, 3)
    )
    sds = np.exp(np.stack([of[f"log variance of {y}"] for y in names], axis=-1) / 2)
    posterior = fit["posterior"].isel(chain=0)
    variances = posterior["variances"].sel(variance=[f"{x} ~~ {x}" for x in names]).values
    correlation = posterior["covariances"].sel(covariance="stress ~~ mood").values / np.sqrt(
        variances.prod(axis=1)
    )
    innovations = (
        sds[..., None]
        * sds[..., None, :]
        * np.where(np.eye(2), 1, correlation[:, None, None, None])
    )
    return transition, innovations, correlation


def test_effects_are_standardised_within_each_person_and_then_averaged(tmp_path):
    fit = reloaded(var_fit()[1], tmp_path)
    transition, innovations, correlation = person_draws(fit)
    stationary = abs(np.linalg.eigvals(transition)).max(axis=-1) < 1
    covariance = innovations
    for _ in range(63):
        covariance = innovations + transition @ covariance @ transition.mT
    by_person = transition[..., 1, 0] * np.sqrt(covariance[..., 0, 0] / covariance[..., 1, 1])
    by_person = np.where(stationary, by_person, np.nan)
    average, name = np.nanmean(by_person, axis=1).mean(), "mood ~ lag(stress)"
    assert mlfa.summary(fit, standardized=True).loc[name, "mean"] == pytest.approx(average)
    own = mlfa.person_coefficients(fit).xs(name, level="parameter")
    np.testing.assert_allclose(own["mean"], np.nanmean(by_person, axis=0), rtol=1e-6)
    assert mlfa.nonstationary_share(fit)["mean"].item() == pytest.approx(1 - stationary.mean())
    edges = mlfa.networks(fit)["mean"]
    assert edges[[name, "stress -- mood"]].tolist() == pytest.approx([average, correlation.mean()])
    residual = mlfa.summary(fit, standardized=True).loc["stress ~~ mood", "mean"]
    assert residual == pytest.approx(correlation.mean())
    between = mlfa.summary(fit, standardized=True).loc["stress ~~ mood @person", "mean"]
    assert edges["stress -- mood @person"] == pytest.approx(between)
    table = fit["posterior"].isel(chain=0)
    of_persons = table["variances"].sel(variance="mood ~~ mood @person").values
    name = "log variance of mood"
    typical, spread = (
        table["variances"].sel(variance=x).values
        for x in ("mood ~~ mood", f"{name} ~~ {name} @person")
    )
    of_lags = np.nanmean(
        np.where(stationary, (covariance - innovations)[..., 1, 1], np.nan), axis=1
    )
    within = typical * np.exp(spread / 2) + of_lags
    icc = mlfa.icc(fit).loc["mood @person", "mean"]
    assert icc == pytest.approx(np.mean(of_persons / (of_persons + within)), rel=1e-6)


def test_a_forecast_decays_to_the_mean_as_the_formula_says():
    data = mlfa.simulate("y ~ 0.7*lag(y); y ~ 2*1", 60, time="day", random_seed=1)
    fit = rough_fit(mlfa.sem("y ~ lag(y)", data, time="day"), draws=1000, chains=2)
    future = pd.concat([data, pd.DataFrame({"day": [61, 63]})], ignore_index=True)
    forecast = mlfa.predict(fit, future, random_seed=1, **QUIET).iloc[-2:]
    phi, mean, variance = (
        fit["posterior"][x].values.ravel() for x in ("regressions", "intercepts", "variances")
    )
    for ahead, (_, row) in zip((1, 3), forecast.iterrows(), strict=True):
        means = mean + phi**ahead * (data["y"].iloc[-1] - mean)
        sd = np.sqrt(means.var() + np.mean(variance * sum(phi ** (2 * k) for k in range(ahead))))
        assert row["y"] == pytest.approx(means.mean(), abs=4.5 * sd / 2000**0.5)
        assert row["y_sd"] == pytest.approx(sd, rel=4.5 / 4000**0.5)


def test_checks_and_criteria_tell_a_model_without_lags_from_one_with():
    data, fit = var_fit()
    text = "level: 1\n stress ~~ mood\n level: 2\n stress ~~ mood"
    static = rough_fit(mlfa.sem(text, data, cluster="person", time="day"), draws=100, chains=1)
    name = "autocorrelation(stress, lag(stress))"
    checks = [mlfa.ppc(x, "autocorrelation", **QUIET).loc[name] for x in (fit, static)]
    by_day = data.pivot(index="day", columns="person", values="stress")
    assert checks[0]["observed"] == pytest.approx(by_day.corrwith(by_day.shift()).mean())
    assert 0.02 < checks[0]["p_value"] < 0.98
    assert checks[1]["p_value"] == 0
    with ignoring():
        table = mlfa.compare({"static": static, "lags": fit}, draws=5, **QUIET)
    assert table.index[0] == "lags"
    assert abs(table.loc["static", "looic_diff"]) > 2 * table.loc["static", "se_diff"]


def test_the_marginal_likelihood_equals_a_dense_one_with_random_means(diary):
    fit = rough_fit(mlfa.sem(AR1, diary, cluster="person", time="day"), draws=20, chains=1)
    ours = mlfa.log_likelihood(fit, likelihood="marginal", **QUIET)["log_likelihood"]["responses"][
        0
    ]
    posterior = fit["posterior"].isel(chain=0)
    for draw in np.flatnonzero(abs(posterior["regressions"].values[:, 0]) < 0.85):
        (phi,), (mean,), (within, between) = (
            posterior[x].values[draw] for x in ("regressions", "intercepts", "variances")
        )
        dense = [
            stats.multivariate_normal(
                cov=between
                + within / (1 - phi**2) * phi ** abs(np.subtract.outer(*[x["day"].values] * 2))
            ).logpdf(x["mood"] - mean)
            for _, x in diary.groupby("person")
        ]
        # Importance sampling may have a variance of 0.25 in the total.
        assert ours[draw].sum().item() == pytest.approx(sum(dense), abs=2)


def test_the_report_describes_the_series_and_their_lags():
    with ignoring():
        text = " ".join(str(mlfa.report(var_fit()[1], fit_indices=False)).split())
    assert "25 series, in which one lag is 1 day in day" in text
    assert "mood ~ lag(stress)" in text
