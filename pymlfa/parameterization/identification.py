"""Check before sampling that the data can determine every parameter.

A model is locally identified where the Jacobian J of its observable moments has full column rank
(Rothenberg, 1971). The rank is the same at almost every point, so one generic point decides. The
code accumulates the Gram matrix J'J, whose null space names the parameters that cannot be told
apart. Only moments that these data can show count: a covariance needs both variables observed
together.

Each group and level is a block v = A v + G x + e with Cov(e) = Psi, and T = inv(I - A) holds its
total effects. Responses are divided by their standard deviations throughout.
"""

import itertools

import numpy as np
from scipy import linalg

from pymlfa.data.moments import Moments
from pymlfa.errors import IdentificationWarning, ModelError, listing, warn
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.starts import Guess
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.priors import INFORMATIVE_WIDTH, VARIANCE_POWERS, parse_prior
from pymlfa.spec.table import (
    AUXILIARY,
    HYPERPARAMETERS,
    LOG_VARIANCE,
    THRESHOLD,
    BlockKey,
    Row,
    Table,
)
from pymlfa.structure.autocovariances import autocovariances
from pymlfa.structure.blocks import Block, fill_rows, row_derivatives
from pymlfa.structure.observations import Observations
from pymlfa.structure.scaling import ends, row_unit

NOT_IDENTIFIED = "The model is not identified."
_NULL = 1e-12
"""An eigenvalue below this, in a matrix scaled to a size near 1, counts as 0."""
_OUTSIDE_MATRICES = (THRESHOLD, LOG_VARIANCE, *FAMILY_PARAMETERS, *HYPERPARAMETERS)
"""The operators whose rows are not entries of A, G or Psi."""
_FAR_LOADING = 100
"""A fixed loading above this is probably a time code, such as a calendar year."""


def check_identification(observations: Observations, moments: Moments, guess: Guess) -> None:
    """Warn of the parameters that neither the data nor an informative prior determine.

    Raise a ModelError if the responses have no density at all.
    """
    table = observations.table
    parameter_rows = [table.rows[table.home_row(key)] for key in table.parameters]
    units = guess.sizes[[table.home_row(key) for key in table.parameters]]
    values = generic_values(table, guess)
    for position in (k for k in (*table.varying, *table.lag_rows) if table.rows[k].zero):
        values[position] = row_unit(table.rows[position], guess.sd) * (1 + np.sin(position) / 3)
    settings = _covariate_settings(table, moments, guess)
    _require_density(observations, values * settings[0], moments)
    direction = row_derivatives(table, values, guess.sizes) * units
    information = np.zeros((len(parameter_rows), len(parameter_rows)))
    for group, setting in itertools.product(range(len(table.groups)), settings):
        rows, gram = _group_information(observations, group, values * setting, moments, guess)
        involved = np.flatnonzero(direction[rows].any(axis=0))
        part = direction[np.ix_(rows, involved)] * setting[rows, None]
        information[np.ix_(involved, involved)] += part.T @ gram @ part
    without_prior = [
        k for k, row in enumerate(parameter_rows) if not _prior_identifies(row, units[k])
    ]
    far = any(row.op == "=~" and abs(row.value) > _FAR_LOADING for row in table.rows)
    hint = ""
    if far:
        hint += " Time codes far from 0 can have the same effect: subtract the first from all."
    free_mean = any(r.op == "~1" and r.free and table.is_latent(r.block, r.lhs) for r in table.rows)
    # Only model text has labels and groups.
    if table.thresholds and free_mean and any(row.place for row in table.rows):
        by_group = " or by group_equal=['thresholds', 'loadings', 'intercepts']"
        hint += (
            " To compare categorical items over groups or time, make their thresholds equal, by "
            f"labels{by_group if len(table.groups) > 1 else ''}, and fix the first factor mean "
            "at 0."
        )
    _report(
        [table.name(parameter_rows[k]) for k in without_prior],
        information[np.ix_(without_prior, without_prior)],
        hint,
    )


def _covariate_settings(table: Table, moments: Moments, guess: Guess) -> Reals:
    """Return settings x rows: each row's multiplier, at a few random values of the moderators.

    It is 1 for a row that is no product. A factor that multiplies another counts as a moderator.
    """
    rng, sds = np.random.default_rng(0), {name: moments.sd[name] for name in table.moderators}
    sds |= {x: guess.sd[(*row.block, x)] for row in table.rows for x in row.further_causes}
    settings = np.ones((1 + 2 * len(sds), len(table.rows)))
    for name, sd in sds.items():
        powers = np.array([row.multipliers.count(name) for row in table.rows])
        settings *= (sd * rng.normal(size=(len(settings), 1))) ** powers
    return settings


