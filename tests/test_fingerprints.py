"""A checkpoint knows its model on any processor, and notices changed measurement errors."""

import json

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.parameterization import unknowns
from pymlfa.studies.fingerprint import error_fingerprint, fingerprint, has_fingerprint
from tests.factories import FACTORIES
from tests.fitting import SEED
from tests.helpers import ignoring
from tests.pins.studies import NoFits

# What the first release computed for `probit_model`, with the prior's sd just under and over 10.
RELEASED = {-1e-12: "1fedc21cabc38b93", 1e-12: "ed915d04d8fbc9e3"}


def probit_model(monkeypatch, rounding, **options):
    """Build it as on a processor that rounds the default prior's sd this way."""
    data = pd.DataFrame({"x": np.arange(30.0), "passed": np.arange(30) % 7 > 1})
    monkeypatch.setattr(unknowns, "MEAN_SD", 5 + rounding)
    return mlfa.sem("passed ~ x", data, family="bernoulli", **options)


def test_a_probit_model_has_one_fingerprint_and_still_knows_its_released_ones(monkeypatch):
    models = {rounding: probit_model(monkeypatch, rounding) for rounding in RELEASED}
    assert len({fingerprint(model) for model in models.values()}) == 1
    assert all(has_fingerprint(models[rounding], stored) for rounding, stored in RELEASED.items())


def test_the_mean_of_a_stated_prior_still_counts(monkeypatch):
    first, second = (
        probit_model(monkeypatch, 0, priors={"thresholds": f"normal({mean}, 10)"})
        for mean in (0, 1)
    )
    assert not has_fingerprint(first, fingerprint(second))


@pytest.fixture
def measured():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 3)), columns=["y", "x", "z"])
    return data.assign(variance=rng.uniform(0.05, 0.2, 60), site=["a", "b"] * 30)


def test_the_groups_of_errors_count(measured):
    options = {"reliability": {"x": {"a": 0.9, "b": 0.8}}, "error_by": "site"}
    moved = measured.assign(site=["a", "a", "b", "b"] * 15)
    first, second = (mlfa.measurement_error("y ~ x", x, **options) for x in (measured, moved))
    assert error_fingerprint(first) != error_fingerprint(second)


def test_a_changed_column_of_error_variances_stops_a_resumed_study(measured, tmp_path):
    path = tmp_path / "study.jsonl"

    def study(data, **options):
        def build(term):
            return mlfa.measurement_error(f"y ~ {term}", data, error_cov={"x": "variance"})

        settings = {"chains": 1, "draws": 10, "tune": 10, "random_seed": SEED, "progressbar": False}
        return mlfa.sensitivity(build, {"term": ["x"]}, checkpoint=path, **settings, **options)

    with ignoring():
        first = study(measured)
        pd.testing.assert_frame_equal(study(measured, executor=NoFits()), first)
    with pytest.raises(mlfa.StudyError, match="other measurement errors"):
        study(measured.assign(variance=2 * measured["variance"]))
    header, record = map(json.loads, path.read_text().splitlines())
    del record["measurement_errors"]
    path.write_text(f"{json.dumps(header)}\n{json.dumps(record)}\n")
    released = pytest.warns(mlfa.StudyWarning, match="no record of the columns 'variance'")
    with released, ignoring(mlfa.ConvergenceWarning):
        study(measured, executor=NoFits())


def test_random_slopes_that_were_standardised_on_another_scale_get_a_warning(tmp_path):
    path, data = tmp_path / "study.jsonl", FACTORIES["sem"].data(8)

    def study():
        def build(term):
            return mlfa.sem(f'level: 1; y1 ~ rv("s")*{term}; level: 2; y1 ~~ y1', data, cluster="g")

        settings = {"chains": 1, "draws": 10, "tune": 10, "random_seed": SEED, "progressbar": False}
        with pytest.warns(mlfa.PymlfaWarning) as caught:
            mlfa.sensitivity(build, {"term": ["x"]}, standardized=True, checkpoint=path, **settings)
        return " ".join(str(warning.message) for warning in caught)

    assert "another scale" not in study() + study()
    header, record = map(json.loads, path.read_text().splitlines())
    del record["coefficients_in_path_units"]
    path.write_text(f"{json.dumps(header)}\n{json.dumps(record)}\n")
    assert "standardised random coefficients on another scale" in study()
