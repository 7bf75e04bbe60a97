"""The kernel, the explicit graph and the rows' posterior, each against brute force."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.conditioner import Draws
from pymlfa.engines.general.conditioner import posteriors
from pymlfa.engines.general.copies import Units
from pymlfa.engines.general.layout import Layout
from pymlfa.engines.general.pseudo_observations import fit_pseudo_observations
from pymlfa.engines.general.tracing import Entry
from pymlfa.kernels.general.posterior import joint_and_gradients
from pymlfa.numerics.conditional_hmc import ConditionalHMC
from pymlfa.parameterization.stick_breaking import StickBreaking
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.system import System
from tests.graphs import compiled, log_density, pymc_point
from tests.helpers import long_except
from tests.measurement_zoo import CASES, LABELS, Dense, model_of, normal

LOG_ROOT = np.log(2 * np.pi) / 2


@pytest.fixture(params=CASES)
def name(request):
    return request.param


@functools.cache
def point(name):
    """Some coordinates away from the start, their working values, and the dense model there."""
    blueprint = blueprint_of(model_of(name))
    target, table = blueprint.target, blueprint.formulation.table
    x = target.parameters.start + np.random.default_rng(0).normal(0, 0.15, target.count)
    values = target.values(x)
    reported = target.parameters.parameterization.threshold_transform.restore(values)
    return x, values, Dense(CASES[name], dict(zip(table.names, reported, strict=True)))


def layout_of(system, nodes):
    table = system.table
    return Layout(system, StickBreaking(table, table), table, {}, nodes)


def continuous_effects(system, level):
    """The names of a cluster's random effects, and then of its true numbers."""
    return [variable.name for variable in system.groups[0].cluster_effects[level]]


def random_effects(system, level):
    uncertain = system.measurement.uncertain
    names = continuous_effects(system, level)
    return [x for x in names if x not in uncertain or uncertain[x].level < level]


def split(system, level, by_name):
    """A cluster's effects by name, as the dense model takes its true values and its effects."""
    label, random = system.table.levels[level], random_effects(system, level)
    truths = {x: by_name[x] for x in continuous_effects(system, level) if x not in random}
    for name in system.categorical(level):
        dummies = [by_name[dummy.name] for dummy in system.dummies(level, name)]
        truths[name] = LABELS[name][int(np.argmax(dummies))]
    return truths, {(label, x): by_name[x] for x in random}


def merged(system, by_level):
    parts = [split(system, level, effects) for level, effects in by_level.items()]
    return ({k: v for part in parts for k, v in part[i].items()} for i in (0, 1))


def cluster_density(dense, system, level, row, by_level):
    """`by_level` has the effects of this level, and of those around it."""
    of_level, effects = split(system, level, by_level[level])
    at = f" @{system.table.levels[level]}"
    truths, every = merged(system, by_level)
    prior = normal(list(effects.values()), dense.covariance(random_effects(system, level), at))
    return prior + dense.predictors(list(of_level), row, dict(row) | truths, every, at)


def row_density(dense, system, row, by_level):
    return dense.grid(row, *merged(system, by_level))


def kernel_value(layout, values, latents):
    constant = layout.system.response_constants.sum()
    return layout.log_joint(values, latents)[0] + constant - len(latents) * LOG_ROOT


