"""Check before sampling that the data can determine every parameter.

A model is locally identified where the Jacobian of its observable moments has full rank. The rank
is the same at almost every point, so one generic point decides.
"""

import itertools

import numpy as np
from scipy import linalg

from pymlfa.data.moments import Moments
from pymlfa.errors import IdentificationWarning, ModelError, listing, warn
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.starts import Guess
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.priors import INFORMATIVE_WIDTH, VARIANCE_POWERS, parse_prior
from pymlfa.spec.table import DISPERSION, PRIOR_SCALE, THRESHOLD, BlockKey, Row, Table
from pymlfa.structure.blocks import Block, fill_rows, weights_by_parameter
from pymlfa.structure.observations import Observations
from pymlfa.structure.scaling import ends, row_unit

_NULL = 1e-12
_UNPLACED = (THRESHOLD, DISPERSION, PRIOR_SCALE)
_FAR_LOADING = 100


def check_identification(model: Observations, moments: Moments, guess: Guess) -> None:
    table = model.table
    homes = [table.rows[table.home_row(key)] for key in table.parameters]
    units = np.array([row_unit(row, guess.sd) for row in homes])
    values = generic_values(table, guess)
    for position in (k for k in table.varying if table.rows[k].zero):
        values[position] = row_unit(table.rows[position], guess.sd) * (1 + np.sin(position) / 3)
    settings = _covariate_settings(table, moments)
    _require_density(model, values * settings[0], moments)
    direction = np.zeros((len(table.rows), len(homes)))
    for row, number, weight in weights_by_parameter(table):
        direction[row, number] = weight * units[number]
    information = np.zeros((len(homes), len(homes)))
    for group, setting in itertools.product(range(len(table.groups)), settings):
        rows, gram = _group_information(model, group, values * setting, moments, guess)
        own = np.flatnonzero(direction[rows].any(axis=0))
        part = direction[np.ix_(rows, own)] * setting[rows, None]
        information[np.ix_(own, own)] += part.T @ gram @ part
    unknown = [k for k, row in enumerate(homes) if not _prior_identifies(row, units[k])]
    far = any(row.op == "=~" and abs(row.value) > _FAR_LOADING for row in table.rows)
    hint = " Time codes far from 0 can have the same effect: subtract the first from all." * far
    # Only model text has labels and groups.
    if table.thresholds and any(row.place for row in table.rows):
        by_group = " or by group_equal=['thresholds', 'loadings', 'intercepts']"
        hint += (
            " To compare categorical items over groups or time, make their thresholds equal, by "
            f"labels{by_group * (len(table.groups) > 1)}, and fix the first factor mean at 0."
        ) * any(
            row.op == "~1" and row.free and table.is_latent(row.block, row.lhs)
            for row in table.rows
        )
    _report([table.name(homes[k]) for k in unknown], information[np.ix_(unknown, unknown)], hint)


def _covariate_settings(table: Table, moments: Moments) -> Reals:
    """What multiplies each row, at a few values of the covariates in products."""
    rng = np.random.default_rng(0)
    settings = np.ones((1 + 2 * len(table.moderators), len(table.rows)))
    for name in table.moderators:
        rows = [k for k, row in enumerate(table.rows) if row.moderator == name]
        settings[:, rows] = moments.sd[name] * rng.normal(size=(len(settings), 1))
    return settings


def generic_values(table: Table, guess: Guess) -> Reals:
    """Of the natural size, and with no coincidence among them."""
    rng, homes = (
        np.random.default_rng(0),
        [table.rows[table.home_row(key)] for key in table.parameters],
    )
    units = np.array([row_unit(row, guess.sd) for row in homes])
    sizes = [0.2 if row.is_covariance else 0.5 if row.op == "~" else 1.0 for row in homes]
    drawn = units * sizes * rng.uniform(0.4, 1.0, len(homes))
    return fill_rows(table, dict(zip(table.parameters, drawn, strict=True)))


def _prior_identifies(row: Row, unit: float) -> bool:
    if not row.prior:
        return False
    prior = parse_prior(row.prior)
    low, high = prior.quantiles(0.025, 0.975)
    if row.is_covariance:
        return (high - low) * (2 if prior.family == "beta" else 1) < INFORMATIVE_WIDTH
    if row.is_variance:
        power = 1 / VARIANCE_POWERS[prior.suffix]
        with np.errstate(divide="ignore", over="ignore"):
            low, high = np.sort(np.maximum([low, high], 0.0) ** power)
        unit /= 2
    return high - low < INFORMATIVE_WIDTH * unit


