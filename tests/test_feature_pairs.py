"""Every two features give a posterior, or are refused by name and listed in the manual."""

from pathlib import Path

import numpy as np
import pytest

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.feature_pairs import PAIRS, REFUSED, build
from tests.helpers import ignoring

LIMITS = (Path(__file__).parents[1] / "docs" / "limits.md").read_text("utf-8")


@pytest.mark.parametrize("pair", [x for x in PAIRS if x not in REFUSED], ids=" and ".join)
def test_a_pair_has_a_density_and_replicates(pair):
    with ignoring():
        blueprint = blueprint_of(build(*pair))
    target = blueprint.target
    value, gradient = target.density().averaged(target.start)
    assert np.isfinite([value, *gradient]).all()
    values = target.parameterization.threshold_transform.restore(target.values(target.start))
    replicate = blueprint.sampled.replicate(values, np.random.default_rng(0))
    assert np.isfinite(replicate[~np.isnan(blueprint.sampled.responses)]).all()


@pytest.mark.parametrize("pair", REFUSED, ids=" and ".join)
def test_a_pair_that_is_refused_is_named_and_listed(pair):
    with ignoring(), pytest.raises(mlfa.UnsupportedError) as raised:
        build(*pair)
    for name in pair:
        assert name.strip("`").removeprefix("a ").lower() in str(raised.value).lower()
    assert f"| {pair[0]} | {pair[1]} |".lower() in LIMITS.lower()