def generic_values(table: Table, guess: Guess) -> Reals:
    """Return a value for every row, of its natural size and with no coincidence among them."""
    rng = np.random.default_rng(0)
    parameter_rows = [table.rows[table.home_row(key)] for key in table.parameters]
    units = guess.sizes[[table.home_row(key) for key in table.parameters]]
    halved = ("~", AUXILIARY)
    sizes = [0.2 if x.is_covariance else 0.5 if x.op in halved else 1.0 for x in parameter_rows]
    drawn = units * sizes * rng.uniform(0.4, 1.0, len(parameter_rows))
    for k, row in enumerate(parameter_rows):
        if row.op == LOG_VARIANCE and row.random:
            drawn[k] += guess.values[table.home_row(row.parameter or "")]
    # A constraint such as a == log(b - 1) may have a value only near the stated starts.
    stated = [
        x if row.start is None else row.start for x, row in zip(drawn, parameter_rows, strict=True)
    ]
    for point in (drawn, stated * rng.uniform(0.99, 1.01, len(drawn))):
        with np.errstate(all="ignore"):
            values = fill_rows(table, dict(zip(table.parameters, point, strict=True)))
        undefined = [
            k for k, row in enumerate(table.rows) if row.expression and not np.isfinite(values[k])
        ]
        if not undefined:
            return values
    raise ModelError(
        f"The constraint on {listing(table.names[k] for k in undefined)} has no finite value at "
        "ordinary values of its parameters. Give them starts at which it has, as in start(2)*b*x."
    )


def _prior_identifies(row: Row, unit: float) -> bool:
    """Return whether a user's prior is narrow enough to stand in for information in the data."""
    if not row.prior or row.prior_scale:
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


def _require_density(observations: Observations, values: Reals, moments: Moments) -> None:
    """Refuse a model that implies a singular covariance matrix for its Gaussian responses."""
    for key, block in observations.blocks.items():
        # A discrete response is random even when its linear predictor is not.
        names = [
            name
            for name in observations.responses_observed_at(key)
            if name not in observations.table.discrete
        ]
        if not block.observed:
            raise ModelError(
                f"Level {observations.table.levels[key[1]]!r} has no observed response."
            )
        try:
            total = block.completed.total_effects(values)[0]
        except np.linalg.LinAlgError:
            raise ModelError("The fixed paths form a loop that has no solution.") from None
        sd = np.array([moments.sd[name] for name in names])
        scaled_effects = total[[block.position[name] for name in names]] / sd[:, None]
        eigenvalues, vectors = np.linalg.eigh(scaled_effects @ block.psi(values) @ scaled_effects.T)
        flat = np.abs(eigenvalues) <= _NULL * np.abs(eigenvalues).max(initial=0.0)
        if flat.any():
            involved = np.flatnonzero((vectors[:, flat] ** 2).sum(axis=1) > 1e-8)
            raise ModelError(
                f"The model leaves {listing(names[i] for i in involved)} no variance of their own "
                f"at level {observations.table.levels[key[1]]!r}. Free a variance that is fixed "
                "at 0."
            )


