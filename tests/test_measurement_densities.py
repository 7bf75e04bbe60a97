"""The kernel, the explicit graph and the verbs' algebra, each against brute force."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.measurement.conditional import pieces
from pymlfa.engines.measurement.discrete import Cells
from pymlfa.engines.measurement.layout import Layout
from pymlfa.engines.measurement.surrogate import expand
from pymlfa.engines.measurement.tracing import COORDINATE, OF_CLUSTER
from pymlfa.kernels.measurement.posterior import joint_and_gradients
from pymlfa.numerics.conditional_hmc import ConditionalHMC
from pymlfa.parameterization.packing import prior_slots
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


def split(model, level, own):
    """A cluster's effects by name, as the dense model takes its true values and its effects."""
    label = model.table.levels[level]
    truths = {x.name: own[x.name] for x in model.continuous(level)}
    for name in model.categorical(level):
        truths[name] = LABELS[name][int(np.argmax([own[x] for x in model.dummies(name)]))]
    return truths, {(label, x): own[x] for x in model.random[level]}


def merged(model, by_level):
    parts = [split(model, level, own) for level, own in by_level.items()]
    return ({k: v for own in parts for k, v in own[i].items()} for i in (0, 1))


def cluster_density(dense, model, level, row, by_level):
    """`by_level` has the effects of this level, and of those around it."""
    own, effects = split(model, level, by_level[level])
    at = f" @{model.table.levels[level]}"
    truths, every = merged(model, by_level)
    prior = normal(list(effects.values()), dense.covariance(model.random[level], at))
    return prior + dense.predictors(list(own), row, dict(row) | truths, every, at)


def row_density(dense, model, row, by_level):
    return dense.grid(row, *merged(model, by_level))


def kernel_value(model, layout, values, latents):
    constant = np.nansum(Cells(model).constants(model.codes(0))) if model.family else 0.0
    return layout.log_joint(values, latents)[0] + constant - len(latents) * LOG_ROOT


def test_the_kernel_is_the_dense_density_times_the_jacobian(name):
    model, (_, values, dense) = blueprint_of(model_of(name)).formulation, point(name)
    layout, rows = Layout(model, 40), dense.rows
    # Any surrogate is exact, so this one is from other values.
    expand(layout, blueprint_of(model_of(name)).target.values(0.5 * point(name)[0]))
    z = np.random.default_rng(1).normal(size=layout.latents)
    flat = layout.place(values, z)[0]

    def effects(levels, row, owner):
        return {
            k: {
                x: flat[layout.positions((OF_CLUSTER, k, x), row, owner)]
                for x in model.effects_of((0, k))
            }
            for k in levels
        }

    # The last entry takes what no cluster's state affects.
    totals = np.zeros(layout.bounds[-1] + 1)
    for k, row in enumerate(rows):
        cluster = model.codes(layout.mixed)[k]
        for owner in range(*layout.bounds[cluster : cluster + 2]) if layout.mixed else [-1]:
            totals[owner] += special.logsumexp(
                row_density(dense, model, row, effects(layout.levels, k, owner))[2]
            )
    for level in layout.levels:
        names, copies = model.normals(level), layout.copies[level]
        slopes = np.empty((len(copies.clusters), len(names), len(names)))
        for k, own in enumerate(names):
            moved = z.copy()
            moved[layout.places[COORDINATE, level, own]] += 1.0
            change = layout.place(values, moved)[0] - flat
            slopes[..., k] = np.transpose(
                [change[layout.places[OF_CLUSTER, level, x]] for x in names]
            )
        for slope, cluster, owner in zip(slopes, copies.clusters, copies.owners, strict=True):
            row, owner = model.first_rows(level)[cluster], owner if layout.owned(level) else -1
            around = effects([level, *model.data.enclosing_levels(level)], row, owner)
            totals[owner] += cluster_density(dense, model, level, rows[row], around)
            for k in np.flatnonzero(~slope.any(axis=1)):
                # A value that is known leaves its coordinate standard normal.
                slope[k, k] = 1.0
                totals[owner] += stats.norm.logpdf(
                    z[layout.places[COORDINATE, level, names[k]][cluster]]
                )
            totals[owner] += np.linalg.slogdet(slope)[1]
    expected = totals[-1] + sum(map(special.logsumexp, np.split(totals, layout.bounds[1:])[:-1]))
    found = base = kernel_value(model, layout, values, z)
    for k in range(layout.cluster_latents, layout.latents):
        # The sampled true values are independent of each other, so each integrates on its own.
        grid = [
            kernel_value(model, layout, values, np.where(np.arange(len(z)) == k, x, z))
            for x in np.arange(-8, 8, 0.1)
        ]
        found += special.logsumexp(grid) + np.log(0.1) - base
    assert found == pytest.approx(expected, abs=1e-6)


def test_the_gradient_is_the_slope(name):
    target = blueprint_of(model_of(name)).target.prepared(True)
    if target.layout.integrated:
        # The gradient is a quadrature of its own, and agrees as far as both are accurate.
        priors = prior_slots(target.parameters.parameterization)
        target = replace(target, layout=target.layout.with_nodes(40, priors))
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
        model = blueprint_of(graph).formulation
        gaps.append(logp(at) - kernel_value(model, target.layout, target.values(x), z))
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


