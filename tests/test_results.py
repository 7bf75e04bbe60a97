"""The layout of `summary`, and `save` and `load` on new, stored, damaged and foreign files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymlfa as mlfa
from pymlfa.results.record import FORMAT_VERSION, restore
from tests.fitting import rough_fit
from tests.pins.results import stored_fit
from tests.processes import in_new_process
from tests.sharing import shared

COLUMNS = "level group lhs op rhs label free mean sd median lower upper ess_bulk r_hat"
SAVED = sorted((Path(__file__).parent / "reference").glob("*format_*.nc"))


@shared
def _rich_fit():
    data = mlfa.datasets.simulate_two_level(80, 10, missing=0.05, random_seed=0)
    data = data.assign(
        sex=data["girl"].map({0: "boy", 1: "girl"}), region=np.where(data["school"] > 40, 2.5, 1.5)
    ).set_index([data.index % 3, "p" + data.index.astype(str)])
    syntax = """
        level: 1
          f =~ y1 + c(a, a)*y2 + prior("normal(1, 1)")*y3
          f ~ c(s1, s2)*sex
        level: 2
          g =~ y1 + c(a, a)*y2 + y3
        gap := s1 - s2
    """
    return rough_fit(mlfa.sem(syntax, data, cluster="school", group="region"), chains=2)


@pytest.fixture
def rich_fit():
    return _rich_fit()


def test_summary_has_the_promised_shape(rich_fit):
    table = mlfa.summary(rich_fit)
    assert list(table.columns) == COLUMNS.split()
    assert table.index.is_unique
    row = table.loc["g =~ y2 @school [2.5]"]
    assert list(row[:7]) == ["school", 2.5, "g", "=~", "y2", "a", True]
    assert row["mean"] == table.loc["f =~ y2 [1.5]", "mean"]
    assert list(table.loc["f =~ y1 [1.5]", "free":"upper"]) == [False, 1, 0, 1, 1, 1]
    slopes = table.loc[["f ~ sex[girl] [1.5]", "f ~ sex[girl] [2.5]"], "mean"]
    assert table.loc["gap", "mean"] == pytest.approx(slopes.iloc[0] - slopes.iloc[1])
    assert list(mlfa.parameters(rich_fit).index) == list(table.index)


def test_intervals_are_equal_tailed(three_factor_fit):
    row = mlfa.summary(three_factor_fit, ci_prob=0.8).loc["speed =~ x9"]
    draws = three_factor_fit["posterior"]["loadings"].sel(loading="speed =~ x9")
    assert [float((draws < row["lower"]).mean()), float((draws > row["upper"]).mean())] == [
        0.1,
        0.1,
    ]


def test_a_thinned_fit_is_still_a_fit(three_factor_fit):
    part = three_factor_fit.isel(draw=slice(100), missing_dims="ignore")
    expected = three_factor_fit["posterior"]["loadings"][:, :100, 0].mean()
    assert mlfa.summary(part).loc["visual =~ x2", "mean"] == pytest.approx(float(expected))


@pytest.mark.parametrize("options", [{"ci_prob": 95}, {"ci_prob": 0.0}, {"standardized": "all"}])
def test_mistaken_arguments(three_factor_fit, options):
    with pytest.raises(mlfa.Error, match=next(iter(options))):
        mlfa.summary(three_factor_fit, **options)


@pytest.mark.parametrize("other", [None, pd.DataFrame(), xr.DataTree()])
def test_only_a_fit_is_summarised(other):
    with pytest.raises(mlfa.FitError):
        mlfa.summary(other)


def test_a_saved_fit_comes_back_whole(rich_fit, tmp_path):
    mlfa.save(rich_fit, tmp_path / "fit.nc")
    loaded = mlfa.load(str(tmp_path / "fit.nc"))
    mlfa.save(loaded, tmp_path / "fit.nc")
    xr.testing.assert_identical(mlfa.load(tmp_path / "fit.nc"), rich_fit)
    pd.testing.assert_frame_equal(mlfa.parameters(loaded), mlfa.parameters(rich_fit))
    assert restore(loaded).data.frame.index[4] == (1, "p4")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def summary_of_a_file(path):
    return mlfa.summary(mlfa.load(path), standardized=True)


@pytest.mark.new_process
def test_a_new_process_gives_the_same_summary(rich_fit, tmp_path):
    mlfa.save(rich_fit, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        in_new_process(summary_of_a_file, tmp_path / "fit.nc"),
        mlfa.summary(rich_fit, standardized=True),
        check_exact=True,
    )


def test_labels_of_mixed_types_are_kept_as_text(pupils):
    pupils.index = pd.Index([1, "b", *range(299)])
    assert list(restore(rough_fit(mlfa.sem("x1 ~ x2", pupils))).data.frame.index[:2]) == ["1", "b"]


def test_a_failed_save_leaves_the_old_file(three_factor_fit, tmp_path):
    path = tmp_path / "fit.nc"
    mlfa.save(three_factor_fit, path)
    before, broken = path.read_bytes(), three_factor_fit.copy()
    broken["posterior"].attrs = {"not netCDF": object()}
    with pytest.raises(TypeError):
        mlfa.save(broken, path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_unusable_paths(three_factor_fit, tmp_path):
    for path, words in (
        (tmp_path, "is a folder"),
        (tmp_path / "no" / "f.nc", "does not exist"),
        (3, "text"),
    ):
        with pytest.raises(mlfa.FitError, match=words):
            mlfa.save(three_factor_fit, path)
    with pytest.raises(mlfa.FitError, match="no file"):
        mlfa.load(tmp_path / "absent.nc")


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b"a,b\n1,2\n", lambda b: b[: len(b) // 2]]
)
def test_a_damaged_file(tmp_path, damage):
    path = tmp_path / "fit.nc"
    path.write_bytes(damage(SAVED[0].read_bytes()))
    with pytest.raises(mlfa.FitError, match="damaged"):
        mlfa.load(path)


def test_files_that_are_not_ours_or_from_the_future(three_factor_fit, tmp_path):
    three_factor_fit["posterior"].to_dataset().to_netcdf(tmp_path / "other.nc")
    with pytest.raises(mlfa.FitError, match="not a pymlfa fit"):
        mlfa.load(tmp_path / "other.nc")
    later = three_factor_fit.copy()
    later.attrs = {"pymlfa_format": FORMAT_VERSION + 1}
    later.to_netcdf(tmp_path / "later.nc")
    with pytest.raises(mlfa.FitError, match="Upgrade pymlfa"):
        mlfa.load(tmp_path / "later.nc")


@pytest.mark.parametrize("text", ["open('created', 'w')", "unknown + 1"])
def test_text_in_a_file_is_not_evaluated(rich_fit, tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    altered = rich_fit.copy().drop_nodes("sample_stats")
    structure = json.loads(altered["model"].attrs["structure"]) | {"definitions": [["gap", text]]}
    altered["model"].attrs = altered["model"].attrs | {"structure": json.dumps(structure)}
    altered.to_netcdf("fit.nc")
    with pytest.raises(mlfa.FitError, match="damaged"):
        mlfa.load("fit.nc")
    assert not Path("created").exists()


def test_every_format_has_a_stored_fit():
    assert {path.stem for path in SAVED} >= {f"format_{k + 1}" for k in range(FORMAT_VERSION)}


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_stored_fits_still_open(path):
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=0)
    stored = stored_fit(path.stem)
    table = mlfa.summary(stored, standardized=True)
    pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=1e-6)
    replicated = mlfa.posterior_predictive(stored, draws=2, progressbar=False)
    replicas, observed = (
        replicated[group]["responses"] for group in ("posterior_predictive", "observed_data")
    )
    assert (np.isfinite(replicas) == observed.notnull()).all()
