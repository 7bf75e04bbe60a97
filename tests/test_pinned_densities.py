"""Every test model has the log density and the gradient that are pinned."""

import inspect

import pymc as pm
import pytest

import pymlfa as mlfa
from tests.factories import FACTORIES
from tests.pins.models import MODELS, built_model, densities_at
from tests.pins.store import assert_unchanged, pin_of, read_pins


@pytest.mark.parametrize("key", MODELS)
def test_the_log_density_is_unchanged(key):
    pin = pin_of("densities", key)
    assert_unchanged(pin["densities"], densities_at(built_model(key), pin["point"]))


def test_no_pinned_model_has_left_its_zoo():
    assert set(read_pins("densities")) <= set(MODELS)


def test_every_factory_is_among_the_pinned_models():
    functions = filter(inspect.isfunction, (getattr(mlfa, name) for name in mlfa.__all__))
    factories = {
        x.__name__ for x in functions if inspect.signature(x).return_annotation is pm.Model
    }
    # The imputation model has no density in PyMC, only a sampler of its own.
    assert factories - {"imputation_model"} == set(FACTORIES)