def _require_density(model: Observations, values: Reals, moments: Moments) -> None:
    for key, block in model.blocks.items():
        # A discrete response has chance of its own.
        names = [name for name in model.own_responses(key) if name not in model.table.discrete]
        if not block.observed:
            raise ModelError(f"Level {model.table.levels[key[1]]!r} has no observed response.")
        try:
            total = block.completed.total_effects(values)[0]
        except np.linalg.LinAlgError:
            raise ModelError("The fixed paths form a loop that has no solution.") from None
        sd = np.array([moments.sd[name] for name in names])
        own = total[[block.position[name] for name in names]] / sd[:, None]
        eigenvalues, vectors = np.linalg.eigh(own @ block.psi(values) @ own.T)
        flat = np.abs(eigenvalues) <= _NULL * np.abs(eigenvalues).max(initial=0.0)
        if flat.any():
            involved = np.flatnonzero((vectors[:, flat] ** 2).sum(axis=1) > 1e-8)
            raise ModelError(
                f"The model leaves {listing(names[i] for i in involved)} no variance of their own "
                f"at level {model.table.levels[key[1]]!r}. Free a variance that is fixed at 0."
            )


def _group_information(
    model: Observations, group: int, values: Reals, moments: Moments, guess: Guess
) -> tuple[list[int], Reals]:
    """Return a group's table rows, and J'J for them."""
    blocks = [block.completed for key, block in model.blocks.items() if key[0] == group]
    rows = [int(r) for block in blocks for r in (*block.paths[:, 0], *block.covariances[:, 0])]
    table = model.table
    others = [k for k, row in enumerate(table.rows) if row.group == group and row.op in _UNPLACED]
    rows += others
    gram = np.zeros((len(rows), len(rows)))
    names = model.group_responses(group)
    sd = np.array([moments.sd[name] for name in names])
    seen = model.observed_cells(group)
    first, second = np.zeros((2, len(names), len(rows)))
    mean_parts, offset = [], 0
    for block in blocks:
        own = slice(offset, offset + len(block.paths) + len(block.covariances))
        total, coefficients = block.total_effects(values)
        effect = np.zeros((len(names), block.size))
        effect[[names.index(name) for name in block.observed]] = total[: len(block.observed)]
        passed = _through_intercepts(table, blocks[0], block, values) @ total
        effect[: len(blocks[0].observed)] += passed[: len(blocks[0].observed)]
        effect /= sd[:, None]
        moved, psi = np.zeros(second.shape), block.psi(values)
        first[:, own], moved[:, own] = _covariance_changes(block, effect, effect @ psi @ total.T)
        of_rows = np.pad(effect @ psi @ passed.T, ((0, 0), (0, blocks[0].width - blocks[0].size)))
        moved[:, : len(blocks[0].paths)] += of_rows[:, blocks[0].paths[:, 2]]
        second += moved
        sources = np.concatenate([coefficients, np.eye(coefficients.shape[1])])
        mean_parts.append((offset, effect[:, block.paths[:, 1]], sources[block.paths[:, 2]]))
        offset = own.stop
        # Two rows of a cluster show its level's covariance, and one row the sum of all levels'.
        if block.key[1]:
            apart, used = _seen_apart(model, block.key), np.flatnonzero(moved.any(axis=0))
            gram[np.ix_(used, used)] += _covariance_gram(first[:, used], moved[:, used], apart)
            gram[own, own] += _coefficient_gram(table, block, values, effect, guess)
    gram += _covariance_gram(first, second, model.together(group)[0])
    for position in others:
        row = table.rows[position]
        if row.op != THRESHOLD and (not row.variables or seen[:, names.index(row.lhs)].any()):
            gram[rows.index(position), rows.index(position)] += 1.0
    predictors = list(dict.fromkeys(name for block in blocks for name in block.predictors))
    design = model.data.matrix(predictors, (group, 0))
    scale = np.array([1.0, *(moments.sd[name] for name in predictors)])
    everywhere = _estimable(design / scale[1:])
    for i in range(len(names)):
        jacobian = np.zeros((len(scale), len(rows)))
        for block, (start, effect, sources) in zip(blocks, mean_parts, strict=True):
            columns = [0, *(1 + predictors.index(name) for name in block.predictors)]
            jacobian[columns, start : start + len(sources)] = (effect[i, :, None] * sources).T
        basis = everywhere if seen[:, i].all() else _estimable(design[seen[:, i]] / scale[1:])
        # Categories show the mean's distance from each threshold.
        for threshold in table.thresholds.get((group, names[i]), [None]):
            distance = jacobian * scale[:, None]
            if threshold is not None:
                distance[0, rows.index(threshold)] = -1 / sd[i]
            distance = basis @ distance
            used = np.flatnonzero(distance.any(axis=0))
            gram[np.ix_(used, used)] += distance[:, used].T @ distance[:, used]
    return rows, _without_link_scales(model, rows, values, gram)


def _through_intercepts(table: Table, within: Block, block: Block, values: Reals) -> Reals:
    """How a level's random factor intercepts move the rows' variables."""
    entering = np.zeros((within.size, block.size))
    for row in (table.rows[position] for position in table.varying):
        if row.op == "~1" and row.block == within.key and block.key[1] in table.random_levels(row):
            entering[within.position[row.lhs], block.position[row.random]] = 1.0
    return within.total_effects(values)[0] @ entering if entering.any() else entering