def test_the_kernel_is_the_dense_density_times_the_jacobian(name):
    system, (_, values, dense) = blueprint_of(model_of(name)).formulation.system, point(name)
    layout, rows = layout_of(system, 40), dense.rows
    copies, bounds = layout.copies, layout.copies.owner_bounds
    # Any pseudo-observations are exact, so these are from other values.
    fit_pseudo_observations(
        layout, blueprint_of(model_of(name)).target.values(0.5 * point(name)[0])
    )
    z = np.random.default_rng(1).normal(size=layout.latents)
    vector = layout.place(values, z)[0]

    def effects(levels, row, owner):
        return {
            k: {
                x.name: vector[layout.positions(Entry(x, False), Units(row, owner))]
                for x in system.effects(0, k)
            }
            for k in levels
        }

    # The last entry takes what no cluster's state affects.
    totals = np.zeros(bounds[-1] + 1)
    for k, row in enumerate(rows):
        cluster = system.codes(copies.summed_level)[k]
        for owner in range(*bounds[cluster : cluster + 2]) if copies.summed_level else [-1]:
            totals[owner] += special.logsumexp(
                row_density(dense, system, row, effects(layout.levels, k, owner))[2]
            )
    for level in layout.levels:
        variables, units = layout.sampled(level), copies.repeated(level, system.first_rows(level))
        assert [variable.name for variable in variables] == continuous_effects(system, level)
        jacobians = np.empty((len(units.rows), len(variables), len(variables)))
        for k, variable in enumerate(variables):
            moved = z.copy()
            moved[layout.places[Entry(variable, True)]] += 1.0
            change = layout.place(values, moved)[0] - vector
            jacobians[..., k] = np.transpose(
                [change[layout.places[Entry(x, False)]] for x in variables]
            )
        for jacobian, row, owner in zip(jacobians, *units, strict=True):
            owner = owner if copies.has_owners(level) else -1
            around = effects([level, *system.data.enclosing_levels(level)], row, owner)
            totals[owner] += cluster_density(dense, system, level, rows[row], around)
            for k in np.flatnonzero(~jacobian.any(axis=1)):
                # A value that is known leaves its coordinate standard normal.
                jacobian[k, k] = 1.0
                place = layout.positions(Entry(variables[k], True), Units(row, owner))
                totals[owner] += stats.norm.logpdf(z[place])
            totals[owner] += np.linalg.slogdet(jacobian)[1]
    expected = totals[-1] + sum(map(special.logsumexp, np.split(totals, bounds[1:])[:-1]))
    actual = base = kernel_value(layout, values, z)
    for k in range(layout.cluster_latents, layout.latents):
        # The sampled true values are independent of each other, so each integrates on its own.
        grid = [
            kernel_value(layout, values, np.where(np.arange(len(z)) == k, x, z))
            for x in np.arange(-8, 8, 0.1)
        ]
        actual += special.logsumexp(grid) + np.log(0.1) - base
    assert actual == pytest.approx(expected, abs=1e-6)


def test_the_gradient_is_the_slope(name):
    target = blueprint_of(model_of(name)).target.prepared(True)
    if target.layout.uses_quadrature:
        # The gradient is a quadrature of its own, and agrees as far as both are accurate.
        target = replace(target, layout=target.layout.with_nodes(40))
    density, rng = target.density(), np.random.default_rng(2)
    x = np.r_[point(name)[0], rng.normal(size=target.layout.latents)]
    for direction in rng.normal(size=(5, len(x))):
        slope = (density(x + 1e-6 * direction)[0] - density(x - 1e-6 * direction)[0]) / 2e-6
        assert density(x)[1] @ direction == pytest.approx(slope, rel=1e-5, abs=1e-4)


def test_the_graph_is_the_kernel(name):
    graph = model_of(name)
    target, rng, gaps = blueprint_of(graph).target.tuned, np.random.default_rng(3), []
    logp = compiled(
        graph,
        log_density(
            graph,
            graph.observed_RVs + [x for x in graph.free_RVs if x.name == "latent_coordinates"],
        ),
    )
    for x in (point(name)[0], 0.9 * point(name)[0]):
        z = rng.normal(size=target.layout.latents)
        at = pymc_point(graph, target.variables(x, x) | {"latent_coordinates": z})
        gaps.append(logp(at) - kernel_value(target.layout, target.values(x), z))
    assert gaps == pytest.approx([0, 0], abs=1e-7)


