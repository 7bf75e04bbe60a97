"""Fit the normal pseudo-observations about which latent variables are sampled (see `placement`).

They are second-order expansions, c'u - u'Hu / 2, of the log likelihood l of a unit's variables u.
At the posterior mode u0, the precision is H = -l''(u0) and the score is c = l'(u0) + H u0.

For a row, l is that of its non-Gaussian responses. For a cluster it is the log density of all the
finer units inside it, and H comes from central differences of the gradient. A cluster's c is also
made linear in the parameters of the finer levels and the effects of the enclosing clusters, which
the code calls its drivers. All this affects how fast the sampler mixes, and never what it converges
to.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from pymlfa.engines.general.layout import Layout
from pymlfa.engines.general.row_posterior import RowPosterior
from pymlfa.engines.general.tracing import (
    PRECISION,
    SCORE,
    SENSITIVITY,
    Driver,
    Entry,
    threshold_centre,
)
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.normal import dot
from pymlfa.spec.table import LOG_VARIANCE, Row, Table
from pymlfa.structure.system.description import Term, Variable
from pymlfa.structure.system.equations import ArrayEquations, Effects
from pymlfa.structure.system.simulation import block_equations, draw_variables, simulate_clusters

type Sizes = dict[Driver, float]

# The finite-difference step, the longest Newton step, and the step at which the search has
# converged. All are multiples of `_natural_sizes`.
_STEP, _LONGEST_MOVE, _SETTLED = 1e-4, 1.0, 0.01
_MOST_NEWTON_STEPS = 25


def fit_pseudo_observations(layout: Layout, values: Reals) -> Reals:
    """Expand at the latent variables' mode, and write the result into the layout.

    `values` has an entry for each row of the working table. Return the clusters' coordinates of
    that mode, which are now 0.
    """
    origin = np.zeros(layout.cluster_latents)
    sizes = _natural_sizes(layout, values) if layout.levels else {}
    levels = [level for level in reversed(layout.levels) if layout.targets(level)]
    vector, searches = layout.place(values, origin)[0], [_Search(layout, k, sizes) for k in levels]
    for _ in range(_MOST_NEWTON_STEPS if levels else 0):
        _expand_rows(layout, values, vector)
        for level in levels:
            _expand_clusters(layout, level, values, vector, sizes, follow_parameters=False)
        proposed = layout.place(values, origin)[0]
        if max(search.advance(vector, proposed) for search in searches) < _SETTLED:
            break
    _expand_rows(layout, values, vector)
    for level in levels:
        _expand_clusters(layout, level, values, vector, sizes, follow_parameters=True)
    return origin


class _Search:
    """Limits the Newton steps of one level's effects, which overshoot for counts and mixtures.

    When a cluster's step reverses direction, its limit becomes half of the last step. Otherwise the
    limit grows.
    """

    def __init__(self, layout: Layout, level: int, sizes: Sizes) -> None:
        targets = layout.targets(level)
        self.places = np.array([layout.places[Entry(x, False)] for x in targets])
        self.sizes = np.array([[sizes[x]] for x in targets])
        self.last = np.zeros(self.places.shape)
        self.limits = np.full(self.places.shape[1], _LONGEST_MOVE)

    def advance(self, vector: Reals, proposed: Reals) -> float:
        """Move the effects in `vector` towards the proposed ones, and return the longest move."""
        move = np.nan_to_num((proposed - vector)[self.places] / self.sizes)
        turned = (move * self.last).sum(axis=0) < 0
        self.limits = np.where(turned, abs(self.last).max(axis=0) / 2, self.limits)
        self.last = move / np.maximum(abs(move).max(axis=0) / self.limits, 1.0)
        self.limits = np.minimum(np.where(turned, 1.0, 1.5) * self.limits, _LONGEST_MOVE)
        vector[self.places] += self.sizes * self.last
        return float(abs(self.last).max())


def _expand_rows(layout: Layout, values: Reals, vector: Reals) -> None:
    """Write H and c for each non-Gaussian response's linear predictor, given the effects.

    c is stored for a linear predictor that is measured from the mean of its thresholds.
    """
    reported, rng = layout.transform.restore(values)[None], np.random.default_rng(0)
    for batch in layout.batches:
        pattern, plan = batch.pattern, layout.plans[batch.pattern]
        if pattern.level or not plan.needs_pseudo_observations:
            continue
        effects: Effects = defaultdict(lambda: np.zeros(1))
        for entry in (entry for entry in batch.tape.entries if not entry.is_coordinate):
            membership = layout.system.membership(entry.variable.level)
            shares = membership.shares[batch.units.rows, entry.place] if membership else 1.0
            part = shares * vector[None, layout.positions(entry, batch.units)]
            effects[entry.variable] = effects[entry.variable] + part
        equations = ArrayEquations(
            layout.system,
            pattern.group,
            0,
            batch.units.rows,
            reported,
            effects,
            by_unit_effects=True,
        )
        precision, score = RowPosterior(equations, plan, "mode", rng).expansion()
        centres = {eta: threshold_centre(equations, eta) for eta in score}
        numbers: dict[Hashable, Reals] = {}
        for eta, row in precision.items():
            numbers |= {(PRECISION, eta, other): entry[0] for other, entry in row.items()}
            numbers[SCORE, eta] = (score[eta] - dot(row, centres))[0]
        layout.write(batch, _zero_where_invalid(numbers))


def _expand_clusters(
    layout: Layout, level: int, values: Reals, vector: Reals, sizes: Sizes, follow_parameters: bool
) -> None:
    """Write H, c and the slopes of c for one level's clusters, at the effects in `vector`.

    H loses any negative eigenvalues. With the drivers d, now at d0, c = l' + H u0 + (dl' / dd) (d -
    d0). Without `follow_parameters`, the slopes by the parameters are 0.
    """
    targets = layout.targets(level)
    places = np.array([layout.places[Entry(x, False)] for x in targets])
    of_targets = np.array([sizes[x] for x in targets])
    scales = np.outer(of_targets, of_targets)

    def derivative(driver: Driver) -> Reals:
        """Return the slope of l' by a driver or an effect, as targets x copies of the clusters."""
        step, gradients = _STEP * sizes[driver], []
        for change in (step, -step):
            moved_values, moved_vector = values.copy(), vector.copy()
            if isinstance(driver, Variable):
                moved_vector[layout.places[Entry(driver, False)]] += change
            else:
                moved_values[driver] += change
            gradients.append(layout.finer_gradient(moved_values, moved_vector, level)[places])
        return (gradients[0] - gradients[1]) / (2 * step)

    # A mixture's curvature may be negative, and then says nothing.
    scaled = np.nan_to_num(-np.array([derivative(x) for x in targets]).T * scales)
    scaled *= _expected_to_covary(layout.working, targets)
    curvatures, axes = np.linalg.eigh((scaled + scaled.mT) / 2)
    precision = axes * np.maximum(curvatures, 0.0)[:, None] @ axes.mT / scales
    score = layout.finer_gradient(values, vector, level)[places]
    score += np.einsum("cij,jc->ic", precision, vector[places])
    sensitivities = {
        driver: derivative(driver)
        if sizes[driver] > 0 and (follow_parameters or isinstance(driver, Variable))
        else np.zeros(score.shape)
        for driver in layout.drivers[level]
    }
    for batch in (batch for batch in layout.batches if batch.pattern.level == level):
        copies = layout.copies.position(level, batch.units)
        numbers: dict[Hashable, Reals] = {}
        for i, a in enumerate(targets):
            numbers |= {(PRECISION, a, b): precision[copies, i, j] for j, b in enumerate(targets)}
            numbers[SCORE, a] = score[i, copies]
            for driver, sensitivity in sensitivities.items():
                if isinstance(driver, Variable):
                    at = vector[layout.positions(Entry(driver, False), batch.units)]
                else:
                    at = values[driver]
                numbers[SENSITIVITY, a, driver] = sensitivity[i, copies]
                numbers[SCORE, a] -= sensitivity[i, copies] * at
        layout.write(batch, _zero_where_invalid(numbers))


