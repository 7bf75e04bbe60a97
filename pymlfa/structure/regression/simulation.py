"""Draw true values from the model, and measurements of true values."""

from collections.abc import Callable, Sequence

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure.regression.arrays import Arrays
from pymlfa.structure.regression.equations import Truths
from pymlfa.structure.regression.normal import Normal, Number, plus, times

type Standard = Callable[[tuple[int, int]], Reals]
"""Standard normal numbers of a shape."""


def choose(
    probabilities: Sequence[Number], shape: tuple[int, int], rng: np.random.Generator
) -> Ints:
    left, found = rng.random(shape), np.zeros(shape, dtype=np.int64)
    for own in probabilities[:-1]:
        left -= own
        found += left > 0
    return found


def draw_all(joint: Normal, shape: tuple[int, int], standard: Standard) -> dict[str, Reals]:
    return {name: joint.draw(name, standard(shape)) for name in list(joint.means)}


def draw_truths(
    equations: Arrays, level: int, rng: np.random.Generator, standard: Standard
) -> dict[str, Reals]:
    """The predictors of a level's units, and for clusters their random effects too."""
    structure, shape = equations.structure, equations.shape
    truths: dict[str, Reals] = {}
    for name in structure.categorical(level):
        chosen = choose(list(map(np.exp, equations.log_probabilities(name, truths))), shape, rng)
        truths |= {x: 1.0 * (chosen == k) for k, x in enumerate(structure.dummies(name))}
    for block in structure.in_turn(level):
        joint = equations.add_true_values(Normal(equations), block, truths)
        truths |= draw_all(joint, shape, standard)
    return truths | draw_all(equations.random_effects(level), shape, standard)


def draw_response(equations: Arrays, truths: Truths, rng: np.random.Generator) -> Reals:
    """A Gaussian one's true value, and otherwise the linear predictor."""
    name = equations.structure.response.name
    eta = equations.linear(name, truths) + np.zeros(equations.shape)
    if equations.structure.family:
        return eta
    return eta + np.sqrt(equations.covariance(0, name, name)) * rng.standard_normal(eta.shape)


def observed_probabilities(equations: Arrays, name: str, truths: Truths) -> list[Number]:
    """Of each category that a true one may show as."""
    structure = equations.structure
    dummies = [truths[x] for x in structure.dummies(name)]
    if name not in structure.matrices:
        return dummies
    columns = structure.matrices[name].T
    return [plus(*map(times, dummies, map(equations.value, own))) for own in columns]


def draw_measurements(
    equations: Arrays, level: int, truths: Truths, rng: np.random.Generator, afresh: bool
) -> dict[str, Reals]:
    """Each of a level's responses. Unless `afresh`, they go with the observed ones."""
    structure, shape = equations.structure, equations.shape
    table, errors = structure.table, structure.errors
    found: dict[str, Reals] = {}
    groups = equations.column(errors.groups(level))
    for name, described in structure.categorical(level).items():
        chosen = choose(observed_probabilities(equations, name, truths), shape, rng)
        if not afresh:
            seen = equations.column(structure.observed_positions(name))
            chosen = np.where(np.isnan(seen), chosen, np.nan_to_num(seen).astype(int))
        groups = chosen if name == structure.regression.error_by else groups
        if name in table.nominal:
            found |= {
                x: 1.0 * (chosen == k) for k, x in enumerate(described.latent_utilities(name))
            }
        else:
            found[name] = np.array(described.codes)[chosen]
    variables, response = structure.continuous(level), structure.response
    if not level and structure.family:
        given = equations.given(truths[response.name], equations.rows)
        found[response.name] = structure.family.simulate(given, rng)
    elif not level:
        variables = [*variables, response]
    joint = equations.column_errors(variables, {k: groups == k for k in np.unique(groups).tolist()})
    for own in () if afresh else (x for x in variables if x.name in errors.erring):
        for name in own.columns:
            error = equations.column(structure.data.values[name]) - truths[own.name]
            where = ~np.isnan(structure.data.values[name]) & errors.noisy(own)
            joint.learn(name, np.nan_to_num(error), 1.0 * equations.column(where))
    drawn = draw_all(joint, shape, rng.standard_normal)
    return found | {x: truths[own.name] + drawn[x] for own in variables for x in own.columns}
