"""Which engine a table gets, and that a conditioner's answers do not depend on their order."""

from dataclasses import replace

import numpy as np
import pytest

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.results.posterior import Posterior
from tests.generalized_zoo import zoo_data
from tests.helpers import ignoring
from tests.pins.results import ONE_FIT_OF_EACH_KIND, stored_fit


@pytest.mark.parametrize(
    ("kind", "build"),
    [
        ("latent", lambda data: mlfa.sem("y1 ~~ y2", data)),
        ("mixed", lambda data: mlfa.mixed_response(data[["y1", "y2"]])),
        ("generalized", lambda data: mlfa.sem("u1 ~ x", data, family="bernoulli")),
        ("varying", lambda data: mlfa.sem('level: 1\ny1 ~ rv("s")*x', data, cluster="school")),
    ],
)
def test_a_table_gets_the_first_engine_that_supports_it(kind, build):
    with ignoring():
        assert blueprint_of(build(zoo_data(1))).engine.kind == kind


@pytest.mark.parametrize("name", ONE_FIT_OF_EACH_KIND)
def test_no_answer_depends_on_what_was_asked_before(name):
    # Without stored effects, a conditioner has the most to tune and to draw.
    posterior = replace(Posterior.of(stored_fit(name)), stored=None)
    latents = [posterior.model.latent_names(k, True) for k in range(posterior.model.top + 1)]
    questions = [
        lambda x: [x.plug_in_log_likelihood()],
        lambda x: [draw.latents[1] for draw in x.draw(np.random.default_rng(0), latents)],
        lambda x: [piece.means for piece in x.moments(1, latents[1])],
        lambda x: [by_draw for _, by_draw in x.log_likelihood()],
    ]
    first, second = posterior.spread(3), posterior.spread(3)
    forwards = [ask(first) for ask in questions]
    backwards = [ask(second) for ask in reversed(questions)]
    np.testing.assert_equal(forwards, backwards[::-1])