def _expected_to_covary(table: Table, effects: list[Variable]) -> np.ndarray:
    """Return a mask of the pairs of effects whose expected curvature is not 0.

    It is 0 between a log variance and any other effect, and between a lag and a mean. The observed
    one would send Newton's method astray, as long as the mean is far from the cluster's data.
    """

    def among(rows: Iterable[Row]) -> np.ndarray:
        return np.isin([effect.name for effect in effects], [row.random for row in rows])

    is_log_variance = among(row for row in table.rows if row.op == LOG_VARIANCE)
    is_mean = ~among(row for row in table.rows if row.op != "~1")
    lag_and_mean = np.outer(among(row for row in table.rows if row.lag), is_mean)
    return np.equal.outer(is_log_variance, is_log_variance) & ~(lag_and_mean | lag_and_mean.T)


def _zero_where_invalid(numbers: dict[Hashable, Reals]) -> dict[Hashable, Reals]:
    """Leave a unit without pseudo-observations if any of its numbers is not finite."""
    valid = np.isfinite(list(numbers.values())).all(axis=0)
    return {key: np.where(valid, values, 0.0) for key, values in numbers.items()}


def _natural_sizes(layout: Layout, values: Reals) -> Sizes:
    """Return a natural step for each table row and each cluster effect, on its scale.

    For a coefficient or an effect it is the least change that moves some equation by its variable's
    sd, or by 1 on a link's scale. One simulated data set gives those sds.
    """
    system, rng = layout.system, np.random.default_rng(0)
    reported = layout.transform.restore(values)[None]
    effects = simulate_clusters(system, reported, rng)
    steps = defaultdict(list)
    for key in (key for key in system.table.blocks if len(system.rows_of(key))):
        equations = block_equations(system, key, reported, effects)
        drawn = draw_variables(equations, rng, rng.standard_normal)
        for lagged in equations.description.lagged if not key[1] else ():
            drawn[lagged] = (now := drawn[lagged._replace(lag=0)]) - np.mean(now)
        for variable, terms in equations.description.sums:
            if variable.level != key[1]:
                continue
            family = system.table.discrete.get(variable.name)
            on_link_scale = variable not in drawn or (family is not None and not family.continuous)
            on_link_scale |= terms is equations.description.log_variances.get(variable)
            sd = 1.0 if on_link_scale else _sd(equations, variable, drawn[variable])
            for factor, rest in (pair for term in terms for pair in _without_each_factor(term)):
                if sd and (size := np.sqrt(np.mean(np.square(equations.term(rest, drawn))))):
                    steps[factor].append(sd / size)
    sizes: Sizes = dict.fromkeys(effects, 1.0)
    sizes |= {position: _row_size(layout, position, values) for position in range(len(values))}
    return sizes | {factor: float(min(candidates)) for factor, candidates in steps.items()}


