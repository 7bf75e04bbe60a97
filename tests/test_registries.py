"""The tests' own lists of models leave out nothing that pymlfa registers."""

import pandas as pd

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.kinds import KINDS
from pymlfa.families.registry import FAMILIES as RESPONSE_FAMILIES
from pymlfa.spec.priors import FAMILIES as PRIOR_FAMILIES
from pymlfa.spec.priors import parse_prior
from tests import generalized_zoo, zoo
from tests.factories import FACTORIES
from tests.families import ONE_OF_EACH_KIND, fit_of
from tests.pins.models import built_model
from tests.test_further_families import FAMILIES as CHECKED_ONE_BY_ONE


def test_every_factory_meets_the_awkward_inputs():
    modules = {name: getattr(getattr(mlfa, name), "__module__", "") for name in mlfa.__all__}
    # An imputation model has no table, and test_imputation_model.py has its awkward inputs.
    assert {*FACTORIES, "imputation_model"} == {
        name for name in modules if modules[name].startswith("pymlfa.factories")
    }


def test_cfa_builds_what_sem_builds():
    tables = (
        mlfa.parameters(FACTORIES[name].build(FACTORIES[name].data())) for name in ("cfa", "sem")
    )
    pd.testing.assert_frame_equal(*tables)


def test_every_kind_of_model_meets_the_functions_on_a_fit():
    assert {fit_of(name)["model"].attrs["kind"] for name in ONE_OF_EACH_KIND} == set(KINDS)


def test_every_family_of_priors_meets_the_density_tests():
    table = mlfa.parameters(zoo.zoo_model("every prior", zoo.zoo_data(0)))
    assert {parse_prior(text).family for text in table["prior"] if text} == set(PRIOR_FAMILIES)


def test_every_response_family_and_link_meets_the_density_tests():
    tested = set()
    for name in generalized_zoo.ZOO:
        table = blueprint_of(built_model(f"generalized: {name}")).formulation.table
        tested |= {(response.family, response.link) for response in table.discrete.values()}
    assert tested == {
        (name, link)
        for name, family in RESPONSE_FAMILIES.items()
        for link in family.links
        if name not in CHECKED_ONE_BY_ONE
    }