def _group_information(
    observations: Observations, group: int, values: Reals, moments: Moments, guess: Guess
) -> tuple[list[int], Reals]:
    """Return a group's table rows, and J'J with respect to those rows' values.

    J stacks the derivatives of the covariances within a row of the data, of those between two rows
    of a cluster, and of each response's intercept and slopes on the predictors. Each table row
    moves the first of these by a b' + b a', with a in `first` and b in `second`.
    """
    blocks = [block.completed for key, block in observations.blocks.items() if key[0] == group]
    rows = [int(r) for block in blocks for r in (*block.paths[:, 0], *block.covariances[:, 0])]
    table = observations.table
    others = [
        k for k, row in enumerate(table.rows) if row.group == group and row.op in _OUTSIDE_MATRICES
    ]
    rows += others + [k for k in table.lag_rows if table.rows[k].group == group]
    gram = np.zeros((len(rows), len(rows)))
    names = observations.group_responses(group)
    sd = np.array([moments.sd[name] for name in names])
    observed = observations.observed_cells(group)
    first, second = np.zeros((2, len(names), len(rows)))
    mean_parts, offset = [], 0
    for block in blocks:
        in_block = slice(offset, offset + len(block.paths) + len(block.covariances))
        total, coefficients = block.total_effects(values)
        effect = np.zeros((len(names), block.size))
        effect[[names.index(name) for name in block.observed]] = total[: len(block.observed)]
        passed = _through_intercepts(table, blocks[0], block, values) @ total
        effect[: len(blocks[0].observed)] += passed[: len(blocks[0].observed)]
        effect /= sd[:, None]
        moved, psi = np.zeros(second.shape), block.psi(values)
        first[:, in_block], moved[:, in_block] = _covariance_changes(
            block, effect, effect @ psi @ total.T
        )
        of_rows = np.pad(effect @ psi @ passed.T, ((0, 0), (0, blocks[0].width - blocks[0].size)))
        moved[:, : len(blocks[0].paths)] += of_rows[:, blocks[0].paths[:, 2]]
        second += moved
        sources = np.concatenate([coefficients, np.eye(coefficients.shape[1])])
        mean_parts.append((offset, effect[:, block.paths[:, 1]], sources[block.paths[:, 2]]))
        offset = in_block.stop
        # Two rows of a cluster show its level's covariance, and one row the sum of all levels'.
        if block.key[1]:
            apart, used = (
                _observed_in_different_rows(observations, block.key),
                np.flatnonzero(moved.any(axis=0)),
            )
            gram[np.ix_(used, used)] += _covariance_gram(first[:, used], moved[:, used], apart)
            gram[in_block, in_block] += _coefficient_gram(table, block, values, effect, guess)
    if any(table.rows[position].lag for position in rows):
        gram += _autocovariance_gram(table, observations.blocks[group, 0], rows, values, guess)
    else:
        gram += _covariance_gram(first, second, observations.together(group)[0])
    for position in others:
        row = table.rows[position]
        # A random log variance's mean counts through the variance that it determines.
        is_own_moment = row.op != THRESHOLD and not row.random
        if is_own_moment and (row.lhs not in names or observed[:, names.index(row.lhs)].any()):
            gram[rows.index(position), rows.index(position)] += 1.0
    predictors = list(dict.fromkeys(name for block in blocks for name in block.predictors))
    design = observations.data.matrix(predictors, (group, 0))
    scale = np.array([1.0, *(moments.sd[name] for name in predictors)])
    everywhere = _estimable(design / scale[1:])
    for i in range(len(names)):
        jacobian = np.zeros((len(scale), len(rows)))
        for block, (start, effect, sources) in zip(blocks, mean_parts, strict=True):
            columns = [0, *(1 + predictors.index(name) for name in block.predictors)]
            jacobian[columns, start : start + len(sources)] = (effect[i, :, None] * sources).T
        basis = (
            everywhere if observed[:, i].all() else _estimable(design[observed[:, i]] / scale[1:])
        )
        # Categories show the mean's distance from each threshold.
        for threshold in table.thresholds.get((group, names[i]), [None]):
            distance = jacobian * scale[:, None]
            if threshold is not None:
                distance[0, rows.index(threshold)] = -1 / sd[i]
            distance = basis @ distance
            used = np.flatnonzero(distance.any(axis=0))
            gram[np.ix_(used, used)] += distance[:, used].T @ distance[:, used]
    return rows, _without_link_scales(observations, rows, values, gram)


def _autocovariance_gram(
    table: Table, block: Block, rows: list[int], values: Reals, guess: Guess
) -> Reals:
    """Return the part of J'J that comes from the covariances within and between occasions.

    Its derivatives are central differences. Each lag's are scaled by that lag's own size.
    """
    sds = np.array([guess.sd[(*block.key, name)] for name in block.observed])
    sizes = np.abs(autocovariances(table, block, values) / np.outer(sds, sds)).max(axis=(1, 2))
    scales = np.maximum(sizes, 1e-3)[:, None, None] * np.outer(sds, sds)
    jacobian = np.zeros((len(rows), scales.size))
    for at, position in enumerate(rows):
        if table.rows[position].block == block.key:
            step = 1e-5 * guess.sizes[position] * (np.arange(len(values)) == position)
            up, down = (autocovariances(table, block, values + x) for x in (step, -step))
            jacobian[at] = ((up - down) / (2 * step[position] * scales)).ravel()
    return jacobian @ jacobian.T