def some_effects(model, rng):
    found = {}
    for level in range(1, model.top + 1):
        count = len(model.first_rows(level))
        found |= {(level, x): rng.normal(0, 0.4, (1, count)) for x in model.normals(level)}
        for name in model.categorical(level):
            chosen = rng.integers(len(LABELS[name]), size=(1, count))
            found |= {(level, x): 1.0 * (chosen == k) for k, x in enumerate(model.dummies(name))}
    return found


def test_rows_are_conditioned_as_on_a_grid(name):
    model, dense, rng = (
        blueprint_of(model_of(name)).formulation,
        point(name)[2],
        np.random.default_rng(4),
    )
    effects, values, draws = some_effects(model, rng), np.array([list(dense.v.values())]), 2000
    many = {key: own.repeat(draws, axis=0) for key, own in effects.items()}
    drawn, errors = {}, []
    for piece in pieces(model, values.repeat(draws, axis=0), many, rng):
        own = piece.draw(rng)
        drawn |= {row: {x: own[x][:, k] for x in own} for k, row in enumerate(piece.rows)}
    for piece in pieces(model, values, effects):
        for k, row in enumerate(piece.rows):
            by_level = {level: {} for level in range(1, model.top + 1)}
            for (level, x), own in effects.items():
                by_level[level][x] = own[0, model.codes(level)[row]]
            truths, before, after = row_density(dense, model, dense.rows[row], by_level)
            expected = special.logsumexp(after) - special.logsumexp(before)
            assert piece.log_likelihood()[0, k] == pytest.approx(expected, abs=1e-4)
            numbers = {x: own for x, own in truths.items() if x not in LABELS}
            numbers |= {
                f"{x}[{label}]": 1.0 * (own == label)
                for x, own in truths.items()
                for label in LABELS.get(x, ())
            }
            weights = special.softmax(after)
            for x, own in numbers.items():
                mean = weights @ own
                variance = weights @ (own - mean) ** 2
                found = [part[0, k] for part in piece.moments(x, rng)]
                assert found == pytest.approx([mean, variance], abs=2e-4)
                if variance > 0.01:
                    fourth = weights @ (own - mean) ** 4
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
    model, given = blueprint.formulation, blueprint.target.variables(x, x)
    latent = [own for own in graph.free_RVs if own.name not in given]
    starts = {own.name: own.owner.op.start for own in latent if own.dtype == "int64"}
    for own in latent:
        start = starts.get(own.name)
        size = len(graph.coords[f"{own.name}_unit"])
        given[own.name] = start if own.dtype == "int64" else rng.normal(size=size)
        if own.dtype == "int64":
            missing = np.isnan(model.observed_positions(own.name[5:]))[own.tag.rows]
            wrong = missing | ((own.name[5:] in model.matrices) & (start == 1))
            given[own.name] = np.where(wrong, rng.integers(own.tag.categories, size=size), start)
    found = compiled(graph, log_density(graph, latent + graph.observed_RVs))(
        pymc_point(graph, given)
    )

    def true(name, unit, row):
        own = dict(
            zip(
                graph.coords.get(f"true_{name}_unit", ()),
                given.get(f"true_{name}", ()),
                strict=True,
            )
        )
        return LABELS[name][own[unit]] if name in LABELS else own.get(unit, row[name])

    expected, rows, effects = 0.0, dense.rows, {}
    for level, label in list(enumerate(model.table.levels))[1:]:
        standard = np.array(
            [
                given[x.name]
                for x in latent
                if x.name.startswith("standard") and x.name.endswith(f"_{label}")
            ]
        )
        root = np.linalg.cholesky(dense.covariance(model.random[level], f" @{label}"))
        effects |= {
            (label, x): own[model.codes(level)]
            for x, own in zip(model.random[level], root @ standard, strict=True)
        }
        expected += stats.norm.logpdf(standard).sum()
    for k, row in enumerate(rows):
        at = {x: "h" if x in "er" else "g" for x in case.of_clusters}
        known = dict(row) | {x: true(x, row[label], row) for x, label in at.items()}
        own, y = {key: u[k] for key, u in effects.items()}, case.response
        for label in set(at.values()):
            if k == dense.data[label].tolist().index(row[label]):
                names = [x for x in at if at[x] == label]
                expected += dense.predictors(names, row, known, own, f" @{label}")
        known |= {x: true(x, k, row) for x in case.categories + case.numbers}
        expected += dense.predictors(case.categories + case.numbers, row, known, own)
        if k in graph.coords.get(f"true_{y}_unit", ()):
            known[y] = true(y, k, row)
            expected += normal([known[y] - dense.linear(y, known, own)], dense.covariance([y]))
            expected += dense.measurements([y], row, known)
        else:
            expected += dense.response(row, known, own)
    assert found == pytest.approx(expected, abs=1e-7)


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
        layout = Layout(type(model)(model.table, replace(model.data, values=columns)), 12)
        expand(layout, values)
        density = functools.partial(layout.log_joint, values)
        walk = ConditionalHMC(
            layout.log_joint, density, layout.latents, layout.latents, values, rng
        )
        own = [
            joint_and_gradients(values, walk.advance(values, rng), *layout.data) for _ in range(5)
        ]
        scores.append(np.mean([x[1][free] for x in own], axis=0))
    z = np.mean(scores, axis=0) / stats.sem(scores, axis=0)
    assert abs(z).max() < stats.t.isf(1e-5, len(scores) - 1)
