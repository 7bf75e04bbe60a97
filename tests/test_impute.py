"""`impute` changes only the missing cells, and its draws are calibrated against the true values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import pymlfa as mlfa
from tests.families import FAMILIES, fit_of, survey_fit
from tests.fitting import fit, rough_fit, thinned
from tests.helpers import assert_within_chance, ignoring, long_except
from tests.survey import complete_survey, survey

QUIET = {"progressbar": False}
WITH_FACTORS = [name for name in FAMILIES if FAMILIES[name].factors]
FEW_DRAWS = pytest.mark.filterwarnings("ignore::pymlfa.ConvergenceWarning")


def assert_only_gaps_changed(original, completed):
    pd.testing.assert_index_equal(completed.index, original.index)
    pd.testing.assert_series_equal(completed.dtypes, original.dtypes)
    for position in range(original.shape[1]):
        before, after = original.iloc[:, position], completed.iloc[:, position]
        observed = before.notna().to_numpy()
        pd.testing.assert_series_equal(after[observed], before[observed], check_exact=True)


def quick(data, draws=30, **options):
    with ignoring():
        return rough_fit(mlfa.mixed_response(data, **options), draws=draws, tune=30)


def test_only_the_missing_cells_change(tmp_path):
    data = survey()
    mlfa.save(survey_fit(), tmp_path / "fit.nc")
    imputations = mlfa.impute(mlfa.load(tmp_path / "fit.nc"), 4, **QUIET)
    pd.testing.assert_frame_equal(imputations.original, data)
    for frame in imputations:
        assert_only_gaps_changed(data, frame)
        assert list(frame.columns[frame.isna().any()]) == ["remark"]
        assert (frame.groupby("school")[["budget", "sector"]].nunique() == 1).all(axis=None)
    assert not imputations[0].equals(imputations[-1])
    assert imputations[1:3][1].equals(mlfa.impute(survey_fit(), 4, **QUIET)[2])
    assert not imputations[0].equals(mlfa.impute(survey_fit(), 4, random_seed=1, **QUIET)[0])
    with pytest.raises(IndexError):
        imputations[4]


def test_the_true_values_rank_uniformly_among_their_imputations():
    data, truth, frames = survey(), complete_survey(), mlfa.impute(survey_fit(), 99, **QUIET)[:]
    gaps = data["score"].isna().to_numpy()
    drawn = np.array([frame["score"][gaps] for frame in frames])
    ranks = (drawn < truth["score"][gaps].to_numpy()).sum(axis=0)
    assert stats.kstest((ranks + 0.5) / 100, "uniform").pvalue > 0.001
    assert (drawn.mean(axis=0) - truth["score"][gaps]).std() < 0.9 * truth["score"][gaps].std()
    for name in ("grade", "language", "meals"):
        gaps = data[name].isna().to_numpy()
        labels = np.array([frame[name][gaps].astype(str) for frame in frames])
        right = (labels == truth[name][gaps].astype(str).to_numpy()).mean(axis=0)
        # A true value agrees with an imputation as often as two imputations agree.
        gap = right - (labels[1:] == labels[:-1]).mean(axis=0)
        assert abs(gap.mean()) < 4 * stats.sem(gap)


def test_a_cluster_that_never_saw_a_response_gets_independent_imputations():
    rng, school = np.random.default_rng(0), np.repeat(np.arange(30), 100)
    y = rng.normal(2 * rng.normal(size=30)[school])
    data = pd.DataFrame(
        {"school": school, "y": np.where(school == 0, np.nan, y), "x": rng.normal(size=3000)}
    )
    means = np.array(
        [
            x["y"][:100].mean()
            for x in mlfa.impute(quick(data, 1000, cluster="school"), 100, **QUIET)
        ]
    )
    assert means.std() == pytest.approx(y.reshape(30, 100).mean(axis=1).std(), rel=0.35)
    assert_within_chance(np.corrcoef(means[1:], means[:-1])[0, 1] * np.sqrt(100))


@FEW_DRAWS
def test_every_dtype_survives():
    rng = np.random.default_rng(0)
    normal, letters = rng.normal(size=(6, 120)), rng.choice(list("cab"), (5, 120))
    columns = {
        "f32": pd.Series(normal[0], dtype="float32"),
        "small": pd.Series(rng.integers(0, 4, 120), dtype="UInt8"),
        "arrow int": pd.Series(rng.integers(0, 40, 120), dtype="int32[pyarrow]"),
        "arrow float": pd.Series(normal[1], dtype="float64[pyarrow]"),
        "a/b": pd.Series(normal[2] > 0, dtype="bool[pyarrow]"),
        "flags": pd.Series(normal[3] > 0, dtype=object),
        "one or two": pd.Series(1.0 + (normal[4] > 0)),
        "é": pd.Series(letters[0], dtype="string"),
        "objects": pd.Series(letters[1], dtype=object),
        "chain": pd.Categorical(letters[2], ["c", "unused", "b", "a"]),
        "dictionary": pd.Series(
            letters[3].tolist(), dtype=pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))
        ),
        7: pd.Categorical(rng.choice([1, 2, 4], 120), [1, 2, 4, 8], ordered=True),
        "as numbers": pd.Categorical(rng.choice([0.5, 1.5, 2.5, 4.0], 120)),
        "codes": pd.Series(rng.choice([1.0, 2.0, 9.0], 120)),
    }
    data = pd.DataFrame(columns)
    for name in data:
        data[name] = pd.Series(
            data[name].array.take(np.where(rng.random(120) < 0.1, -1, range(120)), allow_fill=True),
            dtype=data[name].dtype,
        )
    for dtype in ("string[python]", pd.ArrowDtype(pa.string()), "date32[pyarrow]"):
        data[repr(dtype)] = (
            pd.Series(["2020-01-02"] * 120)
            .astype("datetime64[s]" if dtype == "date32[pyarrow]" else str)
            .astype(dtype)
        )
    data["when"] = pd.date_range("2020", periods=120, tz="Europe/Paris")
    data.index = pd.MultiIndex.from_arrays([letters[4], np.arange(120) % 7], names=["k", None])
    before = data.copy()
    fitted = quick(data, family={"as numbers": "gaussian", "codes": "nominal"})
    for frame in (*mlfa.impute(fitted, 1, **QUIET), *mlfa.impute(fitted, 1, data=data, **QUIET)):
        assert_only_gaps_changed(before, frame)
        assert frame.notna().all(axis=None)
        assert set(frame["codes"]) == {1, 2, 9}
        assert set(frame["one or two"]) == {1, 2}
        assert "unused" not in set(frame["chain"])
    pd.testing.assert_frame_equal(data, before)


@FEW_DRAWS
def test_objects_that_a_fit_cannot_keep_come_back_through_data():
    data = mlfa.datasets.simulate_growth(60, missing=0.1, random_seed=0)
    data["note"] = [{"row": k} if k % 2 else k for k in range(60)]
    fitted = quick(data, responses=["t1", "t2"])
    with pytest.warns(mlfa.DataWarning, match="keeps 'note' as text"):
        mlfa.impute(fitted, 2, **QUIET)
    assert_only_gaps_changed(data, mlfa.impute(fitted, 2, data=data, **QUIET)[0])


def test_other_rows_may_lack_columns():
    new = survey()[:30].drop(columns=["language", "age"])
    frame = mlfa.impute(survey_fit(), 2, data=new, **QUIET)[1]
    assert set(frame["language"]) <= {"ar", "en", "zh"}
    assert frame["age"].dtype == "Int64"
    assert "age" not in new


def test_bounds_and_rounding():
    data, gaps = survey(), survey()["score"].isna().to_numpy()
    options = {"bounds": {"score": (42.2, None), "age": "observed"}, "rounding": {"score": 0.5}}
    free, limited = (mlfa.impute(survey_fit(), 20, **limits, **QUIET) for limits in ({}, options))
    ages, ends = [pd.concat(x)["age"] for x in (free, limited)], data["age"].agg(["min", "max"])
    assert not ages[0].between(*ends).all()
    pd.testing.assert_series_equal(ages[1], ages[0].clip(*ends))
    free, limited = free[0], limited[0]
    assert_only_gaps_changed(data, limited)
    expected = np.maximum(np.round(2 * free["score"][gaps]) / 2, 42.5)
    np.testing.assert_array_equal(limited["score"][gaps], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m": 0}, "m must be"),
        ({"m": 5000}, "Sample more draws"),
        ({"bounds": {"grade": (0, 1)}}, "imputed in its categories"),
        ({"bounds": {"scor": (0, 1)}}, "Did you mean 'score'"),
        ({"bounds": {"score": (1, 0)}}, r"\(lower, upper\)"),
        ({"bounds": (0, 1)}, "must be a mapping"),
        ({"bounds": {"score": (0.2, 0.8)}, "rounding": {"score": 1}}, "No multiple"),
        ({"rounding": {"score": -1}}, "positive"),
        ({"rounding": {"age": 0.5}}, "holds whole numbers"),
        ({"plausible_values": True}, "no factor"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(mlfa.Error, match=message):
        mlfa.impute(survey_fit(), **{"m": 2} | options, **QUIET)


def test_draws_too_close_together_get_a_warning():
    short = thinned(survey_fit(), 15)
    with pytest.warns(mlfa.ConvergenceWarning, match="too few for 30 independent"):
        mlfa.impute(short, 30, **QUIET)
    mlfa.impute(survey_fit(), 30, **QUIET)


@pytest.mark.parametrize(
    "name",
    long_except(
        WITH_FACTORS, "groups", "multilevel_factor", "ordinal", "two-level ordinal", "idfa"
    ),
)
def test_a_latent_variable_model_imputes_jointly_with_its_factors(name):
    family, fitted = FAMILIES[name], fit_of(name)
    data, y = family.data(), family.response
    hidden = (np.arange(len(data)) % 2 == 0) & data[y].notna().to_numpy()
    given = data.assign(**{y: data[y].mask(hidden)})
    frames = mlfa.impute(fitted, 10, data=given, plausible_values=True, **QUIET)
    factor = mlfa.factor_scores(thinned(fitted, 1), data=data[:2], **QUIET).columns[0]
    responses = fitted["observed_data"]["response"].values
    for frame in frames:
        assert_only_gaps_changed(given, frame[given.columns])
        assert frame[[*responses, factor]].notna().all(axis=None)
    assert list(mlfa.impute(fitted, 2, **QUIET)[0]) == list(data)
    # Imputed and observed cells relate to the same draw's factor alike.
    both = [
        np.mean([np.corrcoef(x[y][rows], x[factor][rows])[0, 1] for x in frames])
        for rows in (hidden, ~hidden & data[y].notna().to_numpy())
    ]
    assert abs(np.diff(np.arctanh(both))) < 4.5 * np.sqrt(4 / len(data))
    # Across imputations a cell moves with its factor, which separate draws would not.
    cells, scores = (np.array([x[column][hidden] for x in frames], float) for column in (y, factor))
    products = ((cells - cells.mean(axis=0)) * (scores - scores.mean(axis=0))).mean(axis=0)
    assert products.mean() > 3 * stats.sem(products)


def test_a_count_without_its_exposure_stays_missing():
    data = mlfa.datasets.simulate_crossed_counts(random_seed=0).assign(days=2.0)
    data.loc[:4, ["y1", "y2", "y3"]] = np.nan
    data.loc[0, "days"] = np.nan
    model = mlfa.poisson_cfa(data, factors={"f": ["y1", "y2", "y3"]}, offset="days")
    fitted = rough_fit(model, draws=100)
    with pytest.warns(mlfa.DataWarning, match=r"stays missing in 1 row \(index 0\)"):
        frame = mlfa.impute(fitted, 2, **QUIET)[0]
    assert frame["y1"].isna().sum() == 1
    assert (frame["y1"][1:] % 1 == 0).all()


def test_an_older_fit_imputes_the_columns_that_it_has():
    with ignoring(mlfa.ConvergenceWarning), pytest.warns(mlfa.DataWarning, match="pass data="):
        frames = mlfa.impute(
            mlfa.load(Path(__file__).parent / "reference" / "format_1.nc"), 2, **QUIET
        )
    assert frames.original.isna().any(axis=None)
    assert frames[0].notna().all(axis=None)


def test_a_binary_predictor_of_a_factor_model_keeps_its_two_values():
    data = mlfa.datasets.simulate_two_level(200, 1, random_seed=0)
    data["girl"] = data["girl"].astype("Int64").where(data.index % 3 > 0)
    with ignoring(mlfa.DataWarning):
        fitted = fit(mlfa.sem("f =~ y1 + y2 + y3; f ~ girl", data))
    with pytest.warns(mlfa.DataWarning, match="'girl' has two values"):
        frames = mlfa.impute(fitted, **QUIET)
    assert set(pd.concat(frame["girl"][data["girl"].isna()] for frame in frames)) == {0, 1}


def test_new_rows_get_their_own_noise_and_the_user_s_kinds_of_value(pupils):
    data = pupils[["x1", "x4"]].assign(points=(10 * pupils["x5"]).round().astype(int))
    data["days"] = np.arange(len(data)) % 3 + 1
    result = quick(data, family={"days": "nominal"})
    with ignoring():
        first, second = (
            mlfa.impute(result, 1, data=rows.drop(columns=["x1", "points"]), **QUIET)[0]
            for rows in (data[:150], data[150:300])
        )
    assert abs(np.corrcoef(first["x1"], second["x1"])[0, 1]) < 4 / 150**0.5
    assert (first["points"] % 1 == 0).all()
    assert mlfa.predict(result, data[:9], variables="days", **QUIET)["days"].isin([1, 2, 3]).all()


def test_predictions_cannot_share_a_name(pupils):
    data = pupils[["x1", "x4"]].assign(x4_sd=pupils["x5"])
    with pytest.raises(mlfa.ModelError, match="'x4_sd' would also name"):
        mlfa.predict(quick(data), data, variables=["x4", "x4_sd"], **QUIET)