def _through_intercepts(table: Table, within: Block, block: Block, values: Reals) -> Reals:
    """Return the total effects of a level's random factor intercepts on the level-0 variables.

    The shape is the variables of `within` x those of `block`.
    """
    entering = np.zeros((within.size, block.size))
    for row in (table.rows[position] for position in table.varying):
        if row.op == "~1" and row.block == within.key and block.key[1] in table.random_levels(row):
            entering[within.position[row.lhs], block.position[row.random]] = 1.0
    return within.total_effects(values)[0] @ entering if entering.any() else entering


def _coefficient_gram(
    table: Table, block: Block, values: Reals, effect: Reals, guess: Guess
) -> Reals:
    """Return the part of J'J that comes from a level's random coefficients.

    They are treated as if they were observed, which can only overstate what the data say. A free
    mean is left to the path's own row, where it is confounded with a factor's scale.
    """
    paths = {
        x: row for x, row in table.coefficients.items() if x[:2] == block.key and row.op != "~1"
    }
    total, coefficients = block.total_effects(values)
    path_effects = np.reshape(
        [total[block.position[x[2]]] / guess.sd[x] for x in paths], (-1, block.size)
    )
    effect = np.concatenate([effect, path_effects])
    changes = _covariance_changes(block, effect, effect @ block.psi(values) @ total.T)
    pairs = np.arange(len(effect))[:, None] + np.zeros(len(effect)) >= len(effect) - len(
        path_effects
    )
    gram, count = _covariance_gram(*changes, pairs), len(block.paths)
    scales = [1.0, *(guess.sd[(*block.key, name)] for name in block.predictors)]
    sources = (np.concatenate([coefficients, np.eye(len(scales))]) * scales)[block.paths[:, 2]]
    for path_effect, row in zip(path_effects, paths.values(), strict=True):
        jacobian = (path_effect[block.paths[:, 1], None] * sources)[:, int(row.free) :]
        gram[:count, :count] += jacobian @ jacobian.T
    return gram


def _without_link_scales(
    observations: Observations, rows: list[int], values: Reals, gram: Reals
) -> Reals:
    """Project out of J'J the directions that rescale a discrete item's latent response.

    The data cannot show that scale, unless several trials tell its variance from the link's.
    """
    table, data = observations.table, observations.data
    names = [
        x
        for x, response in table.discrete.items()
        if response.has_latent_scale and not (data.exposure(x) > 1).any()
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


def _observed_in_different_rows(observations: Observations, key: BlockKey) -> np.ndarray:
    """Return which pairs of responses are observed in different rows of some cluster."""
    observed = observations.observed_cells(key[0]).astype(np.float64)
    codes = observations.cluster_codes[key]
    if membership := observations.data.clusters[key[1] - 1].membership:
        of_group = observations.members[key[0], 0]
        rows, places = np.nonzero(membership.shares[of_group])
        observed, codes = observed[rows], membership.codes[of_group[rows], places]
    counts = np.column_stack([np.bincount(codes, column) for column in observed.T])
    return counts.T @ counts > observed.T @ observed


def _covariance_changes(block: Block, effect: Reals, spread: Reals) -> tuple[Reals, Reals]:
    """Return a and b, each responses x rows, such that a row's derivative is a b' + b a'.

    The derivative is that of the responses' covariance matrix. `effect` is their rows of T, and
    `spread` is their covariance with the block's variables. The paths come before the covariances.
    """
    spread = np.pad(spread, ((0, 0), (0, block.width - block.size)))
    a = effect[:, [*block.paths[:, 1], *block.covariances[:, 1]]]
    halves = np.where(block.covariances[:, 1] == block.covariances[:, 2], 0.5, 1.0)
    b = np.column_stack([spread[:, block.paths[:, 2]], effect[:, block.covariances[:, 2]] * halves])
    return a, b


def _covariance_gram(a: Reals, b: Reals, together: np.ndarray) -> Reals:
    """Return J'J for the entries of a b' + b a' that the mask `together` marks as observable."""
    gram = np.zeros((a.shape[1], a.shape[1]))
    for i in range(len(a)):
        others = np.flatnonzero(together[i, : i + 1])
        jacobian = a[i] * b[others] + b[i] * a[others]
        gram += jacobian.T @ jacobian
    return gram


def _estimable(predictors: Reals) -> Reals:
    """Return an orthonormal basis, in rows, of the estimable functions of (intercept, slopes)."""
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
    """Warn of the parameters in the null space of `information`, in sets that are confounded."""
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
            " ".join([NOT_IDENTIFIED, *findings[:10]]) + " These estimates rest on "
            "the prior alone, or on it in part. Fix a parameter, tie it to another, add an "
            "indicator, or give it an informative prior." + hint,
            IdentificationWarning,
        )
