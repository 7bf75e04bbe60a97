import pytest
from hypothesis import settings

import pymlfa as mlfa
from tests.helpers import THREE_FACTORS, fit

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def pupils():
    return mlfa.datasets.holzinger_swineford()


@pytest.fixture
def schools():
    return mlfa.datasets.simulate_two_level(clusters=60, cluster_size=10, random_seed=0)


@pytest.fixture(scope="session")
def three_factor_fit():
    return fit(mlfa.cfa(THREE_FACTORS, mlfa.datasets.holzinger_swineford()))
