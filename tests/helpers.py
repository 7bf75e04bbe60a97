"""What several test files share."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import pymlfa as mlfa
from pymlfa.kernels.latent.posterior import likelihood_and_gradient
from pymlfa.models.attachment import blueprint_of

THREE_FACTORS = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9\n"
TWO_LEVELS = "level: 1\nfw =~ y1 + y2 + y3\nlevel: 2\nfb =~ y1 + y2 + y3\n"
LAVAAN = json.loads((Path(__file__).parent / "reference" / "lavaan.json").read_text())


def fit(model, **options):
    """A convergence warning is an error in these tests, so an unconverged fit fails."""
    return mlfa.sample(model, **{"random_seed": 0, "progressbar": False} | options)


def estimates(model, standardized=False, **options):
    return mlfa.summary(fit(model, **options), standardized=standardized)


@contextmanager
def ignoring(category=mlfa.PymlfaWarning):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def assert_same_posterior(first, second):
    """Means and sds agree within 4.5 Monte Carlo errors, row by row."""
    assert list(first.index) == list(second.index)
    varying = first["sd"] > 0
    assert varying.any()
    first, second = first[varying], second[varying]
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (first, second)))
    assert (abs(first["mean"] - second["mean"]) / error).max() < 4.5
    widths = [(table["upper"] - table["lower"]) / 3.92 for table in (first, second)]
    # A 95% interval's width, in these units, has about twice the error of the mean.
    assert (abs(widths[0] - widths[1]) / (2 * error)).max() < 4.5


def assert_recovers(table, truth):
    """Each true value lies within 4 posterior sds of its estimate."""
    truth = pd.Series(truth)
    rows = table.loc[truth.index]
    assert (abs(rows["mean"] - truth) / rows["sd"]).max() < 4


def log_likelihood(model, values):
    """The kernel's value with its constant, at a value for every table row."""
    blueprint = blueprint_of(model)
    own = blueprint.formulation
    cells = sum(np.isfinite(own.select(own.responses, key)).sum() for key in own.blocks)
    working = blueprint.target.parameterization.metric.to_working(np.asarray(values, float))
    value, _ = likelihood_and_gradient(np.array(working), *blueprint.target.data)
    return value - cells * np.log(2 * np.pi) / 2


def posterior_at(model, shift=0.1):
    """The log posterior and its gradient at a point that depends on the model's size alone."""
    target = blueprint_of(model).target
    return target.density()(
        np.full(len(target.start), 0.5) + shift * np.sin(range(len(target.start)))
    )
