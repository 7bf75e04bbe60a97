"""Fixtures that read a published data set or run R, and skip the test where either is absent."""

import subprocess

import pandas as pd
import pytest

from benchmarks.reference_data import FOLDER, r_has, why_absent


@pytest.fixture
def reference():
    def read(name):
        if reason := why_absent(name):
            pytest.skip(reason)
        return pd.read_csv(FOLDER / f"{name}.csv")

    return read


@pytest.fixture
def run_r(tmp_path):
    """Run a script in the test's own folder."""

    def run(package, script):
        if not r_has(package):
            pytest.skip(f"R with {package} is not installed (Debian: r-cran-{package})")
        command = ["Rscript", "-e", f"suppressMessages(library({package}))\n{script}"]
        subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.DEVNULL)

    return run
