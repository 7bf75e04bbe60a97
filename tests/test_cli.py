"""The command line gives what the functions give, and a mistake gives one message."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.cli import main
from pymlfa.cli.run import with_flags
from tests.helpers import estimates, fit

MODEL = "verbal =~ x4 + x5 + x6"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, pupils):
    monkeypatch.chdir(tmp_path)
    pupils.to_csv("pupils.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    Path("model.txt").write_text(MODEL, "utf-8-sig")


@pytest.mark.parametrize("command", [[], ["fit"], ["impute"]])
def test_help_imports_nothing_heavy(command):
    program = Path(sys.executable).with_name("pymlfa")
    done = subprocess.run(
        [sys.executable, "-X", "importtime", program, *command, "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.startswith("usage: pymlfa")
    assert "pymlfa.cli" in done.stderr
    assert "numpy" not in done.stderr


def test_fit(pupils, capsys):
    flags = "--group school --group-equal loadings,intercepts --standardized --seed 0 -q"
    outputs = ["-o", "table.csv", "-o", "fit.nc", "--priors", "loadings=normal(1, 1)"]
    assert main(["fit", "model.txt", "pupils.csv", *flags.split(), *outputs]) == 0
    options = {"group_equal": ["loadings", "intercepts"], "priors": {"loadings": "normal(1, 1)"}}
    expected = estimates(mlfa.sem(MODEL, pupils, group="school", **options), standardized=True)
    printed = capsys.readouterr()
    assert f"{expected['mean'].iloc[1]:.3f}" in printed.out.splitlines()[2]
    assert not printed.err
    table = pd.read_csv("table.csv", index_col="parameter")
    assert table["mean"].to_dict() == pytest.approx(expected["mean"].to_dict())
    pd.testing.assert_frame_equal(mlfa.summary(mlfa.load("fit.nc"), standardized=True), expected)


def test_model_text_warnings_and_indices(capsys):
    assert main(["fit", MODEL, "pupils.csv", "--draws", "30", "--fit-indices", "-q"]) == 0
    printed = capsys.readouterr()
    assert printed.err.startswith("pymlfa: warning: ")
    assert "looic" in printed.out


def test_impute(capsys):
    data = mlfa.datasets.simulate_two_level(30, 8, 2, missing=0.1, random_seed=0)
    data.fillna(-999).to_stata("gaps.dta", write_index=False)
    command = "impute gaps.dta --cluster school --missing -999,-99 -m 3 -o imputed.dta --seed 0 -q"
    assert main(command.split()) == 0
    assert "3 imputations" in capsys.readouterr().out
    model = mlfa.mixed_response(data, cluster="school")
    expected = mlfa.impute(fit(model), 3, random_seed=0, progressbar=False).to_long()
    np.testing.assert_array_equal(pd.read_stata("imputed.dta"), expected)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit model.text pupils.csv", "Did you mean 'model.txt'"),
        ("fit ~/no.txt pupils.csv", "There is no file"),
        ("fit model.txt pupil.csv", "Did you mean 'pupils.csv'"),
        ("fit f=~x1+x2+x33 pupils.csv", "Did you mean 'x3'"),
        ("fit model.txt pupils.csv --cluster School", "Did you mean 'school'"),
        ("fit model.txt pupils.csv --draws 0", "draws must be"),
        ("fit model.txt pupils.csv --draws many", "--draws: invalid int"),
        ("fit model.txt pupils.csv --sheet a", "--sheet"),
        ("fit model.txt pupils.csv --skip a", "--skip needs a number"),
        ("fit model.txt pupils.csv --priors normal", "--priors takes a name"),
        ("fit model.txt pupils.csv -o table.doc", "must end in .csv"),
        ("fit model.txt pupils.csv -o pupils.csv --overwrite", "is an input"),
        ("fit model.txt pupils.csv -o no/fit.nc", "folder does not exist"),
        ("impute pupils.csv", "required: -o"),
        ("impute pupils.csv -o model.txt", "exists already"),
        ("impute pupils.csv -o out.xls", "format of 'out.xls'"),
        ("impute pupils.csv -o out.dta -m 0", "-m must be"),
        ("impute pupils.csv -o out.dta --rounding x11=1", "Did you mean 'x1'"),
        ("impute pupils.csv -o out.dta --rounding school=1", "columns of numbers"),
        ("impute pupils.csv -o out.dta -m 5000", "Raise --draws"),
        ("fit pupils.csv model.txt", "no operator"),
        ("fit model.txt pupils.csv --seed -1", "--random-seed must be"),
        ("", "required: COMMAND"),
    ],
)
def test_a_mistake_is_one_message_before_any_sampling(command, words, capsys, tmp_path):
    with pytest.raises(SystemExit, match=r"^[12]$"):
        sys.exit(main(command.split()))
    printed = capsys.readouterr()
    assert printed.err.startswith("pymlfa: error: ")
    assert words in printed.err
    assert printed.err.count("pymlfa: ") == 1
    assert not printed.out
    assert len(list(tmp_path.iterdir())) == 2


def test_messages_name_flags():
    message = "Pass std_lv=True, sheet= or decimal=','; not f=~x, 'sheet=1' or data=."
    assert with_flags("Pass family={'a': 'ordinal'}.", ["family"]) == "Pass --family a=ordinal."
    assert with_flags(message, ["std_lv", "sheet", "decimal", "f"]) == (
        "Pass --std-lv, --sheet or --decimal ','; not f=~x, 'sheet=1' or data=."
    )