@pytest.mark.parametrize("name", ["correlated", "replicates", "validated three", "of clusters"])
def test_the_graph_and_the_kernel_have_the_same_priors(name):
    graph = model_of(name)
    target, rng, gaps = blueprint_of(graph).target.tuned, np.random.default_rng(3), []
    logp, count = compiled(graph, log_density(graph, jacobian=False)), target.count
    for _ in range(3):
        x = np.r_[
            point(name)[0] + rng.normal(0, 0.05, count), rng.normal(size=target.layout.latents)
        ]
        at = pymc_point(graph, target.variables(x, x) | {"latent_coordinates": x[count:]})
        raw = [target.parameters.constrain(x[:count] + step)[0] for step in (1e-6, -1e-6)]
        log_jacobian = np.log(abs(raw[0] - raw[1]) / 2e-6).sum()
        gaps.append(target.density()(x)[0] - log_jacobian - logp(at))
    assert np.ptp(gaps) < 1e-5


def some_effects(system, rng):
    effects = {}
    for level in range(1, system.top + 1):
        count = len(system.first_rows(level))
        continuous = system.groups[0].cluster_effects[level]
        effects |= {variable: rng.normal(0, 0.4, (1, count)) for variable in continuous}
        for name in system.categorical(level):
            chosen = rng.integers(len(LABELS[name]), size=(1, count))
            effects |= {x: 1.0 * (chosen == k) for k, x in enumerate(system.dummies(level, name))}
    return effects


def test_rows_are_conditioned_as_on_a_grid(name):
    blueprint, dense, rng = blueprint_of(model_of(name)), point(name)[2], np.random.default_rng(4)
    model, system = blueprint.formulation, blueprint.formulation.system
    effects, values, draws = some_effects(system, rng), np.array([list(dense.v.values())]), 2000
    many = {variable: draw.repeat(draws, axis=0) for variable, draw in effects.items()}
    drawn, errors = {}, []
    for piece in posteriors(system, values.repeat(draws, axis=0), many, "draw", rng):
        variables = piece.draw(rng)[0]
        drawn |= {
            row: {x.name: variables[x][:, k] for x in variables if np.ndim(variables[x]) == 2}
            for k, row in enumerate(piece.rows)
        }
    stacked = model.stack_effects(effects)[None]
    conditioner = blueprint.engine.conditioner(model, Draws(values, stacked))
    log_likelihoods = {
        row: x
        for rows, part in conditioner.log_likelihood()
        for row, x in zip(rows, part[0], strict=True)
    }
    for piece in posteriors(system, values, effects, "integral", rng):
        for k, row in enumerate(piece.rows):
            by_level = {level: {} for level in range(1, system.top + 1)}
            for variable, draw in effects.items():
                by_level[variable.level][variable.name] = draw[0, system.codes(variable.level)[row]]
            truths, before, after = row_density(dense, system, dense.rows[row], by_level)
            expected = special.logsumexp(after) - special.logsumexp(before)
            assert log_likelihoods[row] == pytest.approx(expected, abs=1e-4)
            numbers = {x: on_grid for x, on_grid in truths.items() if x not in LABELS}
            numbers |= {
                f"{x}[{label}]": 1.0 * (on_grid == label)
                for x, on_grid in truths.items()
                for label in LABELS.get(x, ())
            }
            weights = special.softmax(after)
            for x, on_grid in numbers.items():
                mean = weights @ on_grid
                variance = weights @ (on_grid - mean) ** 2
                actual = [part[0, k] for part in piece.moments(Variable(0, x))]
                assert actual == pytest.approx([mean, variance], abs=2e-4)
                if variance > 0.01:
                    fourth = weights @ (on_grid - mean) ** 4
                    errors.append((drawn[row][x].mean() - mean) / np.sqrt(variance / draws))
                    errors.append(
                        (((drawn[row][x] - mean) ** 2).mean() - variance)
                        / np.sqrt((fourth - variance**2 + 1e-9) / draws)
                    )
    if CASES[name].numbers or CASES[name].categories:
        assert np.abs(errors).max() < 4.5
        assert np.std(errors) == pytest.approx(1, abs=4.5 / np.sqrt(len(errors)))


