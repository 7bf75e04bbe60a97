"""The variance decomposition, where the predictors' moments differ from draw to draw."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.structure.blocks import fill_rows
from pymlfa.structure.effect_sizes import icc, r_squared
from pymlfa.structure.observations import Observations
from pymlfa.structure.reliability import reliability
from pymlfa.structure.standardize import standardize
from pymlfa.structure.variances import block_means

ROWS = {
    "linear": "f =~ y1 + y2 + y3; f ~ x + z",
    "varying": 'f =~ y1 + y2 + y3; f ~ rv("s")*x; y3 ~ f:z',
}
SCALE_ROW = "y1 ~~ y1"


class Rescaled(Observations):
    """In each draw, the predictors are multiplied by that draw's value of one parameter."""

    def predictor_moments(self, key, values, names):
        means, covariance = super().predictor_moments(key, values, names)
        scale = values[:, self.table.names.index(SCALE_ROW), None]
        return scale * means, scale[..., None] ** 2 * covariance


def observations_of(syntax, frame):
    model = blueprint_of(mlfa.sem(syntax, frame, cluster="school")).formulation
    return Observations(model.table, model.data)


def results(observations, values):
    quantities = [*r_squared(observations, values).values(), *icc(observations, values).values()]
    omegas = [omega.draws for omega in reliability(observations, values, "latent").values()]
    means = block_means(observations, (0, 1), values)
    return np.column_stack(
        [standardize(observations, values, "std.all"), means, *quantities, *omegas]
    )


@pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)
def test_each_draw_uses_its_own_moments_of_the_predictors(rows):
    rng, school = np.random.default_rng(0), np.arange(120) // 6
    frame = pd.DataFrame(rng.normal(1, 1, (120, 5)), columns=["y1", "y2", "y3", "x", "z"])
    frame = frame.assign(school=school, w=rng.normal(1, 1, 20)[school])
    syntax = f"level: 1\n{rows}\nlevel: 2\ny1 ~ w; y2 ~~ y2; y3 ~~ y3"
    known = observations_of(syntax, frame)
    table = known.table
    highest = {
        key: 0.1 if table.rows[at[0]].is_covariance else 2 for key, at in table.parameters.items()
    }
    values = np.array(
        [
            fill_rows(table, {key: rng.uniform(x / 4, x) for key, x in highest.items()})
            for _ in range(3)
        ]
    )
    by_draw = results(Rescaled(table, known.data), values)
    for draw, computed in zip(values, by_draw, strict=True):
        scaled = frame[["x", "z", "w"]] * draw[table.names.index(SCALE_ROW)]
        expected = results(observations_of(syntax, frame.assign(**scaled)), draw[None])[0]
        np.testing.assert_allclose(computed, expected, rtol=1e-9, atol=1e-12)
