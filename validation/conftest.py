import pandas as pd
import pytest

from benchmarks.reference_data import FOLDER, why_absent


@pytest.fixture
def reference():
    def read(name):
        if reason := why_absent(name):
            pytest.skip(reason)
        return pd.read_csv(FOLDER / f"{name}.csv")

    return read
