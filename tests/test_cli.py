"""The command line gives the results of the Python functions, and one message for a mistake."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.cli import commands, main
from tests.fitting import SEED, rough_fit
from tests.helpers import ignoring

MODEL = "verbal =~ x4 + x5 + x6"
BRIEFLY = f"--chains 1 --draws 40 --tune 60 --seed {SEED}"
"""The settings of `rough_fit`."""
IMPUTE = "impute pupils.csv -o out.dta --responses x1,x2,school"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, pupils):
    monkeypatch.chdir(tmp_path)
    pupils.to_csv("pupils.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    Path("model.txt").write_text(MODEL, "utf-8-sig")


@pytest.mark.parametrize("command", [[], ["fit"], ["more"]])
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
    flags = "--group school --group-equal loadings,intercepts --standardized -q " + BRIEFLY
    outputs = ["-o", "table.csv", "-o", "fit.nc", "--priors", "loadings=normal(1, 1)"]
    assert main(["fit", "model.txt", "pupils.csv", *flags.split(), *outputs]) == 0
    options = {"group_equal": ["loadings", "intercepts"], "priors": {"loadings": "normal(1, 1)"}}
    result = rough_fit(mlfa.sem(MODEL, pupils, group="school", **options))
    expected = mlfa.summary(result, standardized=True)
    printed = capsys.readouterr()
    assert f"{expected['mean'].iloc[1]:.3f}" in printed.out.splitlines()[2]
    # So few draws earn a warning, and -q silences all else.
    assert printed.err.startswith("pymlfa: warning: Do not report")
    assert "Sampling" not in printed.err
    table = pd.read_csv("table.csv", index_col="parameter")
    assert table["mean"].to_dict() == pytest.approx(expected["mean"].to_dict())
    pd.testing.assert_frame_equal(mlfa.summary(mlfa.load("fit.nc"), standardized=True), expected)


def test_fit_takes_rotations_and_small_variance_priors(capsys):
    text = 'efa("a")*f + efa("a")*g =~ x1 + x2 + x3 + x4 + x5 + x6'
    flags = f"--rotation target --target f=x4,x5,x6 --target g=x1,x2,x3 -q -o fit.nc {BRIEFLY}"
    assert main(["fit", text, "pupils.csv", *flags.split(), "--table"]) == 0
    assert mlfa.loading_matrix(mlfa.load("fit.nc")).loc["x5"].idxmax() == "f"
    flags = "--group school --wiggle loadings --wiggle-sd 0.2 --cross-loadings 0.1"
    flags += f" --residual-correlations 0.05 --table -q -o other.nc {BRIEFLY}"
    assert main(["fit", "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6", "pupils.csv", *flags.split()]) == 0
    table = mlfa.parameters(mlfa.load("other.nc"))
    assert table.loc["x1 ~~ x2 [Pasteur]", "prior"] == "normal(0, 0.05)"
    assert table.loc["f =~ x2 [Grant-White]", "prior"] == "normal(0, 0.2)"
    assert table.loc["f =~ x4 [Pasteur]", "rule"] == "small_variance"


def test_fit_prints_the_report_and_saves_it(capsys):
    flags = f"--no-fit-indices -q -o report.md {BRIEFLY}"
    assert main(["fit", "model.txt", "pupils.csv", *flags.split()]) == 0
    printed = capsys.readouterr().out
    assert " Loadings:" in printed
    assert "LOOIC" not in printed
    assert "## Methods" in Path("report.md").read_text(encoding="utf-8")


def test_model_text_warnings_and_indices(capsys):
    assert main(["fit", MODEL, "pupils.csv", "--draws", "30", "--fit-indices", "-q"]) == 0
    printed = capsys.readouterr()
    assert printed.err.startswith("pymlfa: warning: ")
    assert "looic" in printed.out


@pytest.mark.parametrize("flag", ["", "--joint-normal"])
def test_impute(capsys, flag):
    data = mlfa.datasets.simulate_two_level(30, 8, 2, missing=0.1, random_seed=0)
    data.fillna(-999).to_stata("gaps.dta", write_index=False)
    command = "impute gaps.dta --cluster school --missing -999,-99 -m 3 -o imputed.dta -q"
    assert main(f"{command} {flag} {BRIEFLY}".split()) == 0
    assert "3 imputations" in capsys.readouterr().out
    factory = mlfa.mixed_response if flag else mlfa.imputation_model
    with ignoring(mlfa.ConvergenceWarning):
        fit = rough_fit(factory(data, cluster="school"))
        expected = mlfa.impute(fit, 3, random_seed=SEED, progressbar=False).to_long()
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
        (f"{IMPUTE} --rounding x11=1", "Did you mean 'x1'"),
        (f"{IMPUTE} --rounding school=1", "imputed in its categories"),
        (f"{IMPUTE} --joint-normal --rounding x3=1", "Each key of rounding"),
        (f"{IMPUTE} --rounding x1=0", "rounding['x1'] must be"),
        (f"{IMPUTE} --missing -99,0", "Write -99.0 for one"),
        (f"{IMPUTE} --missing 9,99 --decimal ,", "Write 9.99 for one"),
        (f"{IMPUTE} -o out.sav", "-o can be given only once"),
        (f"{IMPUTE} --joint-normal --cluster school --cluster sex", "cluster"),
        (f"{IMPUTE} --joint-normal --group sex", "do not go with --group"),
        (f"{IMPUTE} --asked-if x1=school", "a filter and its answers"),
        (f"{IMPUTE} --delta x1=1", "is not imputed"),
        ("impute pupils.csv -o out.dta -m 5000 --draws 1000", "Raise --draws"),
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


def test_an_input_is_not_replaced_by_a_file_beside_the_output(capsys):
    Path("pupils.csv").rename("wave_1.dat")
    assert main(["impute", "wave_1.dat", "-o", "wave.dat", "--overwrite"]) == 1
    assert "wave_1.dat' is an input" in capsys.readouterr().err


def test_a_refused_column_names_the_flag_that_gets_round_it(pupils, capsys):
    stored = pupils[["x1", "x2"]].assign(
        age=pupils["ageyr"].astype(str), u=np.resize([1, 2, 3], len(pupils))
    )
    stored.to_stata("in.dta", write_index=False, value_labels={"u": {1: "a", 2: "b", 3: "c"}})
    assert main(["impute", "in.dta", "-o", "out.dta"]) == 1
    assert "list the others in --responses" in capsys.readouterr().err
    assert main(["fit", "f =~ x1 + x2 + u", "in.dta", "--family", "gaussian"]) == 1
    assert "--no-labels" in capsys.readouterr().err


def test_stata_dates_keep_their_unit(pupils):
    born = pd.date_range("2010-01-01", periods=len(pupils)).to_series(pupils.index)
    stored = pupils[["x1", "x2"]].assign(born=born.shift(), seen=born + pd.Timedelta(hours=9))
    stored.to_stata("in.dta", write_index=False, convert_dates={"born": "td", "seen": "tc"})
    command = f"impute in.dta --responses x1,x2 -m 2 -o out.dta -q {BRIEFLY}"
    assert main(command.split()) == 0
    before, after = (pd.read_stata(name, convert_dates=False) for name in ("in.dta", "out.dta"))
    pd.testing.assert_frame_equal(after[list(before)][: len(before)], before)


def test_a_closed_pipe_is_forgiven_only_once_the_work_is_done(monkeypatch):
    def broken(*_):
        raise BrokenPipeError

    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed)
        assert main(["fit", "model.txt", "pupils.csv", "-o", "table.csv", "-q"]) == 0
    assert Path("table.csv").exists()
    monkeypatch.setattr(commands, "_sample", broken)
    assert main(["fit", "model.txt", "pupils.csv"]) == 1


def test_a_fit_that_ctrl_c_cut_short_is_not_written(monkeypatch, capsys):
    def interrupted(model, **_):
        warnings.warn("Sampling was interrupted.", mlfa.InterruptedWarning, stacklevel=2)
        return rough_fit(model)

    monkeypatch.setattr(mlfa, "sample", interrupted)
    assert main(["fit", "model.txt", "pupils.csv", "-o", "table.csv"]) == 130
    assert capsys.readouterr().err == "pymlfa: error: Interrupted.\n"
    assert not Path("table.csv").exists()


def test_ess_and_more_continue_a_saved_fit(capsys):
    assert main(["fit", "model.txt", "pupils.csv", "-q", "-o", "fit.nc", *BRIEFLY.split()]) == 0
    assert "pymlfa more" in capsys.readouterr().err
    assert main(f"more fit.nc --ess 400 --max-seconds 600 --seed {SEED} -q -o more.nc".split()) == 0
    assert "verbal =~ x5" in capsys.readouterr().out
    longer = mlfa.load("more.nc")
    assert mlfa.summary(longer)["ess_bulk"].min() >= 400
    old = mlfa.load("fit.nc")["posterior"]["loadings"]
    np.testing.assert_array_equal(longer["posterior"]["loadings"][:, :40], old)
    assert main(["more", "fit.nc", "-o", "fit.nc", "--overwrite"]) == 1
    assert "is an input" in capsys.readouterr().err


def test_ess_needs_no_thousand_draws_but_enough_for_the_imputations():
    assert main(f"{IMPUTE} --ess 5 --chains 1 -m 70 -q --seed {SEED}".split()) == 0
    assert main(f"fit model.txt pupils.csv --ess 100 -q --seed {SEED} -o fit.nc".split()) == 0
    assert mlfa.load("fit.nc")["posterior"].sizes["draw"] < 1000