def _sd(equations: ArrayEquations, variable: Variable, drawn: Reals) -> float:
    """Return a variable's sd, counting its residual variance where a family adds that as noise."""
    row = equations.system.table.variance_rows.get((equations.group, variable.level, variable.name))
    return float(np.sqrt(max(np.var(drawn), np.mean(equations.value(row)))))


def _without_each_factor(term: Term) -> list[tuple[Driver, Term]]:
    """Pair the coefficient and each variable of a term with the product of the other factors."""
    variables = term.variables
    pairs: list[tuple[Driver, Term]] = [
        (x, term._replace(variables=variables[:k] + variables[k + 1 :]))
        for k, x in enumerate(variables)
    ]
    return pairs if term.row is None else [*pairs, (term.row, term._replace(row=None))]


def _row_size(layout: Layout, position: int, values: Reals) -> float:
    """Return the natural size of a table row that is no equation's coefficient."""
    table = layout.working
    row = table.rows[position]
    if row.op == "~~":
        return float(np.sqrt(values[table.variance_pair(row)].prod()))
    if row.op == "~" and row.rhs in layout.system.observed:
        # The constant by which a replicate measurement differs from the first.
        return float(np.std(layout.system.filled[row.rhs]))
    if row.is_path or row.op in ("~1", "|", LOG_VARIANCE):
        return 1.0
    return float(min(values[position], row.upper - values[position]))