def _coefficient_gram(
    table: Table, block: Block, values: Reals, effect: Reals, guess: Guess
) -> Reals:
    """Take a level's random paths as if they were observed, which can only overstate what the
    data say. A free mean is left to the row that repeats it, where it shares a factor's scale."""
    paths = {x: row for x, row in table.coefficients.items() if x[:2] == block.key and row.is_path}
    total, coefficients = block.total_effects(values)
    seen = np.reshape([total[block.position[x[2]]] / guess.sd[x] for x in paths], (-1, block.size))
    effect = np.concatenate([effect, seen])
    changes = _covariance_changes(block, effect, effect @ block.psi(values) @ total.T)
    pairs = np.arange(len(effect))[:, None] + np.zeros(len(effect)) >= len(effect) - len(seen)
    gram, count = _covariance_gram(*changes, pairs), len(block.paths)
    scales = [1.0, *(guess.sd[(*block.key, name)] for name in block.predictors)]
    sources = (np.concatenate([coefficients, np.eye(len(scales))]) * scales)[block.paths[:, 2]]
    for own, row in zip(seen, paths.values(), strict=True):
        jacobian = (own[block.paths[:, 1], None] * sources)[:, int(row.free) :]
        gram[:count, :count] += jacobian @ jacobian.T
    return gram


def _without_link_scales(model: Observations, rows: list[int], values: Reals, gram: Reals) -> Reals:
    """The data cannot see a latent response being multiplied by a constant.

    Several trials do tell its variance from the link's.
    """
    table, data = model.table, model.data
    names = [
        x for x, own in table.discrete.items() if own.noise and not (data.exposure(x) > 1).any()
    ]
    directions = np.zeros((len(rows), len(names)))
    for at, position in enumerate(rows):
        row = table.rows[position]
        for name, power in zip(ends(row), (1, 1, -1), strict=True):
            if name in names and not table.is_latent(row.block, name):
                directions[at, names.index(name)] += power * values[position]
    mixed = gram @ directions
    rest = gram - mixed @ np.linalg.pinv(directions.T @ mixed, hermitian=True) @ mixed.T
    gone = np.diag(rest) <= 1e-11 * np.diag(gram)
    return rest * np.outer(~gone, ~gone)


def _seen_apart(model: Observations, key: BlockKey) -> np.ndarray:
    """Which pairs of responses are seen in different rows of one cluster."""
    seen = model.observed_cells(key[0]).astype(np.float64)
    counts = np.column_stack([np.bincount(model.cluster_codes[key], own) for own in seen.T])
    return counts.T @ counts > seen.T @ seen


def _covariance_changes(block: Block, effect: Reals, spread: Reals) -> tuple[Reals, Reals]:
    """Each row moves the covariance by a b' + b a'. Return a and b, a column for each."""
    spread = np.pad(spread, ((0, 0), (0, block.width - block.size)))
    a = effect[:, [*block.paths[:, 1], *block.covariances[:, 1]]]
    halves = np.where(block.covariances[:, 1] == block.covariances[:, 2], 0.5, 1.0)
    b = np.column_stack([spread[:, block.paths[:, 2]], effect[:, block.covariances[:, 2]] * halves])
    return a, b


def _covariance_gram(a: Reals, b: Reals, together: np.ndarray) -> Reals:
    gram = np.zeros((a.shape[1], a.shape[1]))
    for i in range(len(a)):
        others = np.flatnonzero(together[i, : i + 1])
        jacobian = a[i] * b[others] + b[i] * a[others]
        gram += jacobian.T @ jacobian
    return gram


def _estimable(predictors: Reals) -> Reals:
    """An orthonormal basis of the coefficients that these rows determine, the constant first."""
    size = predictors.shape[1]
    if len(predictors) == 0:
        return np.zeros((0, size + 1))
    means = predictors.mean(axis=0)
    centred = predictors - means
    eigenvalues, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
    varying = vectors[:, eigenvalues > _NULL]
    if varying.shape[1] == size:
        return np.eye(size + 1)
    spanning = np.column_stack([np.r_[1.0, means], np.pad(varying, ((1, 0), (0, 0)))])
    return np.linalg.qr(spanning)[0].T


def _report(names: list[str], information: Reals, hint: str) -> None:
    norms = np.sqrt(np.diag(information))
    informed = np.flatnonzero(norms > 1e-9)
    scaled = information[np.ix_(informed, informed)] / np.outer(norms[informed], norms[informed])
    null = linalg.eigh(scaled, subset_by_value=(-np.inf, _NULL))[1] if len(scaled) else scaled
    linked = np.abs(null @ null.T) > 1e-7
    sets = connected_sets(len(informed), [np.flatnonzero(row).tolist() for row in linked])
    findings = [
        f"The data cannot tell apart {listing((names[informed[k]] for k in members), most=20)}."
        for members in sets
        if len(members) > 1
    ]
    if alone := [name for name, norm in zip(names, norms, strict=True) if norm <= 1e-9]:
        findings.append(f"The data say nothing about {listing(alone, most=20)}.")
    if findings:
        warn(
            "The model is not identified. " + " ".join(findings[:10]) + " These estimates rest on "
            "the prior alone, or on it in part. Fix a parameter, tie it to another, add an "
            "indicator, or give it an informative prior." + hint,
            IdentificationWarning,
        )
