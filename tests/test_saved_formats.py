"""Fits and checkpoints are written as earlier releases wrote them, and theirs are still read."""

import json

import pandas as pd
import pytest
import xarray as xr

import pymlfa as mlfa
from pymlfa.results.schema import FORMAT_VERSION
from tests.helpers import ignoring
from tests.pins import internals
from tests.pins.digest import digest
from tests.pins.models import MODELS, built_model, saved_form, saved_table
from tests.pins.results import STORED_FITS, stored_fit
from tests.pins.store import assert_unchanged, pin_of
from tests.pins.studies import STUDIES, resume, stored_checkpoint
from tests.reference.make_saved_fit import build

# The earliest files of format 3 lack these, which is read as these values.
_OPTIONAL_KEYS = {"structure": {"regression": None}, "layout": {"attrs": {}}}


def _attributes(group):
    """Parse those that are JSON, so that their numbers may differ by rounding."""
    parsed = {name: json.loads(x) if x.startswith("{") else x for name, x in group.attrs.items()}
    return parsed | {
        name: keys | parsed[name] for name, keys in _OPTIONAL_KEYS.items() if name in parsed
    }


@pytest.mark.parametrize("name", [name for name in STORED_FITS if int(name[-1]) >= 3])
def test_a_new_fit_describes_itself_as_the_stored_one_does(name):
    stored = stored_fit(name)
    with ignoring():
        model = build(name, internals.data_of_fit(stored))
    new = internals.fit_without_draws(model)
    assert new.attrs == stored.attrs | {
        "pymlfa_format": FORMAT_VERSION,
        "pymlfa_version": mlfa.__version__,
    }
    for group in ("model", "data"):
        assert_unchanged(_attributes(stored[group]), _attributes(new[group]))
        assert list(new[group].data_vars) == list(stored[group].data_vars)
    xr.testing.assert_allclose(saved_table(new), saved_table(stored), rtol=1e-9, atol=0)
    pd.testing.assert_frame_equal(internals.data_of_fit(new), internals.data_of_fit(stored))
    # A model with exploratory factors has the variables of the unrotated ones.
    if "rotation" in stored["model"].attrs["options"]:
        return
    # The sampler adds the clusters' effects, which are no variables of the model.
    for variable in (x for x in stored["posterior"].data_vars if not x.endswith("_effects")):
        (dimension,) = model.named_vars_to_dims[variable]
        assert stored["posterior"][variable].dims == ("chain", "draw", dimension)
        assert list(stored["posterior"][dimension].values) == list(model.coords[dimension])


@pytest.mark.parametrize("key", MODELS)
def test_every_model_is_saved_as_pinned_and_read_back(key):
    """The stored fits lack much that the zoos have, such as constraints and replicates."""
    model = built_model(key)
    fit = internals.fit_without_draws(model)
    assert_unchanged(pin_of("saved_forms", key), saved_form(model, fit))
    assert internals.table_of_fit(fit) == internals.table_of_model(model)


@pytest.mark.parametrize("study", STUDIES)
def test_a_stored_checkpoint_resumes_without_a_fit(study, tmp_path):
    table, checkpoint = resume(study, tmp_path)
    assert_unchanged(pin_of("studies", study), digest(table))
    assert checkpoint.read_text("utf-8") == stored_checkpoint(study).read_text("utf-8")
