"""The command line refuses what it can before it samples, and offers only remedies that work."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.cli import commands, main
from pymlfa.engines.attachment import blueprint_of
from pymlfa.errors import collecting
from pymlfa.imputation.columns import Imputed
from pymlfa.imputation.impute import _check_ranges
from tests.test_export_rules import with_columns


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "_sample", lambda *_: pytest.fail("It sampled."))

    def run(*arguments, width=2):
        values = np.random.default_rng(0).normal(size=(9, width))
        monkeypatch.setattr(commands, "_read", lambda _: pd.DataFrame(values).add_prefix("v"))
        assert main(list(arguments)) == 1
        return capsys.readouterr().err

    return run


def test_an_existing_script_is_refused(refusal, tmp_path):
    (tmp_path / "out.csv.R").touch()
    assert "out.csv.R' exists already" in refusal("impute", "data.csv", "-o", "out.csv")
    (tmp_path / "new.csv.R").mkdir()
    assert "new.csv.R" in refusal("impute", "data.csv", "-o", "new.csv", "--overwrite")


def test_too_many_variables_for_mplus_are_refused(refusal):
    message = refusal("impute", "data.csv", "-o", "out.dat", "--responses", "v0,v1", width=501)
    assert "at most 500 variables" in message
    assert "del frame" not in message


def test_a_likelihood_needs_the_fit_indices(refusal):
    flags = "--table", "--likelihood", "marginal"
    assert "Add --fit-indices" in refusal("fit", "v0 ~ v1", "data.csv", *flags)


def test_a_spreadsheet_leaves_no_stale_script(tmp_path):
    imputations, target = with_columns({}), tmp_path / "out.csv"
    (tmp_path / "out.csv.R").touch()
    with pytest.raises(mlfa.ExportError, match=r"'out\.csv\.R' exists already"):
        imputations.export(target, spreadsheet=True)
    imputations.export(target, spreadsheet=True, overwrite=True)
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(
    ("factory", "text", "offered"),
    [
        (mlfa.sem, "x ~ y", True),
        (mlfa.sem, "y ~ x", False),
        (mlfa.measurement_error, "y ~ x", False),
        (mlfa.measurement_error, "x ~ y", True),
        (partial(mlfa.measurement_error, reliability={"x": 0.9}), "x ~ y", False),
    ],
)
def test_the_ordinal_family_is_offered_only_where_it_is_taken(factory, text, offered):
    rng = np.random.default_rng(0)
    x = np.r_[np.full(10, np.nan), rng.integers(4, size=90)]
    data, gaps = pd.DataFrame({"x": x, "y": rng.normal(size=100)}), np.arange(10)
    imputed = Imputed(gaps, np.full((2, 10), -9.0), None, np.arange(100))
    with collecting() as warnings:
        _check_ranges({"x": imputed}, blueprint_of(factory(text, data)).formulation)
    assert "outside its observed range" in str(warnings[-1])
    assert ("family={'x': 'ordinal'}" in str(warnings[-1])) == offered
