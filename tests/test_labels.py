"""Labels that differ only in spelling or Unicode form, and columns with nothing to model."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import pymlfa as mlfa
from pymlfa.cli import main
from pymlfa.data import columns
from pymlfa.data.labels import warn_of_similar_labels
from pymlfa.engines.attachment import blueprint_of
from pymlfa.errors import collecting
from pymlfa.results.posterior import Posterior
from tests.factories import FACTORIES
from tests.fitting import SEED, rough_fit
from tests.helpers import ignoring

COMPOSED, DECOMPOSED = "Z\u00fcrich", "Zu\u0308rich"
DTYPES = ["str", object, "string", "category", pd.ArrowDtype(pa.string())]
DTYPES += [pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))]


def pupils_from(*towns):
    rng, town = np.random.default_rng(0), np.resize(towns, 120)
    return pd.DataFrame({"x": rng.normal(size=120), "y": rng.normal(size=120), "town": town})


class CheckedError(Exception):
    """Ends a factory once it has checked its columns, before the costly part."""


@pytest.fixture
def messages(monkeypatch):
    def stop(*_):
        raise CheckedError

    def of(factory, *arguments, **options):
        with collecting() as caught, pytest.raises((CheckedError, mlfa.UnsupportedError)):
            factory(*arguments, **options)
        return " ".join(map(str, caught))

    monkeypatch.setattr("pymlfa.data.checks._stray_codes", stop)
    return of


@pytest.mark.parametrize("name", FACTORIES)
def test_every_factory_names_a_cluster_s_second_spelling(messages, name):
    data = FACTORIES[name].data(clusters=12)
    data["g"] = "School " + data["g"].astype(str)
    data.loc[0, "g"] = "school 1"
    assert "'school 1' and 'School 1'" in messages(FACTORIES[name].build, data)


@pytest.mark.parametrize(
    "build",
    [
        lambda d: mlfa.sem("y ~ x", d, group="town"),
        lambda d: mlfa.sem("y ~ town", d),
        lambda d: mlfa.sem("town ~ x", d),
        lambda d: mlfa.sem("town ~ x", d, family="ordinal"),
        lambda d: mlfa.mixed_response(d),
        lambda d: mlfa.mixed_response(d, predictors="town"),
        lambda d: mlfa.measurement_error("y ~ x + town", d, reliability={"x": 0.8}),
        lambda d: mlfa.measurement_error(
            "y ~ x", d, reliability={"x": dict.fromkeys(d["town"], 0.8)}, error_by="town"
        ),
    ],
)
def test_every_role_names_a_second_spelling(messages, build):
    assert messages(build, pupils_from("Bern", "Basel", "bern")).count("'Bern' and 'bern'") == 1
    assert "differ only" not in messages(build, pupils_from("Bern", "Basel", "Biel"))


@pytest.mark.parametrize("other", ["ST ANN", "St  Ann", "St\u00a0Ann", "St Ann\u200b"])
@pytest.mark.parametrize("dtype", [DTYPES[0], DTYPES[-1]])
def test_labels_that_print_alike_are_named(other, dtype):
    with pytest.warns(mlfa.DataWarning, match="'St Ann' and"):
        warn_of_similar_labels(pd.Series(["St Ann", None, other], dtype=dtype))


@pytest.mark.parametrize("dtype", DTYPES)
def test_unicode_forms_are_merged_in_a_copy(dtype):
    towns = pd.Series([DECOMPOSED, "Bern", None, COMPOSED], [3, 3, 1, 0], dtype=dtype)
    data = pd.DataFrame({"town": towns, "lists": [[1], [2], [], []]})
    merged = columns.as_frame(data)["town"]
    assert merged.dropna().tolist() == [COMPOSED, "Bern", COMPOSED]
    assert merged.index.equals(data.index)
    assert merged.dtype.name in (towns.dtype.name, "category")
    assert data["town"].iloc[0] == DECOMPOSED
    alone = pd.Series([DECOMPOSED, "Bern"], dtype=dtype)
    assert columns.as_frame({"town": alone})["town"].equals(alone)


def test_merged_categories_keep_their_order():
    size = pd.Categorical(["b", COMPOSED, "a"], ["b", DECOMPOSED, "a", COMPOSED], ordered=True)
    merged = columns.as_frame({"size": size})["size"]
    assert merged.dtype == pd.CategoricalDtype(["b", COMPOSED, "a"], ordered=True)
    assert merged.tolist() == ["b", COMPOSED, "a"]


def test_a_model_has_one_category_and_new_rows_may_have_any_form():
    data = pupils_from(COMPOSED, DECOMPOSED, "Bern", "Basel", None)
    fit = rough_fit(mlfa.mixed_response(data), tune=5, draws=5)
    assert Posterior.of(fit).table.nominal["town"].categories == ("Basel", "Bern", COMPOSED)
    new = pupils_from(DECOMPOSED, "Bern", "Basel", None).astype({"town": "category"})
    with ignoring(mlfa.ConvergenceWarning):
        (completed,) = mlfa.impute(fit, 1, data=new, progressbar=False)
    assert set(completed["town"]) == {"Basel", "Bern", COMPOSED}


def test_a_fit_that_kept_the_forms_apart_still_does(monkeypatch):
    data = pupils_from(COMPOSED, DECOMPOSED, "Bern")
    with monkeypatch.context() as earlier_release, ignoring():
        earlier_release.setattr(columns, "merge_unicode_forms", lambda frame, _: frame)
        model = mlfa.sem("y ~ x", data, group="town")
    stored = Posterior.of(rough_fit(model, tune=5, draws=5))
    for posterior in (stored, stored.on(data)):
        np.testing.assert_array_equal(posterior.model.data.groups.codes, np.arange(120) % 3)
    assert blueprint_of(mlfa.sem("y ~ x", data, group="town")).formulation.data.groups.size == 2


@pytest.mark.parametrize("pattern", ["{}%", "{} %", "${},000.50", "{},5 €", "{}.\uff15"])
def test_numbers_with_signs_are_not_categories(pattern):
    data = pupils_from(*(pattern.format(k) for k in range(1, 121)))
    for build in (mlfa.mixed_response, lambda d: mlfa.sem("y ~ town", d)):
        with pytest.raises(mlfa.DataError, match=r"'town' holds numbers stored as text.*digits"):
            build(data)
    assert columns.is_categorical(data["town"].astype("category"))
    assert columns.is_categorical(pd.Series(["0-25%", "26-50%", "<5%"]))


def test_a_fit_that_took_percentages_for_categories_still_imputes(monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(columns, "without_units", lambda text: text)
        model = mlfa.mixed_response(pupils_from("5%", "10%", "20%", None))
    with ignoring(mlfa.ConvergenceWarning):
        (completed,) = mlfa.impute(rough_fit(model, tune=5, draws=5), 1, progressbar=False)
    assert set(completed["town"]) == {"5%", "10%", "20%"}


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("", "left incomplete: 'ticked' (constant)"),
        (
            "--joint-normal",
            "'town' (constant), 'done' (constant), 'wave' (constant), "
            "'ticked' (constant, left incomplete), 'name' (empty).",
        ),
    ],
    ids=["default", "joint normal"],
)
def test_constant_and_empty_columns_are_kept_but_not_modelled(flag, message, tmp_path, capsys):
    data = pupils_from("Bern").assign(done=True, wave=1, ticked=[1, None] * 60, name=np.nan)
    data["y"] = data["y"].mask(data.index < 9)
    data.to_csv(tmp_path / "in.csv", index=False)
    briefly = f"-m 1 -q --chains 1 --draws 5 --tune 5 --seed {SEED} {flag}".split()
    assert main(["impute", str(tmp_path / "in.csv"), "-o", str(tmp_path / "o.sav"), *briefly]) == 0
    assert message in capsys.readouterr().err
    completed = pyreadstat.read_sav(tmp_path / "o.sav")[0][120:]
    assert completed[list(data)].count().tolist() == [120, 120, 120, 120, 120, 60, 0]