def test_the_explicit_graph_is_the_complete_data_density(name):
    graph, (x, _, dense), case = model_of(name, False), point(name), CASES[name]
    blueprint, rng = blueprint_of(graph), np.random.default_rng(5)
    system, given = blueprint.formulation.system, blueprint.target.variables(x, x)
    latent = [variable for variable in graph.free_RVs if variable.name not in given]
    starts = {
        variable.name: variable.owner.op.start for variable in latent if variable.dtype == "int64"
    }
    for variable in latent:
        start = starts.get(variable.name)
        size = len(graph.coords[f"{variable.name}_unit"])
        given[variable.name] = start if variable.dtype == "int64" else rng.normal(size=size)
        if variable.dtype == "int64":
            missing = np.isnan(system.errors.positions(variable.name[5:]))[variable.tag.rows]
            wrong = missing | ((variable.name[5:] in system.errors.matrices) & (start == 1))
            given[variable.name] = np.where(
                wrong, rng.integers(variable.tag.categories, size=size), start
            )
    actual = compiled(graph, log_density(graph, latent + graph.observed_RVs))(
        pymc_point(graph, given)
    )

    def true(name, unit, row):
        by_unit = dict(
            zip(
                graph.coords.get(f"true_{name}_unit", ()),
                given.get(f"true_{name}", ()),
                strict=True,
            )
        )
        return LABELS[name][by_unit[unit]] if name in LABELS else by_unit.get(unit, row[name])

    expected, rows, effects = 0.0, dense.rows, {}
    for level, label in list(enumerate(system.table.levels))[1:]:
        standard = np.array(
            [
                given[x.name]
                for x in latent
                if x.name.startswith("standard") and x.name.endswith(f"_{label}")
            ]
        )
        root = np.linalg.cholesky(dense.covariance(random_effects(system, level), f" @{label}"))
        effects |= {
            (label, x): by_cluster[system.codes(level)]
            for x, by_cluster in zip(random_effects(system, level), root @ standard, strict=True)
        }
        expected += stats.norm.logpdf(standard).sum()
    for k, row in enumerate(rows):
        at = {x: "h" if x in "er" else "g" for x in case.of_clusters}
        known = dict(row) | {x: true(x, row[label], row) for x, label in at.items()}
        of_row, y = {key: u[k] for key, u in effects.items()}, case.response
        for label in set(at.values()):
            if k == dense.data[label].tolist().index(row[label]):
                names = [x for x in at if at[x] == label]
                expected += dense.predictors(names, row, known, of_row, f" @{label}")
        known |= {x: true(x, k, row) for x in case.categories + case.numbers}
        expected += dense.predictors(case.categories + case.numbers, row, known, of_row)
        if k in graph.coords.get(f"true_{y}_unit", ()):
            known[y] = true(y, k, row)
            expected += normal([known[y] - dense.linear(y, known, of_row)], dense.covariance([y]))
            expected += dense.measurements([y], row, known)
        else:
            expected += dense.response(row, known, of_row)
    assert actual == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "name", long_except(CASES, "replicates", "validated three", "independent", "negative binomial")
)
def test_replicates_follow_the_kernels_density(name):
    """Under the values that made them, the gradient by the parameters has mean 0."""
    model, (_, values, dense) = blueprint_of(model_of(name)).formulation, point(name)
    rng, scores = np.random.default_rng(6), []
    free = [k for k, row in enumerate(model.table.rows) if row.free]
    for _ in range(40):
        drawn = model.replicate(np.array(list(dense.v.values())), rng)
        drawn = np.where(np.isnan(model.responses), np.nan, drawn)
        columns = model.data.values | dict(zip(model.response_names, drawn.T, strict=True))
        layout = layout_of(System(model.table, replace(model.data, values=columns)), 12)
        fit_pseudo_observations(layout, values)
        density = functools.partial(layout.log_joint, values)
        chain = ConditionalHMC(
            layout.log_joint, density, layout.latents, layout.latents, values, rng
        )
        results = [
            joint_and_gradients(values, chain.advance(values, rng), *layout.data) for _ in range(5)
        ]
        scores.append(np.mean([x[1][free] for x in results], axis=0))
    z = np.mean(scores, axis=0) / stats.sem(scores, axis=0)
    assert abs(z).max() < stats.t.isf(1e-5, len(scores) - 1)
