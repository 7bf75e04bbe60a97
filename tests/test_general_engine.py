"""The general engine on ordinary path tables, against the accelerators and against brute force.

Factories give such tables to the accelerators. With one missing category the same paths go to the
general engine, which must therefore get each of them right.
"""

import functools

import numpy as np
import pytest

from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.general.conditioner import posteriors
from pymlfa.structure.system.system import System
from tests import generalized_zoo, varying_zoo, zoo
from tests.brute_force import (
    BruteForce,
    assert_gradient_matches_differences,
    assert_kernel_matches,
    expanded_layout,
    kernel_log_density,
)
from tests.fitting import SEED
from tests.helpers import log_likelihood, long_except

_TWO = {"cluster": "school"}
# An item without noise fixes a variable in the rows that show it, and leaves it open in the rest.
DETERMINED = {
    "single indicator of a cause": (
        "f =~ y1; u1 + o1 + c1 + y2 ~ f; u1 ~~ 0*o1 + 0*y2; o1 ~~ 0*y2",
        {},
    ),
    "within part as a cause": (
        "level: 1\nu1 + c1 ~ y1\ny2 ~~ y2\nlevel: 2\ny1 ~~ y1\nu1 ~~ u1",
        _TWO,
    ),
    "feedback with items": ("f =~ u1 + o1 + u2; f ~ y1 + x; y1 ~ f + sex; c1 ~ y1", {}),
}
OTHERS = {name: (*entry, {}) for name, entry in DETERMINED.items()}
OTHERS |= {f"varying {name}": entry for name, entry in varying_zoo.VARYING.items()}
CASES = [*generalized_zoo.ZOO, *OTHERS]


def at_random_point(model):
    """Return the model as a system of equations, and its table with values away from the start."""
    formulation = blueprint_of(model).formulation
    table = generalized_zoo.random_point(model, SEED)[1]
    return System(formulation.table, formulation.data), table, table["value"].to_numpy(copy=True)


@functools.cache
def case(name):
    data = generalized_zoo.zoo_data(1, rows=24)
    if name in OTHERS:
        model, options = varying_zoo.varying_model(OTHERS[name], data), OTHERS[name][1]
    else:
        model, options = generalized_zoo.zoo_model(name, data), generalized_zoo.ZOO[name][1]
    system, table, values = at_random_point(model)
    oracle = BruteForce(table, system.table.discrete, options.get("group"))
    return model, system, values, oracle, data.to_dict("records")


@pytest.mark.parametrize(
    "name",
    long_except(zoo.ZOO, "mimic", "feedback", "one-level variables", "latent covariate"),
)
def test_gaussian_likelihoods_are_the_gaussian_engines(name):
    """The density is normal in the coordinates, so Laplace's integral over them is exact."""
    model = zoo.zoo_model(name, zoo.zoo_data(1))
    system, _, reported = at_random_point(model)
    layout, values = expanded_layout(system, reported)
    origin, size = np.zeros(layout.latents), layout.latents
    slope = layout.log_joint(values, origin)[1]
    precision = np.reshape(
        [slope - layout.log_joint(values, x)[1] for x in np.eye(size)], (size, size)
    )
    integral = (
        kernel_log_density(layout, values, origin) + slope @ np.linalg.solve(precision, slope) / 2
    )
    integral -= np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert integral == pytest.approx(log_likelihood(model, reported), abs=1e-6)
    # The pseudo-observations are exact too, which makes the coordinates standard normal.
    np.testing.assert_allclose(precision, np.eye(size), atol=1e-4)
    assert_gradient_matches_differences(layout, values, np.random.default_rng(SEED))


@pytest.mark.parametrize(
    "name",
    long_except(
        CASES,
        "counts",
        "cluster responses",
        "three Gaussian levels",
        "varying crossed",
        "within part as a cause",
    ),
)
def test_other_densities_are_those_of_brute_force(name):
    _, system, reported, oracle, rows = case(name)
    layout, values = expanded_layout(system, reported)
    assert_kernel_matches(oracle, rows, layout, values, np.random.default_rng(SEED))
    assert_gradient_matches_differences(layout, values, np.random.default_rng(SEED))


ONE_LEVEL = [x for x in CASES if "cluster" not in (OTHERS.get(x) or generalized_zoo.ZOO[x])[1]]


@pytest.mark.parametrize("name", long_except(ONE_LEVEL, "counts"))
def test_the_rows_likelihoods_are_those_of_brute_force(name):
    _, system, values, oracle, rows = case(name)
    log_densities = np.full(len(rows), np.nan)
    for posterior in posteriors(system, values[None], {}, "integral", np.random.default_rng(SEED)):
        log_densities[posterior.rows] = posterior.log_density()[0]
    expected = [oracle.row(row, {}).log_density for row in rows]
    np.testing.assert_allclose(log_densities, expected, atol=0.01)
